"""The paper's route: minimise over density matrices by DIIS or rotations, lowering ε in stages."""

from dataclasses import replace
from typing import Any

from sable_hpc.dual.continuation import continuation
from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.solution import Solution
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.operators.state import State
from sable_hpc.solvers.progress import Callback, Progress
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import MeanField

_STAGE_TOLERANCE = 1e-4  # on the way down in ε, where only a start for the next stage is needed
_DIIS_STAGE = 60  # iterations, after which a shorter stride is tried
_SHORTEST = 0.01  # decades


class PrimalRoute(Maximiser):
    model: IndependentElectrons

    def __init__(self, method: str, diis_error: str, *others: Any) -> None:
        self.method, self.diis_error = method, diis_error
        super().__init__(*others)
        self.last: tuple[DualProblem, State] | None = None

    def _last_stage(self, problem: DualProblem) -> tuple[float, State | None]:
        """Its ε and its state, if it can start this problem."""
        if self.last is not None:
            last, same = self.last[0], bool((self.last[0].reference == problem.reference).all())
            if (
                same
                and last.at(problem.epsilon).weights == problem.weights
                and last.epsilon >= problem.epsilon
            ):
                return last.epsilon, self.last[1]
        return 10.0, None

    def _minimise(
        self, problem: DualProblem, tolerance: float, progress: Progress
    ) -> tuple[SelfConsistency, bool]:
        basis, goal, (epsilon, state) = problem.basis, problem.epsilon, self._last_stage(problem)
        reference = basis.field(problem.reference)
        solver: Any = None

        def stage(lower: float, stride: float) -> bool:
            nonlocal solver
            weights = replace(problem.weights, zeta=1 / lower)
            field = MeanField(
                basis, weights, reference, temperature=self.temperature, smearing=self.model.smearing
            )
            solver = SelfConsistency(field, self.method, self.diis_error)
            own = progress
            if self.method == "diis":
                own = progress.allowing(min(_DIIS_STAGE, progress.limit - progress.iterations))
            return solver.run(
                state or field.initial(), max(tolerance, _STAGE_TOLERANCE * (lower > goal)), own
            )

        for reached in continuation(epsilon, goal, stage, progress, _SHORTEST, longest=1):
            state = solver.state
            if reached == goal:
                self.last = problem, state
                return solver, True
        return solver, False

    def solve(
        self, problem: DualProblem, callback: Callback | None, tolerance: float = 0.0, final: bool = True
    ) -> Solution:
        progress = Progress(self.method, self.limit, callback)
        solver, stationary = self._minimise(problem, tolerance or self.tolerance, progress)
        rho = solver.fock.density
        u = problem.penalty.potential(rho)
        # The certificate belongs to the ground state of this potential, whose own u is close by.
        potential = problem.v_s(u, rho) * self.basis.varying
        iterate = self.model.ground_state(potential, self.temperature, None, 1e-13)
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
            model=self.model,
            iterate=iterate,
            own_state=solver.last_state() if failure else lowest,
            density=rho,
            u=u,
            residual=problem.residual(iterate) + problem.epsilon * apart,
            method=self.method,
            temperature=self.temperature,
            iterations=progress.iterations,
            failure=failure,
        )
