"""What a solver tells its caller after each iteration."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

log = logging.getLogger("sable_hpc")


@dataclass(frozen=True)
class Step:
    solver: str
    iteration: int
    residual: float
    # Builds the unfinished result, for a checkpoint. It is collective, and not every solver has one.
    _snapshot: Callable[[], Any] | None = field(default=None, repr=False)


Callback: TypeAlias = Callable[[Step], None]


class OutOfIterations(Exception):
    """The solver has spent its budget; its caller reports the last iterate as unconverged."""


class Progress:
    """Counts iterations against a limit, logs them, and passes them to the user's callback."""

    def __init__(self, solver: str, limit: int, callback: Callback | None) -> None:
        self.solver, self.limit, self.callback = solver, limit, callback
        self.iterations = 0

    def step(self, residual: float, snapshot: Callable[[], Any] | None = None) -> None:
        if self.iterations >= self.limit:
            raise OutOfIterations
        self.iterations += 1
        log.debug("%s %d: residual %.3e", self.solver, self.iterations, residual)
        if self.callback is not None:
            self.callback(Step(self.solver, self.iterations, residual, snapshot))
