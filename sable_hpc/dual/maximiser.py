"""The maximum of the dual problem at one ε, for any forward model."""

import math
from dataclasses import replace
from typing import Any, cast

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.continuation import ROUGH, Continuation, coldest
from sable_hpc.dual.newton import Newton
from sable_hpc.dual.outcome import Outcome, Status
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.secant import FIRST_EPSILON, Secant
from sable_hpc.dual.solution import Solution
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback, Progress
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
        self._newton = Newton(model)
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
        progress = Progress(self.method, self.limit, callback)
        outcome = self._maximise(problem, tolerance or self.tolerance, progress, final)
        if outcome.converged:
            self._last = outcome.iterate, problem.epsilon
        return Solution(
            problem=problem,
            model=self.model,
            iterate=outcome.iterate,
            density=outcome.iterate.density,
            u=problem.u(outcome.iterate),
            residual=problem.residual(outcome.iterate),
            method=self.method,
            temperature=self.temperature,
            iterations=progress.iterations,
            failure=_failure(problem, outcome, self.limit),
        )

    def make_room(self) -> None:
        """Drop the approximate response of a large cell, which has room for only one."""
        if self._secant is not None and self.basis.settings.has_large_blocks:
            self._secant.forget_approximation()

    def _usable_last(self) -> tuple[Iterate | None, float]:
        """The last solution and its ε; or none, and infinity, if it belongs to another temperature."""
        if self._last is None:
            return None, math.inf
        stands_for_zero = not self.temperature and self._last[0].temperature == coldest(self._last[0])
        return (
            self._last
            if stands_for_zero or self._last[0].temperature == self.temperature
            else (None, math.inf)
        )

    def _taken_start(self, problem: DualProblem) -> Iterate:
        """A solid's state is too dear to try two, and too large to keep in case of failure."""
        last, self._last = self._usable_last()[0], None
        if last is not None:
            return last
        guess = problem.at(max(problem.epsilon, FIRST_EPSILON)).guess()
        return self.model.ground_state(guess, self.temperature, None, START_ACCURACY)

    def _start(self, problem: DualProblem) -> tuple[Iterate, float]:
        """The better of the last solution and a fresh guess, and the ε that it suits."""
        last, epsilon = self._usable_last()
        guess, agreed = problem.guess(), self.basis.comm.max
        if last is not None:
            # With the same orbitals, the guess's dual value is bounded from above at no cost.
            energy = last.energy + self.basis.pair(last.density, guess - last.potential)
            if (
                agreed(problem.value(replace(last, potential=guess, energy=energy)) - problem.value(last))
                <= 0
            ):
                return last, epsilon
        cold = self.model.ground_state(guess, self.temperature, last, ROUGH)
        if last is not None and agreed(problem.value(last) - problem.value(cold)) > 0:
            return last, epsilon
        return cold, math.inf

    def _maximise(self, problem: DualProblem, tolerance: float, progress: Progress, final: bool) -> Outcome:
        """By the cheapest method that succeeds: secant steps, Newton's, or Newton's with continuation."""
        continuation = Continuation(self._newton, problem, self.temperature, tolerance, progress)
        if self._secant is None:
            start, epsilon = self._start(problem)
            outcome = Outcome(start, Status.STALLED)
        else:
            epsilon = self._usable_last()[1]
            outcome = self._secant.descend(
                problem, self._taken_start(problem), epsilon, tolerance, progress, final
            )
        for _ in range(2):  # the steps follow one state, and another may have fallen below it by their end
            if outcome.stalled and outcome.iterate.is_smooth:
                tried = self._newton.maximise(problem, outcome.iterate, tolerance, progress, final=final)
                outcome = outcome if tried.stalled else tried
            if outcome.stalled or (outcome.converged and outcome.iterate.temperature != self.temperature):
                outcome = continuation.follow(outcome.iterate, epsilon)
            if not outcome.converged:
                break
            lowest, is_same = self.model.examined(outcome.iterate)
            outcome = Outcome(lowest, Status.CONVERGED if is_same else Status.STALLED)
            if is_same:
                break
        return outcome


def _failure(problem: DualProblem, outcome: Outcome, limit: int) -> str | None:
    if outcome.converged:
        return None
    if not outcome.stalled:
        return f"it used all {limit} iteration(s): raise max_iterations"
    if problem.coupling:
        return (
            "Newton's steps stalled, as when two states of the interacting model cross and only an ensemble "
            "has the density: raise epsilon or tolerance"
        )
    if outcome.iterate.temperature or not outcome.iterate.is_smooth:
        return (
            "Newton's steps stalled while levels met at the Fermi energy: set a temperature (for a metal, "
            "the smearing that made the density), or raise epsilon"
        )
    return "Newton's steps stalled short of the tolerance: raise epsilon or tolerance"
