"""The one rule that ends a solve, and the accuracy that it asks of the orbitals."""

import math
from dataclasses import dataclass

from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.model import Iterate
from sable_hpc.solvers.linear.eigensolver import ROUND_OFF

_STALLED = 0.3  # a step that gains less than this factor has met round-off
_MARGIN = 0.3  # of the goal, which the eigensolver's error may take
_SHARE_OF_GUIDE = 0.01  # the least u that is worth resolving to the whole tolerance
_SMALL_EPSILON = 1e-4  # at a larger one u is small because of the penalty, and not of the guide


@dataclass(frozen=True)
class Targets:
    """An iterate's residual, and the sizes that it is held against, in X."""

    residual: float
    previous: float  # the residual before the last step
    scale: float  # of the density
    goal: float
    floor: float  # round-off in H moves the density by its response; no step can go below that
    jitter: float  # diagonalising puts noise of round-off / T in the occupations
    final: bool

    @classmethod
    def at(
        cls, problem: DualProblem, iterate: Iterate, tolerance: float, final: bool, previous: float
    ) -> "Targets":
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
        of_guide = min(problem.epsilon, _SMALL_EPSILON) * _SHARE_OF_GUIDE * problem.guide_norm
        goal = tolerance * basis.comm.max(max(yardstick, of_guide))
        # The energy that a perturbation must rival to change the density.
        softness = 1.0 if iterate.temperature else min(1.0, max(iterate.separation, 1e-3))
        floor = ROUND_OFF * scale * (100 + 2 * size / softness)
        floor += 4 * ROUND_OFF * problem.epsilon * size * math.sqrt(2 * basis.e_cut + 1)
        jitter = 10 * ROUND_OFF * scale * size * iterate.fermi_states() if iterate.temperature else 0.0
        # Only the last stage removes the jitter.
        goal = max(goal, iterate.resolution * scale, 0.0 if final else jitter)
        previous = 0.0 if iterate.is_settled else previous
        return cls(basis.comm.max(residual), previous, scale, goal, floor, jitter, final)

    @property
    def reached(self) -> bool:
        return self.residual <= self.goal or _STALLED * self.previous < self.residual <= self.floor

    def allows(self, error: float) -> bool:
        return error <= max(self.goal, self.floor)

    def trusts(self, iterate: Iterate) -> bool:
        """Whether the orbitals are exact enough for the residual to mean what it says."""
        return self.allows(iterate.error * self.scale)

    def accuracy(self, reduction: float = 0.0) -> float:
        """For a step that should so reduce the residual: a tenth of the next, or what the goal needs."""
        return max(_MARGIN * self.goal, 0.1 * reduction * self.residual) / self.scale


def value_noise(problem: DualProblem, iterate: Iterate) -> float:
    """Differences of the dual function below this mean nothing."""
    size = 100 * problem.basis.system.electrons * iterate.size
    return size * ROUND_OFF + (
        size * iterate.error**2 if iterate.energy_error is None else iterate.energy_error
    )
