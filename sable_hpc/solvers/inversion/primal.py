"""The paper's route: minimise over density matrices by DIIS or rotations, raising ζ = 1/ε in stages."""

from dataclasses import replace

from sable_hpc.model.smearing import Smearing
from sable_hpc.operators.state import State
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.progress import Progress
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import MeanField

_STAGE_TOLERANCE = 1e-4  # on the way down in ε, where only a start for the next stage is needed
_STAGE_ITERATIONS = {"diis": 60, "rotation": 200_000}


class PrimalRoute:
    def __init__(self, method: str, diis_error: str, temperature: float, smearing: Smearing) -> None:
        self.method, self.diis_error, self.temperature, self.smearing = (
            method,
            diis_error,
            temperature,
            smearing,
        )
        self.last: tuple[DualProblem, State] | None = None

    def _start(self, problem: DualProblem) -> tuple[float, State | None]:
        if self.last is not None:
            last, goal = self.last[0], problem.weights.zeta
            same = bool((last.reference == problem.reference).all())
            if same and replace(last.weights, zeta=goal) == problem.weights and last.weights.zeta <= goal:
                return last.weights.zeta, self.last[1]
        return 0.0, None

    def minimise(
        self, problem: DualProblem, tolerance: float, progress: Progress
    ) -> tuple[SelfConsistency, bool]:
        """The step in ζ grows on success and shrinks on failure."""
        basis, goal, limit = problem.basis, problem.weights.zeta, progress.limit
        zeta, state = self._start(problem)
        step, reference = max(1.0, 9 * zeta), basis.field(problem.reference)
        while True:
            trial = min(zeta + step, goal)
            weights = replace(problem.weights, zeta=trial)
            field = MeanField(basis, weights, reference, temperature=self.temperature, smearing=self.smearing)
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
