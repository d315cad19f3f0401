"""Inversion at a given ε, by any of the methods, behind one interface."""

import math
from typing import Any

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, choice, number
from sable_hpc.model.levels import Levels
from sable_hpc.model.smearing import FERMI_DIRAC, SMEARINGS
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.continuation import ROUGH, Continuation, coldest
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.electrons import IndependentElectrons, Iterate
from sable_hpc.solvers.inversion.interacting import InteractingElectrons
from sable_hpc.solvers.inversion.newton import Newton, is_smooth
from sable_hpc.solvers.inversion.outcome import Outcome, Status
from sable_hpc.solvers.inversion.primal import PrimalRoute
from sable_hpc.solvers.inversion.result import Solution
from sable_hpc.solvers.inversion.secant import FIRST_EPSILON, IsNear, Secant
from sable_hpc.solvers.progress import Callback, Progress
from sable_hpc.solvers.scf.diis import DIIS_ERRORS
from sable_hpc.solvers.scf.mean_field import START_ACCURACY
from sable_hpc.solvers.scf.options import SCF_TOLERANCE, check_method, iteration_limit
from sable_hpc.terms.term import Weights

METHODS = ("newton", "diis", "rotation")
_AFTER_WALK = 10
_INTERACTING_TOLERANCE = 1e-4  # W_λ has an error of only this times ε


def check_coupling(coupling: float, method: str, temperature: float) -> None:
    if number("coupling", coupling, least=0) and (method != "newton" or temperature):
        raise InputError('a coupling above 0 needs method = "newton", and no temperature')


def default_tolerance(basis: PlaneWaveBasis, method: str, coupling: float = 0.0) -> float:
    if coupling:
        return _INTERACTING_TOLERANCE
    if method != "newton":
        return SCF_TOLERANCE
    return basis.settings.tolerance


class Inverter:
    """Inverts on one basis. Each run starts from what the runs before it have learnt."""

    def __init__(
        self,
        basis: PlaneWaveBasis,
        *,
        method: str = "newton",
        diis_error: str = "per-k",
        temperature: float = 0.0,
        smearing: str = "fermi-dirac",
        aufbau: str = "global",
        tolerance: float | None = None,
        max_iterations: int | None = None,
        coupling: float = 0.0,
        levels: Levels | None = None,
    ) -> None:
        self.basis, self.method = basis, choice("method", method, METHODS)
        self.temperature = number("temperature", temperature, least=0)
        # At zero temperature smearing only serves the continuation, which needs a monotonic one.
        kind = SMEARINGS[choice("smearing", smearing, SMEARINGS)]
        kind = kind if temperature else FERMI_DIRAC
        check_method(basis, method, choice("diis_error", diis_error, DIIS_ERRORS), "local", temperature)
        check_coupling(coupling, method, temperature)
        default = default_tolerance(basis, method, coupling)
        self.tolerance = default if tolerance is None else number("tolerance", tolerance, above=0)
        # The walk has left errors of its own, far above the solver's at this tolerance.
        is_dear = tolerance is None and basis.settings.has_dear_states
        # The norm grows as the root of the cell, so this keeps the error of each atom the same.
        cells = math.sqrt(max(1.0, len(basis.system.atoms) / 2))
        self.tolerance_after_walk = self.tolerance * (_AFTER_WALK * cells if is_dear else 1)
        self.limit = iteration_limit(method, max_iterations)
        local = choice("aufbau", aufbau, ("local", "global")) == "local"
        self.electrons = (
            InteractingElectrons(basis, coupling)
            if coupling
            else IndependentElectrons(basis, kind, local, levels)
        )
        self.primal = PrimalRoute(method, diis_error, self.temperature, kind)
        self._newton = Newton(self.electrons)
        self._secant = Secant(self.electrons) if basis.settings.spares_transforms and not coupling else None
        self._last: tuple[Iterate, float] | None = None  # a solution, and its ε

    def on(self, basis: PlaneWaveBasis) -> "Inverter":
        """Newton's method on another basis, with the same occupations."""
        aufbau = "local" if self.electrons.local else "global"
        return Inverter(
            basis, temperature=self.temperature, smearing=self.electrons.smearing.name, aufbau=aufbau
        )

    def problem(
        self,
        reference: Array,
        epsilon: float,
        alpha: float,
        xi: float,
        gamma: float,
        guide: Array | None = None,
    ) -> DualProblem:
        if not 1e-30 <= number("epsilon", epsilon, above=0) <= 1e30:
            raise InputError(f"epsilon must be from 1e-30 to 1e30, not {epsilon:g}")
        weights = Weights(
            alpha=number("alpha", alpha),
            lambda_h=number("xi", xi, least=0),
            lambda_x=0.0,
            zeta=1 / epsilon,
            gamma=number("gamma", gamma, above=0),
        )
        if self.method != "newton" and (guide is not None or self.basis.spin.components > 1):
            raise InputError('a guide, or two spin densities, need method = "newton"')
        return DualProblem(self.basis, weights, reference, float(epsilon), guide, self.electrons.coupling)

    def start_from(self, start: Iterate | Array, epsilon: float) -> None:
        """Let the next solve begin at an iterate, or a potential, that solves a like problem at `epsilon`."""
        if not isinstance(start, Iterate):
            near = None if self._last is None else self._last[0]
            start = self.electrons.ground_state(start * self.basis.varying, self.temperature, near, ROUGH)
        self._last = start, epsilon

    def memory(self, latest: Iterate) -> dict[str, Any]:
        """What a solid's solve has learnt so far, for `recall`. A model's is too quick to keep."""
        if self._secant is None or latest.temperature != self.temperature:
            return {}
        to_host = self.basis.backend.to_host
        return {
            "potential": to_host(latest.potential),
            "pairs": self._secant.known.saved(),
            "orbitals": latest.state.orbitals.stored(),
            "levels": to_host(self.basis.k.unfold(latest.state.energies)),
        }

    def recall(self, memory: dict[str, Any], epsilon: float) -> None:
        assert self._secant is not None
        potential = self.basis.backend.to_device(memory["potential"])
        orbitals = Orbitals.from_stored(self.basis, memory["orbitals"])
        levels = self.basis.k.share(memory["levels"])
        self._last = self.electrons.from_orbitals(potential, self.temperature, orbitals, levels), epsilon
        self._secant.known.restore(memory["pairs"])

    def solve(
        self,
        problem: DualProblem,
        callback: Callback | None,
        tolerance: float = 0.0,
        final: bool = True,
        is_near: IsNear | None = None,
    ) -> Solution:
        """If it is not `final`, the tolerance is relative to the distance alone.

        Secant steps also stop where `is_near` says so, and the solution then has their `next_step`.
        """
        progress, tolerance = Progress(self.method, self.limit, callback), tolerance or self.tolerance
        if self.method != "newton":
            return self._by_density_matrices(problem, tolerance, progress)
        outcome = self._maximise(problem, tolerance, progress, final, is_near)
        iterate = outcome.iterate
        if outcome.converged:
            self._last = iterate, problem.epsilon
        return Solution(
            problem=problem,
            electrons=self.electrons,
            iterate=iterate,
            state=iterate.state,
            density=iterate.density,
            u=problem.u(iterate),
            residual=problem.residual(iterate),
            method=self.method,
            temperature=self.temperature,
            iterations=progress.iterations,
            failure=_failure(problem, outcome, self.limit),
            next_step=outcome.next_step,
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
        return self.electrons.ground_state(guess, self.temperature, None, START_ACCURACY)

    def _start(self, problem: DualProblem) -> tuple[Iterate, float]:
        """The better of the last solution and a fresh guess, and the ε that it suits."""
        last, epsilon = self._usable_last()
        guess, agreed = problem.guess(), self.basis.comm.max
        if last is not None:
            # With the same orbitals, the guess's dual value is bounded from above at no cost.
            energy = last.energy + self.basis.pair(last.density, guess - last.potential)
            if (
                agreed(problem.value(Iterate(guess, last.state, last.density, energy)) - problem.value(last))
                <= 0
            ):
                return last, epsilon
        cold = self.electrons.ground_state(guess, self.temperature, last, ROUGH)
        if last is not None and agreed(problem.value(last) - problem.value(cold)) > 0:
            return last, epsilon
        return cold, math.inf

    def _maximise(
        self, problem: DualProblem, tolerance: float, progress: Progress, final: bool, is_near: IsNear | None
    ) -> Outcome:
        """By the cheapest method that succeeds: secant steps, Newton's, or Newton's with continuation."""
        continuation = Continuation(self._newton, problem, self.temperature, tolerance, progress)
        if self._secant is None:
            start, epsilon = self._start(problem)
            if isinstance(self.electrons, InteractingElectrons):
                return self._interacting(self.electrons, continuation, start, epsilon)
            outcome = Outcome(start, Status.STALLED)
        else:
            epsilon = self._usable_last()[1]
            outcome = self._secant.descend(
                problem, self._taken_start(problem), epsilon, tolerance, progress, final, is_near
            )
        if outcome.stalled and is_smooth(outcome.iterate):
            tried = self._newton.maximise(problem, outcome.iterate, tolerance, progress, final=final)
            outcome = outcome if tried.stalled else tried
        if outcome.stalled or (outcome.converged and outcome.iterate.temperature != self.temperature):
            return continuation.follow(outcome.iterate, epsilon)
        return outcome

    def _interacting(
        self, electrons: InteractingElectrons, way: Continuation, start: Iterate, epsilon: float
    ) -> Outcome:
        """The steps follow one state. If another has fallen below it by the end, they follow that one."""
        for _ in range(2):
            outcome = self._newton.maximise(way.problem, start, way.tolerance, way.progress)
            if outcome.stalled:
                outcome = way.follow_cold(start, epsilon)
            if not outcome.converged:
                return outcome
            start, is_lowest = electrons.examined(outcome.iterate)
            if is_lowest:
                return Outcome(start, Status.CONVERGED)
        return Outcome(start, Status.STALLED)

    def _by_density_matrices(self, problem: DualProblem, tolerance: float, progress: Progress) -> Solution:
        solver, stationary = self.primal.minimise(problem, tolerance, progress)
        rho = solver.fock.density
        u = problem.penalty.potential(rho)
        # The certificate belongs to the ground state of this potential, whose own u is close by.
        potential = problem.v_s(u, rho) * self.basis.varying
        iterate = self.electrons.ground_state(potential, self.temperature, None, 1e-13)
        apart = problem.penalty.norm((u - problem.u(iterate)) / problem.penalty.duality)
        lowest, has_levels, aufbau = solver.canonical()
        failure = None
        if not stationary:
            failure = f'{self.method} did not reach the tolerance, as at most small ε: use method = "newton"'
        elif not (has_levels and aufbau) or not (self.temperature > 0 or lowest.filling.separation > 0):
            failure = (
                "levels meet or overlap at the Fermi energy, so no filling of whole bands is the lowest: "
                'use method = "newton", which finds ensembles, or set a temperature'
            )
        return Solution(
            problem=problem,
            electrons=self.electrons,
            iterate=iterate,
            state=solver.last_state() if failure else lowest,
            density=rho,
            u=u,
            residual=problem.residual(iterate) + problem.epsilon * apart,
            method=self.method,
            temperature=self.temperature,
            iterations=progress.iterations,
            failure=failure,
        )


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
    if outcome.iterate.temperature or not is_smooth(outcome.iterate):
        return (
            "Newton's steps stalled while levels met at the Fermi energy: set a temperature (for a metal, "
            "the smearing that made the density), or raise epsilon"
        )
    return "Newton's steps stalled short of the tolerance: raise epsilon or tolerance"
