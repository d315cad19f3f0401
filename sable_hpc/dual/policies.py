"""When an inversion stops, how exactly each step is solved, and when to give up."""

import math
from dataclasses import dataclass

from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.model import Iterate
from sable_hpc.solvers.linear.eigensolver import ROUND_OFF

_STALLED = 0.3  # a Newton step that gains less than this factor has met round-off
_MARGIN = 0.3  # of the goal, which the eigensolver's error may take
_SHARE_OF_GUIDE = 0.01  # the least u that is worth resolving to the whole tolerance
_SMALL_EPSILON = 1e-4  # at a larger one u is small because of the penalty, and not of the guide


def _softness(iterate: Iterate) -> float:
    """The energy that a perturbation must rival to change the density."""
    return 1.0 if iterate.temperature > 0 else min(1.0, max(iterate.separation, 1e-3))


@dataclass(frozen=True)
class Targets:
    """The one rule that ends a solve: an iterate's residual, and the sizes that it is held against, in X."""

    residual: float
    scale: float  # of the density
    goal: float
    floor: float  # round-off in H moves the density by its response; no step can go below that
    jitter: float  # diagonalising puts noise of round-off / T in the occupations

    @classmethod
    def at(cls, problem: DualProblem, iterate: Iterate, tolerance: float, final: bool) -> "Targets":
        """A `final` goal bounds the error of u by `tolerance`. A stage need only resolve its own distance."""
        basis, size = problem.basis, iterate.size
        # At the solution the distance is ε ‖u‖. Far from it the density's own is too large a yardstick.
        fields = (
            iterate.density,
            problem.u(iterate) / problem.penalty.duality,
            iterate.density - problem.reference,
            problem.certificate(iterate),
        )
        scale, u_norm, distance, residual = problem.penalty.norms(*fields)
        yardstick = min(distance, problem.epsilon * (1 if final else u_norm))
        # A guide may be the answer. The distance is then nil, and no fit yardstick.
        yardstick = max(
            yardstick, min(problem.epsilon, _SMALL_EPSILON) * _SHARE_OF_GUIDE * problem.guide_norm
        )
        goal = tolerance * basis.comm.max(yardstick)
        floor = ROUND_OFF * scale * (100 + 2 * size / _softness(iterate))
        floor += 4 * ROUND_OFF * problem.epsilon * size * math.sqrt(2 * basis.e_cut + 1)
        jitter = 10 * ROUND_OFF * scale * size * iterate.fermi_states() if iterate.temperature else 0.0
        # Only the last stage removes the jitter.
        goal = max(goal, iterate.resolution * scale, 0.0 if final else jitter)
        return cls(basis.comm.max(residual), scale, goal, floor, jitter)

    def reached(self, previous: float) -> bool:
        return self.residual <= self.goal or _STALLED * previous < self.residual <= self.floor

    def allows(self, error: float) -> bool:
        return error <= max(self.goal, self.floor)

    def trusts(self, iterate: Iterate) -> bool:
        """Whether the orbitals are exact enough for the residual to mean what it says."""
        return self.allows(iterate.error * self.scale)

    @property
    def final_accuracy(self) -> float:
        return _MARGIN * self.goal / self.scale

    def accuracy(self, expected_residual: float) -> float:
        """Of the orbitals of the next iterate: a tenth of its residual, and no better than the goal needs."""
        return max(self.final_accuracy, 0.1 * expected_residual / self.scale)


@dataclass(frozen=True)
class Forcing:
    """By how much a linear solve reduces its residual (after Eisenstat and Walker)."""

    loosest: float = 0.03  # looser steps wander, and each costs an eigensolve
    tightest: float = 1e-4  # the nonlinearity spoils anything finer
    tightest_in_jitter: float = 1e-9  # the last step of an ensemble is not checked by diagonalising

    def __call__(self, targets: Targets, residual: float, previous: float, ensemble: bool) -> float:
        expected = (residual / previous) ** 2 if previous < math.inf else residual / targets.scale
        needed = 0.2 * targets.goal / residual
        forcing = min(self.loosest, max(expected, needed, self.tightest))
        if ensemble and residual < 1e3 * targets.jitter:
            return min(forcing, max(needed, self.tightest_in_jitter))
        return forcing


class Patience:
    """Counts poor steps. Many of them mean that continuation will be cheaper than going on."""

    USUAL, COLD_START, GAP_REOPENED, LAST_STAGE = 6, 40, 2, 12

    def __init__(self, allowance: float) -> None:
        self.allowance, self._spent = allowance, 0.0

    @property
    def exhausted(self) -> bool:
        return self._spent >= self.allowance

    def charge(self, length: float, reduction: float) -> None:
        """A step cut to a tenth counts twice, any damped one once, and a full but slow one a third."""
        self._spent += 2 if length < 0.1 else 1 if length < 1 else 0.34 * (reduction > 0.5)

    def charge_failure(self) -> None:
        self._spent += self.allowance / 2


class Stride:
    """The decades by which ε or T is lowered: doubled after an easy stage, and cut after a failure."""

    _SHORTEST = 0.05

    def __init__(self, easy_iterations: int, longest: float = math.inf) -> None:
        self.decades, self._easy, self._longest = 1.0, easy_iterations, longest

    @property
    def exhausted(self) -> bool:
        return self.decades < self._SHORTEST

    def lower(self, value: float, goal: float) -> float:
        return max(value / 10**self.decades, goal)

    def succeeded(self, iterations: int) -> None:
        self.decades = min(self._longest, self.decades * (2 if iterations <= self._easy else 1))

    def failed(self, value: float, tried: float) -> None:
        self.decades = math.log10(value / tried) / 3

    @classmethod
    def patience(cls, decades: float) -> int:
        """A short stage that is still hard lies in a curved valley, where only many damped steps will do."""
        return int(10 + 10 / max(decades, cls._SHORTEST) ** 2)


def value_noise(problem: DualProblem, iterate: Iterate) -> float:
    """Differences of the dual function below this mean nothing."""
    return 100 * problem.basis.system.electrons * iterate.size * (ROUND_OFF + iterate.error**2)
