"""How a method for the dual problem has ended. Each takes a start, and returns one of these."""

from dataclasses import dataclass
from enum import Enum, auto

from sable_hpc.forward.model import Iterate


class Status(Enum):
    CONVERGED = auto()
    STALLED = auto()  # another method, or a shorter stride, may still succeed
    OUT_OF_ITERATIONS = auto()


@dataclass(frozen=True)
class Outcome:
    iterate: Iterate  # the last one, whatever the status
    status: Status

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def stalled(self) -> bool:
        return self.status is Status.STALLED
