"""The way to a maximiser that Newton's method cannot reach at once: warm up, lower ε, then cool.

E_0 has a kink wherever levels cross at the Fermi energy, and the maximiser often sits on one. Smeared
occupations smooth it (Mermin, Phys. Rev. 137, A1441), and the temperature is then lowered until it no longer
matters.
"""

import math

from sable_hpc.dual.ascent import PATIENCE, Ascent
from sable_hpc.dual.continuation import continuation
from sable_hpc.dual.newton import Newton
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.model import Iterate

_COLDEST = 1e-8  # hartree; stands for zero in an ensemble, and shifts levels by about ten times itself
_STAGE_TOLERANCE = 1e-3  # a stage only has to start the next
_FIRST_EPSILON = 0.1  # large enough that the guess is a fair start
_WARMTH = 0.03  # of the mean spacing of the levels
_OPEN_GAP = 12  # times T; across it, fewer than 0.3% of a level's electrons are excited
ROUGH, _FINE = 1e-6, 1e-8  # accuracies of the orbitals of a start, and of a prediction


def _patience(stride: float) -> int:
    """A short stage that is still hard lies in a curved valley, where only many damped steps will do."""
    return int(PATIENCE * (1 + 1 / stride**2))


class Annealing:
    """Each method moves the `ascent` on, and says whether it has converged."""

    def __init__(self, ascent: Ascent, problem: DualProblem, temperature: float, tolerance: float) -> None:
        self.ascent, self.problem, self.newton = ascent, problem, Newton(ascent.model)
        self.temperature, self.tolerance, self._progress = temperature, tolerance, ascent.progress

    def follow(self, epsilon: float) -> bool:
        """From an iterate that suits `epsilon`, which is infinite for a guess."""
        problem, start = self.problem, self.ascent.iterate
        if not self.ascent.model.takes_temperature:
            return self._descend(epsilon, 0.0) and self._finish(self.ascent.iterate)
        near = problem.residual(start) <= _STAGE_TOLERANCE * problem.distance(start)
        if start.temperature > self.temperature and near and self._cool():
            return True
        self.ascent.iterate = start
        return self._descend(epsilon, max(self.temperature, _WARMTH * start.level_spacing())) and self._cool()

    def _coldest(self, iterate: Iterate) -> float:
        """The temperature to end at. Round-off in the levels must stay far below it."""
        return self.temperature or _COLDEST * 10.0 ** max(0, math.ceil(math.log10(1e-4 * iterate.size)))

    def _stage(self, start: Iterate, epsilon: float, tolerance: float, final: bool, patience: int) -> bool:
        self.ascent.progress = self._progress
        if start.temperature > self.temperature:  # the solve is only as far on as the temperature has fallen
            done = 0.9 / (1 + math.log10(start.temperature / self._coldest(start)) / 2)
            self.ascent.progress = self._progress.stretch(done, done + 0.05)
        return self.ascent.attempt(start, self.newton, self.problem.at(epsilon), tolerance, final, patience)

    def _finish(self, start: Iterate, patience: int = PATIENCE) -> bool:
        return self._stage(start, self.problem.epsilon, self.tolerance, True, patience)

    def _descend(self, epsilon: float, warm: float) -> bool:
        ascent, goal = self.ascent, self.problem.epsilon
        potential = ascent.iterate.potential
        if epsilon == math.inf:
            epsilon, potential = _FIRST_EPSILON, self.problem.at(max(_FIRST_EPSILON, goal)).guess()
        epsilon = max(epsilon, goal)
        ascent.iterate = ascent.model.ground_state(potential, warm, ascent.iterate, ROUGH)

        def stage(lower: float, stride: float) -> bool:
            return self._stage(ascent.iterate, lower, _STAGE_TOLERANCE, False, _patience(stride))

        return stage(epsilon, 0.5) and goal in continuation(epsilon, goal, stage, self._progress)

    def _cool(self) -> bool:
        ascent, goal = self.ascent, self._coldest(self.ascent.iterate)
        stages = continuation(ascent.iterate.temperature, goal, self._chill, self._progress, longest=2.0)
        while True:
            iterate = ascent.iterate
            if self.temperature == 0 and iterate.separation > _OPEN_GAP * iterate.temperature:
                frozen = ascent.model.ground_state(iterate.potential, 0.0, iterate, _FINE)
                if self._finish(frozen, patience=2):
                    return True
            if iterate.temperature <= goal:
                return self._finish(iterate)
            if next(stages, None) is None:
                return False

    def _chill(self, colder: float, stride: float) -> bool:
        """Follow the tangent of the path: on a kink, the levels close in proportion to the temperature."""
        problem, basis, iterate = self.problem, self.problem.basis, self.ascent.iterate
        ratio, ground_state = colder / iterate.temperature, self.ascent.model.ground_state
        right = problem.gradient(iterate) + (ratio - 1) * iterate.temperature_derivative()
        step = self.newton.direction(problem, iterate, right, 1e-2 * ratio)
        predicted = ground_state(iterate.potential + step, colder, iterate, _FINE)
        if problem.residual(predicted) > 0.01 * problem.penalty.norm(iterate.density):
            # The tangent can overshoot along directions that the density hardly feels.
            plain = ground_state(iterate.potential, colder, iterate, _FINE)
            if basis.comm.max(problem.value(plain) - problem.value(predicted)) > 0:
                predicted = plain
        # A stage must resolve the share of one level, or it would not see the kink that it is to follow.
        tolerance = min(_STAGE_TOLERANCE, 0.01 / (len(basis.mesh.points) * basis.occupied))
        return self._stage(predicted, problem.epsilon, tolerance, False, _patience(stride))
