"""The maximum of the dual problem at one ε, for any forward model."""

import math
from dataclasses import replace
from typing import Any, cast

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.annealing import ROUGH, Annealing
from sable_hpc.dual.ascent import Ascent
from sable_hpc.dual.continuation import continuation
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.secant import FIRST_EPSILON, STAGE_TOLERANCE, Secant
from sable_hpc.dual.solution import Solution
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback, OutOfIterations, Progress
from sable_hpc.solvers.scf.mean_field import START_ACCURACY
from sable_hpc.solvers.scf.options import SCF_TOLERANCE, iteration_limit

_INTERACTING_TOLERANCE = 1e-4  # W_λ has an error of only this times ε


def default_tolerance(basis: PlaneWaveBasis, method: str, coupling: float = 0.0) -> float:
    if coupling:
        return _INTERACTING_TOLERANCE
    return basis.settings.tolerance if method == "newton" else SCF_TOLERANCE


class Maximiser:
    """Each solve starts from what the solves before it have learnt."""

    method = "newton"

    def __init__(
        self,
        model: ForwardModel,
        temperature: float = 0.0,
        tolerance: float | None = None,
        limit: int | None = None,
    ) -> None:
        self.model, self.basis, self.temperature = model, model.basis, temperature
        self.tolerance = tolerance or default_tolerance(model.basis, self.method, model.coupling)
        self.limit = iteration_limit(self.method, limit)
        self._secant = Secant(model) if model.has_approximation else None
        self._last: tuple[Iterate, float] | None = None  # a solution, and its ε

    def start_from(self, start: Iterate | Array, epsilon: float) -> None:
        """Let the next solve begin at an iterate, or a potential, that solves a like problem at `epsilon`."""
        if not isinstance(start, Iterate):
            near = None if self._last is None else self._last[0]
            start = self.model.ground_state(start * self.basis.varying, self.temperature, near, ROUGH)
        self._last = start, epsilon

    def memory(self, latest: Iterate) -> dict[str, Any]:
        """What a solid's unfinished solve has learnt so far, for `recall`."""
        if self._secant is None or latest.temperature != self.temperature:
            return {}
        return cast(IndependentElectrons, self.model).saved(latest) | {"pairs": self._secant.known.saved()}

    def recall(self, memory: dict[str, Any], epsilon: float) -> None:
        assert self._secant is not None
        self._last = cast(IndependentElectrons, self.model).restored(memory, self.temperature), epsilon
        self._secant.known.restore(memory["pairs"])

    def solve(
        self, problem: DualProblem, callback: Callback | None, tolerance: float = 0.0, final: bool = True
    ) -> Solution:
        """If it is not `final`, the tolerance is relative to the distance alone."""
        progress, (start, epsilon) = Progress(self.method, self.limit, callback), self._start(problem)
        ascent = Ascent(self.model, start, progress)
        del start
        try:
            converged = self._maximise(ascent, problem, epsilon, tolerance or self.tolerance, final)
        except OutOfIterations:
            converged = False
        iterate = ascent.iterate
        if converged:
            self._last = iterate, problem.epsilon
        return Solution(
            problem=problem,
            model=self.model,
            iterate=iterate,
            density=iterate.density,
            u=problem.u(iterate),
            residual=problem.residual(iterate),
            method=self.method,
            temperature=self.temperature,
            iterations=progress.iterations,
            failure=None if converged else _failure(problem, iterate, progress),
        )

    def make_room(self) -> None:
        """Drop the approximate response of a large cell, which has room for only one."""
        if self._secant is not None and self.basis.settings.has_large_blocks:
            self._secant.forget_approximation()

    def _start(self, problem: DualProblem) -> tuple[Iterate, float]:
        """The better of the last solution and a fresh guess, and the ε that it suits."""
        (last, epsilon), agreed = self._last or (None, math.inf), self.basis.comm.max
        if self._secant is not None:  # its states are too dear to try two, and too large to keep
            self._last = None
            if last is None:
                guess = problem.at(max(problem.epsilon, FIRST_EPSILON)).guess()
                last = self.model.ground_state(guess, self.temperature, None, START_ACCURACY)
            return last, epsilon
        guess = problem.guess()
        if last is not None:
            # With the same orbitals, the guess's dual value is bounded from above at no cost.
            energy = last.energy + self.basis.pair(last.density, guess - last.potential)
            bound = problem.value(replace(last, potential=guess, energy=energy))
            if agreed(bound - problem.value(last)) <= 0:
                return last, epsilon
        cold = self.model.ground_state(guess, self.temperature, last, ROUGH)
        is_better = last is not None and agreed(problem.value(last) - problem.value(cold)) > 0
        return (last, epsilon) if last is not None and is_better else (cold, math.inf)

    def _maximise(
        self, ascent: Ascent, problem: DualProblem, epsilon: float, tolerance: float, final: bool
    ) -> bool:
        """By the cheapest method that succeeds: secant steps, Newton's, or Newton's with annealing."""
        annealing, goal = Annealing(ascent, problem, self.temperature, tolerance), problem.epsilon

        def by_secant(lower: float, stride: float) -> bool:
            if self._secant is None:
                return False
            if lower == goal:
                return ascent.maximise(self._secant, problem, tolerance, final)
            return ascent.maximise(self._secant, problem.at(lower), STAGE_TOLERANCE, False)

        # Decade by decade, since the problem is far from quadratic where the density is low.
        first = min(epsilon, 10 * FIRST_EPSILON)
        converged = goal in continuation(first, goal, by_secant, ascent.progress, shortest=1, longest=1)
        for _ in range(2):  # the steps follow one state, and another may have fallen below it by their end
            if not converged and ascent.iterate.is_smooth:
                converged = ascent.attempt(ascent.iterate, annealing.newton, problem, tolerance, final)
            if not converged or ascent.iterate.temperature != self.temperature:
                converged = annealing.follow(epsilon)
            if not converged:
                break
            ascent.iterate, converged = self.model.examined(ascent.iterate)
            if converged:
                break
        return converged


def _failure(problem: DualProblem, iterate: Iterate, progress: Progress) -> str:
    if progress.is_exhausted:
        return f"it used all {progress.limit} iteration(s): raise max_iterations"
    if problem.coupling:
        return (
            "Newton's steps stalled, as when two states of the interacting model cross and only an ensemble "
            "has the density: raise epsilon or tolerance"
        )
    if iterate.temperature or not iterate.is_smooth:
        return (
            "Newton's steps stalled while levels met at the Fermi energy: set a temperature (for a metal, "
            "the smearing that made the density), or raise epsilon"
        )
    return "Newton's steps stalled short of the tolerance: raise epsilon or tolerance"
