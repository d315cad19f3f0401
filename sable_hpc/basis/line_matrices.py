"""Products of orbitals and fields on the host, with the orbitals never wholly on the grid.

The last step of the transform is the dearest. That step, a product with a field and the step back make one
small real matrix for each line of the grid, which all orbitals share. A density is the adjoint of that.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.grid import suits_matrices
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.comm import shares

_SLAB_BYTES = 2**18  # that stay in the cache on their way there and back
_COLUMNS = 16  # orbitals at once, which are enough for the small products to run at full speed
_MOST_ENTRIES = 2.5e6  # past this, the matrices would rival the orbitals in memory


def _real_waves(length: int, reach: int) -> np.ndarray:
    """(x, wave): the cosines of the frequencies from 0 to `reach`, and then the sines from 1."""
    angles = 2 * np.pi * (np.outer(np.arange(length), np.arange(reach + 1)) % length / length)
    return np.concatenate([np.cos(angles), np.sin(angles[:, 1:])], axis=1)


def _to_real_waves(m: np.ndarray, reach: np.ndarray) -> Any:
    """The sparse real matrix that takes c and then i c to the coefficients of products of `_real_waves`."""
    from scipy.sparse import csr_array

    rows, columns, entries = [], [], []
    for is_sine in itertools.product((0, 1), repeat=3):
        signs = np.where(is_sine, np.sign(m), 1).prod(axis=1) * (-1) ** (sum(is_sine) // 2)
        present = np.flatnonzero(signs)
        rows.append(np.ravel_multi_index(tuple((abs(m[present]) + reach * is_sine).T), 2 * reach + 1))
        columns.append(present + len(m) * (sum(is_sine) % 2))
        entries.append(signs[present].astype(float))
    places = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    return csr_array((np.concatenate(entries), places), shape=(math.prod(2 * reach + 1), 2 * len(m)))


def in_columns(first: int, last: int) -> list[slice]:
    """Batches of the orbitals from `first` to before `last`."""
    batches = shares(last - first, -(-(last - first) // _COLUMNS))
    return [slice(first + each.start, first + each.stop) for each in batches]


@dataclass(frozen=True)
class _Steps:
    """Of one precision."""

    spread: Any
    collect: Any
    first: np.ndarray  # (x, wave)
    second: np.ndarray  # (y, wave)
    pairs: np.ndarray  # (z, wave × wave)


class LineMatrices:
    """For orbitals with the indices m (n, 3), on a grid of `shape`. The field sets the precision.

    Inside, the lines run along the grid's shortest axis, and the last axis of an array runs over the orbitals
    and their real and imaginary parts.
    """

    def __init__(self, m: np.ndarray, shape: tuple[int, ...]) -> None:
        self._axes = sorted(range(3), key=lambda axis: -shape[axis])
        self._m = m[:, self._axes]
        self._given_shape, self._shape = shape, tuple(shape[axis] for axis in self._axes)
        self._reach = np.abs(self._m).max(axis=0)
        self._order = 2 * int(self._reach[2]) + 1
        self._steps: dict[np.dtype, _Steps] = {}

    @classmethod
    def of(cls, basis: PlaneWaveBasis, shape: tuple[int, ...]) -> "LineMatrices | None":
        """None where they do not pay. A rank's orbitals must be enough to make up for forming them."""
        spin = basis.spin
        if not suits_matrices(basis.backend, shape) or spin.has_directions:
            return None
        lines = basis.cached(("lines", shape), lambda: cls(basis.m, shape))
        orbitals = len(basis.k) * basis.band_count / basis.k.team.size / spin.channels
        entries = spin.channels * math.prod(shape) / min(shape) * lines._order**2
        return lines if 2 * orbitals >= lines._order and entries <= _MOST_ENTRIES else None

    def _in(self, kind: np.dtype) -> _Steps:
        if kind not in self._steps:
            spread = _to_real_waves(self._m, self._reach).astype(kind)
            x, y, z = (_real_waves(*each).astype(kind) for each in zip(self._shape, self._reach, strict=True))
            pairs = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
            self._steps[kind] = _Steps(spread, spread.T.tocsr(), x, y, pairs)
        return self._steps[kind]

    def _planes(self, orbitals: np.ndarray, kind: np.dtype) -> np.ndarray:
        """From rows (orbital, G) to (x, wave, wave × column)."""
        steps, count = self._in(kind), len(self._m)
        both = np.empty((2 * count, len(orbitals)), np.result_type(kind, np.complex64))
        both[:count] = orbitals.T
        np.multiply(both[:count], 1j, out=both[count:])
        box = (steps.spread @ both.view(kind)).reshape(steps.first.shape[1], -1)
        return (steps.first @ box).reshape(len(steps.first), steps.second.shape[1], -1)

    def _slabs(self, planes: np.ndarray) -> Iterator[slice]:
        thickness = max(1, _SLAB_BYTES // (self._shape[1] * planes[0, 0].nbytes))
        return (slice(x, x + thickness) for x in range(0, len(planes), thickness))

    def _lines(self, planes: np.ndarray) -> np.ndarray:
        """As (x, y, wave, column)."""
        return (self._in(planes.dtype).second @ planes).reshape(len(planes), self._shape[1], self._order, -1)

    def of_field(self, values: np.ndarray) -> np.ndarray:
        """From its real values (points,), as (x, y, wave, wave)."""
        lines = values.reshape(self._given_shape).transpose(self._axes).reshape(-1, self._shape[2])
        matrices = lines @ (self._in(values.dtype).pairs / len(values))
        return matrices.reshape(*self._shape[:2], self._order, self._order)

    def apply(self, matrices: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """To rows (orbital, G)."""
        steps, count = self._in(matrices.dtype), len(self._m)
        planes = self._planes(orbitals, matrices.dtype)
        for slab in self._slabs(planes):
            lines = matrices[slab] @ self._lines(planes[slab])
            np.matmul(steps.second.T, lines.reshape(*lines.shape[:2], -1), out=planes[slab])
        box = (steps.first.T @ planes.reshape(len(planes), -1)).reshape(-1, 2 * len(orbitals))
        parts = (steps.collect @ box).view(np.result_type(box, np.complex64))
        parts[count:] *= -1j
        parts[:count] += parts[count:]
        return parts[:count].T

    def density(self, weights: np.ndarray, orbitals: np.ndarray, partners: np.ndarray | None) -> np.ndarray:
        """Σ weights Re u* p, as (component, points), for `weights` (component, orbital); by default p = u."""
        kind = weights.dtype
        sums = np.zeros((len(weights), *self._shape[:2], self._order, self._order), kind)
        for some in in_columns(0, len(orbitals)):
            planes = self._planes(orbitals[some], kind)
            others = None if partners is None else self._planes(partners[some], kind)
            factors = np.tile(np.repeat(weights[:, some], 2, axis=1), self._order)
            for slab in self._slabs(planes):
                left = self._lines(planes[slab])
                right = left if others is None else self._lines(others[slab])
                for total, own in zip(sums, factors, strict=True):
                    total[slab] += (left * own.reshape(self._order, -1)) @ right.swapaxes(2, 3)
        values = (sums.reshape(-1, self._order**2) @ self._in(kind).pairs.T).reshape(-1, *self._shape)
        return values.transpose(0, *(1 + np.argsort(self._axes))).reshape(len(weights), -1)
