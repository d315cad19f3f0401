"""Arrays (block, row, column) that are too large to hold on every rank: a large cell's orbitals.

Their rows are counted through all blocks, so that any rank's share is one range of them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sable_hpc.runtime.comm import Communicator

PIECE_BYTES = 2**22  # that are read or written at once


def pieces(rows: range, row_bytes: int) -> Iterator[range]:
    step = max(1, PIECE_BYTES // row_bytes)
    return (range(first, min(first + step, rows.stop)) for first in range(rows.start, rows.stop, step))


class OnDisk(ABC):
    """Any rank may read any rows, by itself."""

    shape: tuple[int, ...]
    dtype = np.dtype(complex)

    @abstractmethod
    def read(self, rows: range) -> np.ndarray:
        """As (row, column)."""

    @property
    def rows(self) -> range:
        return range(math.prod(self.shape[:-1]))

    def in_pieces(self, rows: range) -> Iterator[tuple[range, np.ndarray]]:
        return ((some, self.read(some)) for some in pieces(rows, self.shape[-1] * self.dtype.itemsize))

    def whole(self) -> np.ndarray:
        return self.read(self.rows).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Share:
    """This rank's `rows` of an array that the ranks of `comm` hold in order."""

    shape: tuple[int, ...]
    rows: range
    values: np.ndarray  # (row, column)
    comm: Communicator

    def whole(self) -> np.ndarray:
        """Collective."""
        return self.comm.concatenate(self.values).reshape(self.shape)


StoredRows: TypeAlias = np.ndarray | OnDisk | Share


def whole(stored: StoredRows) -> np.ndarray:
    return stored if isinstance(stored, np.ndarray) else stored.whole()


def read_rows(stored: StoredRows, rows: range) -> np.ndarray:
    """As (row, column). For a `Share` it is collective, and gathers only if the ranks want other rows."""
    if isinstance(stored, OnDisk):
        return stored.read(rows)
    if isinstance(stored, Share) and not stored.comm.max(rows != stored.rows):
        return stored.values
    return whole(stored).reshape(-1, stored.shape[-1])[rows.start : rows.stop]
