"""The way to a maximiser that Newton's method cannot reach at once: warm up, lower ε, then cool.

E_0 has a kink wherever levels cross at the Fermi energy, and the maximiser often sits on one. Smeared
occupations smooth it (Mermin, Phys. Rev. 137, A1441), and the temperature is then lowered until it no longer
matters.
"""

import math
from collections.abc import Callable
from functools import partial

from sable_hpc.dual.newton import Newton
from sable_hpc.dual.outcome import Outcome
from sable_hpc.dual.policies import Patience, Stride
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.model import Iterate
from sable_hpc.solvers.progress import Progress

_COLDEST = 1e-8  # hartree; stands for zero in an ensemble, and shifts levels by about ten times itself
_STAGE_TOLERANCE = 1e-3  # a stage only has to start the next
_FIRST_EPSILON = 0.1  # large enough that the guess is a fair start
_WARMTH = 0.03  # of the mean spacing of the levels
_OPEN_GAP = 12  # times T; across it, fewer than 0.3% of a level's electrons are excited
ROUGH, FINE = 1e-6, 1e-8  # accuracies of the orbitals of a start, and of a prediction


def coldest(iterate: Iterate) -> float:
    """The temperature that stands for zero. Round-off in the levels must stay far below it."""
    return _COLDEST * 10.0 ** max(0, math.ceil(math.log10(1e-4 * iterate.size)))


class Continuation:
    def __init__(
        self, newton: Newton, problem: DualProblem, temperature: float, tolerance: float, progress: Progress
    ) -> None:
        self.newton, self.problem, self.progress = newton, problem, progress
        self.temperature, self.tolerance = temperature, tolerance
        self.basis, self._ground_state = problem.basis, newton.model.ground_state

    def follow(self, start: Iterate, epsilon: float) -> Outcome:
        """From a `start` that suits `epsilon`, which is infinite for a guess."""
        problem = self.problem
        if not self.newton.model.takes_temperature:
            cold = self._descend(start, epsilon, 0.0)
            return self._finish(cold.iterate, Patience.LAST_STAGE) if cold.converged else cold
        near = problem.residual(start) <= _STAGE_TOLERANCE * problem.distance(start)
        if start.temperature > self.temperature and near and not (cooled := self._cool(start)).stalled:
            return cooled
        warm = self._descend(start, epsilon, max(self.temperature, _WARMTH * start.level_spacing()))
        return self._cool(warm.iterate) if warm.converged else warm

    def _stage(self, epsilon: float, start: Iterate, allowance: int, tolerance: float) -> Outcome:
        problem = self.problem.at(epsilon)
        return self.newton.maximise(problem, start, tolerance, self._at(start), allowance, final=False)

    def _finish(self, start: Iterate, allowance: int) -> Outcome:
        return self.newton.maximise(self.problem, start, self.tolerance, self._at(start), allowance)

    def _at(self, iterate: Iterate) -> Progress:
        """Each stage nears its own goal, but the way is only as far on as the temperature has fallen."""
        if iterate.temperature <= self.temperature:
            return self.progress
        decades_left = math.log10(iterate.temperature / (self.temperature or coldest(iterate)))
        done = 0.9 / (1 + decades_left / 2)
        return self.progress.stretch(done, done + 0.05)

    def _advance(
        self, stride: Stride, value: float, goal: float, stage: Callable[[float], Outcome]
    ) -> tuple[Outcome, float]:
        """Lower ε or T by one stride, which is shortened until its `stage` converges; and the new value."""
        while True:
            lower, before = stride.lower(value, goal), self.progress.iterations
            outcome = stage(lower)
            if outcome.converged:
                stride.succeeded(self.progress.iterations - before)
                return outcome, lower
            stride.failed(value, lower)
            if not outcome.stalled or stride.exhausted:
                return outcome, value

    def _descend(self, start: Iterate, epsilon: float, warm: float) -> Outcome:
        goal, potential = self.problem.epsilon, start.potential
        if epsilon == math.inf:
            epsilon, potential = _FIRST_EPSILON, self.problem.at(max(_FIRST_EPSILON, goal)).guess()
        epsilon, stride = max(epsilon, goal), Stride(easy_iterations=3)
        heated = self._ground_state(potential, warm, start, ROUGH)
        outcome = self._stage(epsilon, heated, Patience.COLD_START, _STAGE_TOLERANCE)

        def stage(lower: float) -> Outcome:
            return self._stage(lower, outcome.iterate, Stride.patience(stride.decades), _STAGE_TOLERANCE)

        while outcome.converged and epsilon > goal:
            outcome, epsilon = self._advance(stride, epsilon, goal, stage)
        return outcome

    def _cool(self, iterate: Iterate) -> Outcome:
        stride = Stride(easy_iterations=2, longest=2.0)
        while True:
            if self.temperature == 0 and iterate.separation > _OPEN_GAP * iterate.temperature:
                frozen = self._ground_state(iterate.potential, 0.0, iterate, FINE)
                if not (outcome := self._finish(frozen, Patience.GAP_REOPENED)).stalled:
                    return outcome
            goal = self.temperature or coldest(iterate)
            if iterate.temperature <= goal:
                return self._finish(iterate, Patience.LAST_STAGE)
            outcome, _ = self._advance(stride, iterate.temperature, goal, partial(self._chill, iterate))
            if not outcome.converged:
                return outcome
            iterate = outcome.iterate

    def _chill(self, iterate: Iterate, colder: float) -> Outcome:
        """Follow the tangent of the path: on a kink, the levels close in proportion to the temperature."""
        problem, basis, ratio = self.problem, self.basis, colder / iterate.temperature
        right = problem.gradient(iterate) + (ratio - 1) * iterate.temperature_derivative()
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
