"""One solve on its way up the dual function. Every method takes its steps in the one loop here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.targets import Targets
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.solvers.progress import Progress, Stall

PATIENCE = 10  # steps that fail to halve the residual, after which another way is cheaper than going on

Method: TypeAlias = Callable[[DualProblem, Iterate, Targets], Iterate | None]  # a step, or None if it fails


@dataclass
class Ascent:
    """It moves its `iterate` on, so that a large cell holds no state but that and the next."""

    model: ForwardModel
    iterate: Iterate
    progress: Progress

    def maximise(
        self, method: Method, problem: DualProblem, tolerance: float, final: bool, patience: int = PATIENCE
    ) -> bool:
        """Whether it converged. At the limit of iterations it raises `OutOfIterations`."""
        previous, stall = math.inf, Stall(patience, gain=0.5)
        while True:
            targets = Targets.at(problem, self.iterate, tolerance, final, previous)
            if targets.reached and targets.trusts(self.iterate):
                return True
            if stall.is_shown_by(targets.residual):
                return False
            # The residual may be the orbitals' error alone.
            is_rough = self.iterate.error * targets.scale > max(targets.residual, targets.floor)
            if targets.reached or is_rough:
                accuracy = targets.accuracy(0.0 if targets.reached else 0.3)
                self.iterate = self.model.moved(self.iterate, 0.0, accuracy)
                continue
            self.progress.step(targets.residual, self.iterate.itself, targets.goal)
            if (trial := method(problem, self.iterate, targets)) is None:
                return False
            self.iterate, previous = trial, targets.residual

    def attempt(
        self,
        start: Iterate,
        method: Method,
        problem: DualProblem,
        tolerance: float,
        final: bool,
        patience: int = PATIENCE,
    ) -> bool:
        """`maximise` from another `start`. If it fails, the iterate is as it was."""
        kept, self.iterate = self.iterate, start
        if not (converged := self.maximise(method, problem, tolerance, final, patience)):
            self.iterate = kept
        return converged
