"""How the eigensolver holds the orbitals of some blocks, as rows (k, band, G).

Small blocks come in batches, whole and complex. A large one comes alone. It is real if it can be, and the
ranks of its team each hold a share of its plane waves, which they swap for a share of the bands to transform.
"""

from collections.abc import Callable

from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.real_waves import RealWaves
from sable_hpc.runtime.backend import Array, dagger
from sable_hpc.runtime.comm import shares

OnBands = Callable[[Array, slice], Array]  # acts on whole complex orbitals, and is told which bands they are


class Layout:
    """Of a batch."""

    def __init__(self, basis: PlaneWaveBasis, ks: slice) -> None:
        self.ks, self.backend, self.xp = ks, basis.backend, basis.xp

    def enter(self, orbitals: Array) -> Array:
        """Rows that span the orbitals."""
        return orbitals

    def leave(self, rows: Array) -> Array:
        return rows

    def overlap(self, left: Array, right: Array) -> Array:
        return overlap(left, right)

    def dots(self, left: Array, right: Array) -> Array:
        """Re ⟨left_n|right_n⟩, as (k, n)."""
        return self.backend.dots(left, right)

    def combine(self, matrices: Array, rows: Array) -> Array:
        return matrices @ rows

    def agreed(self, array: Array) -> Array:
        """The same on every rank that shares the block, whatever round-off each has met."""
        return array

    def by_bands(self, work: OnBands, rows: Array, in_pairs: bool = False) -> Array:
        """`work` may take real orbitals `in_pairs` if it treats all bands alike."""
        return work(rows, slice(None))


class LargeLayout(Layout):
    """Of one block. It is `real` only if its Hamiltonian has the symmetry of time reversal exactly."""

    def __init__(self, basis: PlaneWaveBasis, ks: slice, real: bool) -> None:
        super().__init__(basis, ks)
        self.team, self._waves = basis.k.team, shares(basis.size, basis.k.team.size)
        self.columns = self._waves[self.team.rank]
        self.real = RealWaves.at(basis, basis.k.fractional[ks.start]) if real else None

    def _sum(self, partial: Array) -> Array:
        if self.team.size == 1:
            return partial
        return self.backend.to_device(self.team.sum(self.backend.to_host(partial)))

    def agreed(self, array: Array) -> Array:
        return array if self.team.size == 1 else self._sum(array * (self.team.rank == 0))

    def enter(self, orbitals: Array) -> Array:
        if self.real is None:
            return orbitals[:, :, self.columns]
        if (rows := self.real.if_real(orbitals)) is None:
            # The real and imaginary parts are twice as many, and their leading directions span the most.
            mixed = self.real.from_complex(orbitals)
            parts = self.xp.concatenate([mixed.real, mixed.imag], axis=1)
            leading = self.agreed(self.backend.eigh(overlap(parts, parts))[1])[:, :, orbitals.shape[1] :]
            rows = leading.swapaxes(1, 2) @ parts
        return rows[:, :, self.columns]

    def leave(self, rows: Array) -> Array:
        if self.team.size > 1:
            whole = self.team.concatenate(self.backend.to_host(rows[0].T))
            rows = self.backend.to_device(whole.T.copy())[None]
        return rows if self.real is None else self.real.to_complex(rows)

    def overlap(self, left: Array, right: Array) -> Array:
        if (
            left.dtype.kind == "c" and left.shape[1] < right.shape[1]
        ):  # conjugating copies, so take the smaller
            return self._sum(self.backend.product(left.conj(), right.swapaxes(1, 2)).conj())
        return self._sum(self.backend.product(left, dagger(right)))

    def dots(self, left: Array, right: Array) -> Array:
        return self._sum(self.backend.dots(left, right))

    def combine(self, matrices: Array, rows: Array) -> Array:
        return self.backend.product(self.xp.ascontiguousarray(matrices), rows)

    def low_part(self, waves: Array, vectors: Array) -> tuple[Array, Array]:
        """For vectors (1, n, wave) with only some waves: this rank's places of those, and its part."""
        if self.real is not None:
            waves, vectors = self.real.from_some(waves, vectors)
        mine = (waves >= self.columns.start) & (waves < self.columns.stop)
        return waves[mine] - self.columns.start, vectors[:, :, mine]

    def _swapped(self, parts: list[Array], shapes: list[tuple[int, int]], axis: int) -> Array:
        received = self.team.swap([self.backend.to_host(each) for each in parts], shapes)
        return self.xp.concatenate([self.backend.to_device(each) for each in received], axis=axis)[None]

    def by_bands(self, work: OnBands, rows: Array, in_pairs: bool = False) -> Array:
        bands, width = shares(rows.shape[1], self.team.size), rows.shape[2]
        mine = bands[self.team.rank]
        count = mine.stop - mine.start
        if self.team.size > 1:
            shapes = [(count, each.stop - each.start) for each in self._waves]
            rows = self._swapped([rows[0, each] for each in bands], shapes, axis=1)
        if count and self.real is None:
            rows = work(rows, mine)
        elif count and self.real is not None and in_pairs:
            rows = self.real.unpacked(work(self.real.packed(rows), mine), count)
        elif count and self.real is not None:
            rows = self.real.from_complex(work(self.real.to_complex(rows), mine)).real.copy()
        if self.team.size > 1:
            shapes = [(each.stop - each.start, width) for each in bands]
            rows = self._swapped([rows[0, :, each] for each in self._waves], shapes, axis=0)
        return rows
