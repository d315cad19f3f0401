"""The paper's route: minimise over density matrices by DIIS or rotations, raising ζ = 1/ε in stages."""

from dataclasses import replace
from typing import Any

from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.solution import Solution
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.operators.state import State
from sable_hpc.solvers.progress import Callback, Progress
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import MeanField

_STAGE_TOLERANCE = 1e-4  # on the way down in ε, where only a start for the next stage is needed
_STAGE_ITERATIONS = {"diis": 60, "rotation": 200_000}


class PrimalRoute(Maximiser):
    model: IndependentElectrons

    def __init__(self, method: str, diis_error: str, *others: Any) -> None:
        self.method, self.diis_error = method, diis_error
        super().__init__(*others)
        self.last: tuple[DualProblem, State] | None = None

    def _last_stage(self, problem: DualProblem) -> tuple[float, State | None]:
        if self.last is not None:
            last, goal = self.last[0], problem.weights.zeta
            same = bool((last.reference == problem.reference).all())
            if same and replace(last.weights, zeta=goal) == problem.weights and last.weights.zeta <= goal:
                return last.weights.zeta, self.last[1]
        return 0.0, None

    def _minimise(
        self, problem: DualProblem, tolerance: float, progress: Progress
    ) -> tuple[SelfConsistency, bool]:
        """The step in ζ grows on success and shrinks on failure."""
        basis, goal, limit = problem.basis, problem.weights.zeta, progress.limit
        zeta, state = self._last_stage(problem)
        step, reference = max(1.0, 9 * zeta), basis.field(problem.reference)
        while True:
            trial = min(zeta + step, goal)
            weights = replace(problem.weights, zeta=trial)
            field = MeanField(
                basis, weights, reference, temperature=self.temperature, smearing=self.model.smearing
            )
            solver = SelfConsistency(field, self.method, self.diis_error)
            stage = max(tolerance, _STAGE_TOLERANCE * (trial < goal))
            allowance = (
                limit if trial == goal and self.method == "rotation" else _STAGE_ITERATIONS[self.method]
            )
            own = progress.allowing(min(allowance, limit - progress.iterations))
            if solver.run(state or field.initial(), stage, own):
                if trial == goal:
                    self.last = problem, solver.state
                    return solver, True
                zeta, state, step = trial, solver.state, 10 * (trial - zeta)
            else:
                step = (trial - zeta) / 4
                if progress.is_exhausted or step < 1e-3 * zeta:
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
