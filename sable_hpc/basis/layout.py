"""How a rank holds the orbitals of some k-blocks, as rows (k, band, G).

Small blocks come in batches, whole and complex. A large one comes alone, and each rank of its team holds a
share of its plane waves. For a Fourier transform the team swaps that for a share of the bands, as ABINIT does
(Bottin, Leroux, Knyazev and Zérah, Comput. Mater. Sci. 42, 329).
"""

from collections.abc import Callable

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.real_waves import RealWaves
from sable_hpc.runtime.backend import Array, dagger, largest
from sable_hpc.runtime.comm import Communicator, shares

OnBands = Callable[[Array, slice], Array]  # acts on whole complex orbitals, and is told which bands they are
EVERY = slice(None)
_ROUND_OFF = 1e-12  # of a coefficient of a normalised orbital


def overlap(left: Array, right: Array) -> Array:
    """⟨right_m|left_n⟩ of whole rows as (k, n, m), so that `overlap(a, b) @ b` projects a on b."""
    if left.shape[-2] < right.shape[-2]:  # conjugating copies, so take the smaller
        return (left.conj() @ right.swapaxes(-1, -2)).conj()
    return left @ dagger(right)


def is_real(rows: Array) -> bool:
    return rows.dtype.kind == "f"


class Layout:
    """Of a batch: the blocks `ks` among this rank's."""

    real_waves: RealWaves | None = None
    columns = EVERY  # this rank's plane waves

    def __init__(self, basis: PlaneWaveBasis, ks: slice = EVERY) -> None:
        self.basis = basis
        self.ks = ks
        self.backend = basis.backend
        self.xp = basis.xp

    def enter(self, orbitals: Array) -> Array:
        """This rank's rows of whole orbitals."""
        return orbitals

    def leave(self, rows: Array) -> Array:
        """Whole orbitals, on every rank of the team."""
        return rows

    def narrowed(self, rows: Array) -> Array:
        """As real numbers, if the layout has real rows and the orbitals are real."""
        return rows

    def real_span(self, rows: Array) -> Array:
        """Real rows with about the same span, where the layout has real ones."""
        return rows

    def overlap(self, left: Array, right: Array) -> Array:
        return overlap(left, right)

    def overlap_with(self, right: Array) -> Callable[[Array], Array]:
        """`overlap`, for rows that are used again. A device keeps their adjoint, unless that is large."""
        if self.backend.is_bound_by_launches and not self.basis.settings.has_large_blocks:
            adjoint = self.xp.ascontiguousarray(dagger(right))  # or each batched product would copy it
            return lambda left: left @ adjoint
        return lambda left: self.overlap(left, right)

    def dots(self, left: Array, right: Array) -> Array:
        """Re ⟨left_n|right_n⟩, as (k, n)."""
        return self.backend.dots(left, right)

    def combine(self, matrices: Array, rows: Array) -> Array:
        return matrices @ rows

    def broadcast(self, array: Array) -> Array:
        """The same on every rank that shares the block, whatever round-off each has met."""
        return array

    def own_bands(self, count: int) -> slice:
        """Those of `count` that this rank transforms."""
        return slice(0, count)

    def to_own_bands(self, rows: Array, in_pairs: bool = False) -> Array:
        """This rank's bands, whole and complex. Real ones may come `in_pairs`, as u + i v."""
        return rows

    def from_own_bands(
        self, orbitals: Array, count: int, real: bool = False, in_pairs: bool = False
    ) -> Array:
        """The inverse, for `count` bands in the whole team."""
        return orbitals

    def by_bands(self, work: OnBands, rows: Array, in_pairs: bool = False) -> Array:
        """`work` must keep real orbitals real. It may take them `in_pairs` if it treats all bands alike."""
        count = rows.shape[1]
        own = self.to_own_bands(rows, in_pairs)
        if own.shape[1]:
            own = work(own, self.own_bands(count))
        return self.from_own_bands(own, count, is_real(rows), in_pairs)


class LargeLayout(Layout):
    """Of one block at `point`. If k = -k its rows are in `RealWaves`, and real orbitals have real rows."""

    def __init__(self, basis: PlaneWaveBasis, ks: slice, point: np.ndarray, team: Communicator) -> None:
        super().__init__(basis, ks)
        self.team = team
        self._waves = shares(basis.size, team.size)
        self.columns = self._waves[team.rank]
        self.real_waves = RealWaves.at(basis, point)

    @classmethod
    def of_block(cls, basis: PlaneWaveBasis, block: int) -> "LargeLayout":
        return cls(basis, slice(block, block + 1), basis.k.fractional[block], basis.k.team)

    def _sum(self, partial: Array) -> Array:
        return self.backend.summed_over(self.team, partial)

    def broadcast(self, array: Array) -> Array:
        return array if self.team.size == 1 else self._sum(array * (self.team.rank == 0))

    def narrowed(self, rows: Array) -> Array:
        if self.real_waves is None or is_real(rows):
            return rows
        if self.team.max(largest(abs(rows.imag))) > _ROUND_OFF:
            return rows
        return self.xp.ascontiguousarray(rows.real)

    def enter(self, orbitals: Array) -> Array:
        rows = orbitals if self.real_waves is None else self.real_waves.from_complex(orbitals)
        return self.narrowed(self.xp.ascontiguousarray(rows[:, :, self.columns]))

    def leave(self, rows: Array) -> Array:
        rows = self.backend.joined_over(self.team, rows)
        return rows if self.real_waves is None else self.real_waves.to_complex(rows)

    def real_span(self, rows: Array) -> Array:
        rows = self.narrowed(rows)
        if self.real_waves is None or is_real(rows):
            return rows
        # The real and imaginary parts are twice as many, and their leading directions span the most.
        parts = self.xp.concatenate([rows.real, rows.imag], axis=1)
        directions = self.broadcast(self.backend.eigh(self.overlap(parts, parts))[1])
        return self.combine(directions[:, :, rows.shape[1] :].swapaxes(1, 2), parts)

    def overlap(self, left: Array, right: Array) -> Array:
        if not is_real(left) and left.shape[1] < right.shape[1]:  # as in `overlap`
            return self._sum(self.backend.product(left.conj(), right.swapaxes(1, 2)).conj())
        return self._sum(self.backend.product(left, dagger(right)))

    def dots(self, left: Array, right: Array) -> Array:
        return self._sum(self.backend.dots(left, right))

    def combine(self, matrices: Array, rows: Array) -> Array:
        return self.backend.product(matrices, rows)

    def low_part(self, waves: Array, vectors: Array) -> tuple[Array, Array]:
        """For vectors (1, n, wave) with only some waves: this rank's places of those, and its part."""
        if self.real_waves is not None:
            waves, vectors = self.real_waves.from_some(waves, vectors)
        mine = (waves >= self.columns.start) & (waves < self.columns.stop)
        return waves[mine] - self.columns.start, vectors[:, :, mine]

    def _swapped(self, parts: list[Array], shapes: list[tuple[int, int]], axis: int) -> Array:
        received = self.team.swap([self.backend.to_host(each) for each in parts], shapes)
        return self.xp.concatenate([self.backend.to_device(each) for each in received], axis=axis)[None]

    def own_bands(self, count: int) -> slice:
        return shares(count, self.team.size)[self.team.rank]

    def to_own_bands(self, rows: Array, in_pairs: bool = False) -> Array:
        if self.team.size > 1:
            mine = self.own_bands(rows.shape[1])
            shapes = [(mine.stop - mine.start, each.stop - each.start) for each in self._waves]
            parts = [rows[0, each] for each in shares(rows.shape[1], self.team.size)]
            rows = self._swapped(parts, shapes, axis=1)
        if self.real_waves is None:
            return rows
        if in_pairs and is_real(rows):
            return self.real_waves.packed(rows)
        return self.real_waves.to_complex(rows)

    def from_own_bands(
        self, orbitals: Array, count: int, real: bool = False, in_pairs: bool = False
    ) -> Array:
        mine = self.own_bands(count)
        if self.real_waves is None:
            rows = orbitals
        elif real and in_pairs:
            rows = self.real_waves.unpacked(orbitals, mine.stop - mine.start)
        else:
            rows = self.real_waves.from_complex(orbitals)
            rows = rows.real.copy() if real else rows
        if self.team.size == 1:
            return rows
        width = self.columns.stop - self.columns.start
        shapes = [(each.stop - each.start, width) for each in shares(count, self.team.size)]
        return self._swapped([rows[0, :, each] for each in self._waves], shapes, axis=0)


def resting_layout(basis: PlaneWaveBasis) -> Layout:
    """That of all this rank's blocks together, between one piece of work and the next."""
    if basis.settings.has_large_blocks and len(basis.k) == 1:
        return LargeLayout.of_block(basis, 0)
    return Layout(basis)


def working_layouts(basis: PlaneWaveBasis, block_bytes: int) -> list[Layout]:
    """This rank's blocks, in batches that suit the backend. A team has one, so no thread communicates."""
    if basis.settings.has_large_blocks and len(basis.k):
        return [LargeLayout.of_block(basis, block) for block in range(len(basis.k))]
    return [Layout(basis, ks) for ks in basis.backend.blocks(len(basis.k), block_bytes)]
