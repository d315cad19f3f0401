"""The way to a maximiser that Newton's method cannot reach at once: warm up, walk down in ε, then cool.

E_0 has a kink wherever levels cross at the Fermi energy, and the maximiser often sits on one. Smeared
occupations smooth it, and the temperature is then lowered until it no longer matters.
"""

import math

from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.electrons import Iterate
from sable_hpc.solvers.inversion.newton import Newton
from sable_hpc.solvers.inversion.policies import Patience, Stride
from sable_hpc.solvers.progress import Progress

_COLDEST = 1e-8  # hartree; stands for zero in an ensemble, and shifts levels by about ten times itself
_STAGE_TOLERANCE = 1e-3  # a stage only has to start the next
_FIRST_EPSILON = 0.1  # large enough that the guess is a fair start
_WARMTH = 0.03  # of the mean spacing of the levels
_OPEN_GAP = 12  # times T; across it, fewer than 0.3% of a level's electrons are excited
ROUGH, FINE = 1e-6, 1e-8  # accuracies of the orbitals of a start, and of a prediction


def coldest(iterate: Iterate) -> float:
    """The temperature that stands for zero. Round-off in the levels must stay far below it."""
    return _COLDEST * 10.0 ** max(0, math.ceil(math.log10(1e-4 * iterate.state.hamiltonian.size)))


class Continuation:
    def __init__(
        self, newton: Newton, problem: DualProblem, temperature: float, tolerance: float, progress: Progress
    ) -> None:
        self.newton, self.problem, self.progress = newton, problem, progress
        self.temperature, self.tolerance = temperature, tolerance
        self.basis, self._ground_state = problem.basis, newton.electrons.ground_state

    def follow(self, start: Iterate, epsilon: float) -> Iterate | None:
        """From a `start` that suits `epsilon`, which is infinite for a guess."""
        problem = self.problem
        near = problem.residual(start) <= _STAGE_TOLERANCE * problem.distance(start)
        if start.temperature > self.temperature and near and (cooled := self._cool(start)) is not None:
            return cooled
        bands = self.basis.k.gather(start.state.energies)
        spacing = float((bands[:, -1] - bands[:, 0]).mean()) / bands.shape[1]
        iterate = self._descend(start, epsilon, max(self.temperature, _WARMTH * spacing))
        return None if iterate is None else self._cool(iterate)

    def follow_cold(self, start: Iterate, epsilon: float) -> Iterate | None:
        """In ε alone, for electrons that have no temperature."""
        iterate = self._descend(start, epsilon, 0.0)
        return None if iterate is None else self._finish(iterate, Patience.LAST_STAGE)

    def _stage(self, epsilon: float, start: Iterate, allowance: int, tolerance: float) -> Iterate | None:
        problem = self.problem.at(epsilon)
        return self.newton.maximise(problem, start, tolerance, self.progress, allowance, final=False)

    def _finish(self, start: Iterate, allowance: int) -> Iterate | None:
        return self.newton.maximise(self.problem, start, self.tolerance, self.progress, allowance)

    def _descend(self, start: Iterate, epsilon: float, warm: float) -> Iterate | None:
        goal, potential = self.problem.epsilon, start.potential
        if epsilon == math.inf:
            epsilon, potential = _FIRST_EPSILON, self.problem.at(max(_FIRST_EPSILON, goal)).guess()
        epsilon, stride = max(epsilon, goal), Stride(easy_iterations=3)
        heated = self._ground_state(potential, warm, start, ROUGH)
        iterate = self._stage(epsilon, heated, Patience.COLD_START, _STAGE_TOLERANCE)
        while iterate is not None and epsilon > goal:
            lower, before = stride.lower(epsilon, goal), self.progress.iterations
            trial = self._stage(lower, iterate, Stride.patience(stride.decades), _STAGE_TOLERANCE)
            if trial is not None:
                iterate, epsilon = trial, lower
                stride.succeeded(self.progress.iterations - before)
                continue
            stride.failed(epsilon, lower)
            if stride.exhausted:
                return None
        return iterate

    def _cool(self, iterate: Iterate) -> Iterate | None:
        stride = Stride(easy_iterations=2, longest=2.0)
        while not stride.exhausted:
            if self.temperature == 0 and iterate.state.filling.separation > _OPEN_GAP * iterate.temperature:
                frozen = self._ground_state(iterate.potential, 0.0, iterate, FINE)
                if (result := self._finish(frozen, Patience.GAP_REOPENED)) is not None:
                    return result
            goal = self.temperature or coldest(iterate)
            if iterate.temperature <= goal:
                return self._finish(iterate, Patience.LAST_STAGE)
            colder, before = stride.lower(iterate.temperature, goal), self.progress.iterations
            if (trial := self._chill(iterate, colder)) is None:
                stride.failed(iterate.temperature, colder)
            else:
                iterate = trial
                stride.succeeded(self.progress.iterations - before)
        return None

    def _chill(self, iterate: Iterate, colder: float) -> Iterate | None:
        """Follow the tangent of the path: on a kink, the levels close in proportion to the temperature."""
        problem, basis, ratio = self.problem, self.basis, colder / iterate.temperature
        right = problem.gradient(iterate) + (ratio - 1) * iterate.response.temperature_derivative()
        step = self.newton.direction(problem, iterate, right, 1e-2 * ratio)
        predicted = self._ground_state(iterate.potential + step, colder, iterate, FINE)
        if problem.residual(predicted) > 0.01 * problem.penalty.norm(iterate.density):
            # The tangent can overshoot along directions that the density hardly feels.
            plain = self._ground_state(iterate.potential, colder, iterate, FINE)
            if basis.comm.max(problem.value(plain) - problem.value(predicted)) > 0:
                predicted = plain
        # A stage must resolve the share of one level, or it would not see the kink that it is to follow.
        tolerance = min(_STAGE_TOLERANCE, 0.01 / (len(basis.mesh.points) * basis.occupied))
        return self._stage(problem.epsilon, predicted, Stride.patience(-math.log10(ratio)), tolerance)
