"""Damped Newton's method on the dual problem, at one ε and one temperature.

Its linear systems are solved inexactly (Dembo, Eisenstat and Steihaug, SIAM J. Numer. Anal. 19, 400).
"""

import math
from functools import lru_cache

from sable_hpc.dual.line_search import concave_search
from sable_hpc.dual.outcome import Outcome, Status
from sable_hpc.dual.policies import Forcing, Patience, Targets, value_noise
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.model import CLOSED_GAP, ForwardModel, Iterate
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Progress

_SEARCH_ACCURACY = 1e-5  # of the orbitals, at the least, for a line search to compare values
_TALLEST_STEP = 3  # times the whole Hamiltonian; a taller one is far outside the quadratic model


class Newton:
    def __init__(self, model: ForwardModel) -> None:
        self.model, self.basis = model, model.basis
        self._forcing = Forcing()

    def maximise(
        self,
        problem: DualProblem,
        iterate: Iterate,
        tolerance: float,
        progress: Progress,
        allowance: int = Patience.USUAL,
        final: bool = True,
    ) -> Outcome:
        """It stalls after `allowance` poor steps, or on a kink."""
        previous, patience = math.inf, Patience(allowance)
        while True:
            targets = Targets.at(problem, iterate, tolerance, final)
            residual = targets.residual
            if targets.reached(previous):
                if targets.trusts(iterate):
                    return Outcome(iterate, Status.CONVERGED)
                iterate = self._moved(iterate, 0.0, targets.final_accuracy)
                if not targets.trusts(iterate):
                    break
                continue
            if patience.exhausted:
                break
            if progress.is_exhausted:
                return Outcome(iterate, Status.OUT_OF_ITERATIONS)
            progress.step(residual, iterate.itself, targets.goal)

            ensemble = final and iterate.temperature > 0 and self.model.is_concave
            forcing = self._forcing(targets, residual, previous, ensemble)
            previous = residual
            gradient = problem.gradient(iterate)
            step = self.direction(problem, iterate, gradient, forcing)

            if ensemble and (first_order := iterate.settled(step)) is not None:
                if targets.allows(problem.residual(first_order)) and targets.trusts(iterate):
                    return Outcome(first_order, Status.CONVERGED)
                # So short a step needs no search, which would see only the jitter.
                iterate = self._moved(iterate, step, targets.final_accuracy)
                patience.charge(length=0.5, reduction=1.0)
                continue
            accuracy = min(targets.accuracy(forcing * residual), _SEARCH_ACCURACY)
            trial, length = self._line_search(problem, iterate, gradient, step, accuracy)
            if trial is None:
                if residual > targets.floor:
                    break
                patience.charge_failure()
                continue
            patience.charge(length, problem.residual(trial) / residual)
            if trial.temperature == 0 and trial.separation <= CLOSED_GAP:
                break
            iterate = trial
        return Outcome(iterate, Status.STALLED)

    def direction(self, problem: DualProblem, iterate: Iterate, right: Array, forcing: float) -> Array:
        """(A + c)⁻¹ `right`."""
        step = self.model.solve_linear(iterate, problem.tikhonov, right, problem.metric, forcing)
        return self.basis.k.broadcast(step)

    def _moved(self, iterate: Iterate, step: Array | float, accuracy: float) -> Iterate:
        return self.model.ground_state(iterate.potential + step, iterate.temperature, iterate, accuracy)

    def _line_search(
        self, problem: DualProblem, iterate: Iterate, gradient: Array, step: Array, accuracy: float
    ) -> tuple[Iterate | None, float]:
        basis, agreed, value = self.basis, self.basis.comm.max, problem.value(iterate)
        length = min(1.0, _TALLEST_STEP * iterate.size / (float(abs(step).sum()) + 1e-300))

        @lru_cache(maxsize=1)  # a state is large, and the last one probed is nearly always the one chosen
        def moved(length: float) -> Iterate:
            return self._moved(iterate, length * step, accuracy)

        def probe(length: float) -> tuple[float, float]:
            trial = moved(length)
            return agreed(problem.value(trial) - value), agreed(basis.pair(problem.gradient(trial), step))

        slope = agreed(basis.pair(gradient, step))
        length = concave_search(probe, slope, agreed(length), agreed(value_noise(problem, iterate)))
        return (moved(length) if length else None), length
