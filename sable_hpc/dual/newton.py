"""Damped Newton's method on the dual problem, at one ε and one temperature.

Its linear systems are solved inexactly (Dembo, Eisenstat and Steihaug, SIAM J. Numer. Anal. 19, 400).
"""

import math
from functools import lru_cache

from sable_hpc.dual.line_search import concave_search
from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.targets import Targets, value_noise
from sable_hpc.forward.model import CLOSED_GAP, ForwardModel, Iterate
from sable_hpc.runtime.backend import Array

_SEARCH_ACCURACY = 1e-5  # of the orbitals, at the least, for a line search to compare values
_TALLEST_STEP = 3  # times the whole Hamiltonian; a taller one is far outside the quadratic model
# Of a linear solve. Looser steps wander, and the nonlinearity spoils anything finer.
_LOOSEST, _TIGHTEST = 0.03, 1e-4


def _forcing(targets: Targets, is_ensemble: bool) -> float:
    """By how much a linear solve reduces its residual (after Eisenstat and Walker)."""
    residual, previous = targets.residual, targets.previous
    expected = (residual / previous) ** 2 if 0 < previous < math.inf else residual / targets.scale
    # The last step of an ensemble is not checked by diagonalising.
    least = 1e-9 if is_ensemble and residual < 1e3 * targets.jitter else max(expected, _TIGHTEST)
    return min(_LOOSEST, max(least, 0.2 * targets.goal / residual))


class Newton:
    def __init__(self, model: ForwardModel) -> None:
        self.model, self.basis = model, model.basis

    def __call__(self, problem: DualProblem, iterate: Iterate, targets: Targets) -> Iterate | None:
        """The next iterate; None on a kink, or if no length of step gains."""
        is_ensemble = targets.final and iterate.temperature > 0 and self.model.is_concave
        forcing, gradient = _forcing(targets, is_ensemble), problem.gradient(iterate)
        step = self.direction(problem, iterate, gradient, forcing)
        if is_ensemble and (first_order := iterate.settled(step)) is not None:
            if targets.allows(problem.residual(first_order)) and targets.trusts(iterate):
                return first_order
            # So short a step needs no search, which would see only the jitter.
            return self.model.moved(iterate, step, targets.accuracy())
        accuracy = min(targets.accuracy(forcing), _SEARCH_ACCURACY)
        if (trial := self._line_search(problem, iterate, gradient, step, accuracy)) is None:
            return iterate if targets.residual <= targets.floor else None
        return None if trial.temperature == 0 and trial.separation <= CLOSED_GAP else trial

    def direction(self, problem: DualProblem, iterate: Iterate, right: Array, forcing: float) -> Array:
        """(A + c)⁻¹ `right`."""
        step = self.model.solve_linear(iterate, problem.tikhonov, right, problem.metric, forcing)
        return self.basis.k.broadcast(step)

    def _line_search(
        self, problem: DualProblem, iterate: Iterate, gradient: Array, step: Array, accuracy: float
    ) -> Iterate | None:
        basis, agreed, value = self.basis, self.basis.comm.max, problem.value(iterate)
        length = min(1.0, _TALLEST_STEP * iterate.size / (float(abs(step).sum()) + 1e-300))

        @lru_cache(maxsize=1)  # a state is large, and the last one probed is nearly always the one chosen
        def moved(length: float) -> Iterate:
            return self.model.moved(iterate, length * step, accuracy)

        def probe(length: float) -> tuple[float, float]:
            trial = moved(length)
            return agreed(problem.value(trial) - value), agreed(basis.pair(problem.gradient(trial), step))

        slope = agreed(basis.pair(gradient, step))
        length = concave_search(probe, slope, agreed(length), agreed(value_noise(problem, iterate)))
        return moved(length) if length else None
