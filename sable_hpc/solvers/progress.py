"""What a solver tells its caller after each iteration."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

log = logging.getLogger("sable_hpc")


@dataclass(frozen=True)
class Step:
    solver: str
    iteration: int
    residual: float
    done: float = 0.0  # about how much of this solve is, from the fall of the residual toward its goal
    # Gives the unfinished state, for a checkpoint. It is collective, and not every solver has one.
    _snapshot: Callable[[], Any] | None = field(default=None, repr=False)


Callback: TypeAlias = Callable[[Step], None]


def part_of(callback: Callback | None, first: float, last: float) -> Callback | None:
    """For a solve that is the stretch from `first` to `last` of a longer piece of work."""
    return callback and (lambda step: callback(replace(step, done=first + (last - first) * step.done)))


class OutOfIterations(Exception):
    """The solver has spent its budget; its caller reports the last iterate as unconverged."""


class Stall:
    """An iteration has stalled after more than `steps` in which its error has not fallen by `gain`."""

    def __init__(self, steps: int, gain: float) -> None:
        self._steps = steps
        self._gain = gain
        self._best = math.inf
        self.idle = 0  # steps since the last such fall

    def is_shown_by(self, error: float) -> bool:
        self.idle += 1
        if error < self._gain * self._best:
            self._best = error
            self.idle = 0
        return self.idle > self._steps


@dataclass
class _Count:
    iterations: int = 0
    largest_residual: float = 0.0


@dataclass(frozen=True)
class Progress:
    """Counts iterations against a limit, logs them, and passes them to the user's callback."""

    solver: str
    limit: int
    callback: Callback | None
    _count: _Count = field(default_factory=_Count)

    @property
    def iterations(self) -> int:
        return self._count.iterations

    @property
    def is_exhausted(self) -> bool:
        return self.iterations >= self.limit

    def allowing(self, iterations: int) -> "Progress":
        """For a part of the work that may take so many more. It adds to the same count."""
        return replace(self, limit=self.iterations + iterations)

    def stretch(self, first: float, last: float) -> "Progress":
        """For a stage that is this stretch of the whole solve. It adds to the same count."""
        return replace(self, callback=part_of(self.callback, first, last))

    def step(self, residual: float, snapshot: Callable[[], Any] | None = None, goal: float = 0.0) -> None:
        if self.is_exhausted:
            raise OutOfIterations
        self._count.iterations += 1
        log.debug("%s %d: residual %.3e", self.solver, self.iterations, residual)
        first = self._count.largest_residual = max(self._count.largest_residual, residual)
        if self.callback is not None:
            done = math.log(first / residual) / math.log(first / goal) if 0 < goal < residual else 0.0
            self.callback(Step(self.solver, self.iterations, residual, done, snapshot))
