"""Orbitals as the solvers hold them: this rank's share, with the inner product that sums over the ranks.

They are orthonormal even where the overlap S is not 1, since they are S^½ ψ (Löwdin, J. Chem. Phys. 18, 365).
"""

from collections.abc import Callable
from typing import Any

from sable_hpc.basis.layout import LargeLayout, Layout, OnBands, resting_layout, working_layouts
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.stored_rows import Share, StoredRows, read_rows, whole


class Orbitals:
    """`rows` (k, band, G) of this rank's blocks, in a `layout` that says which plane waves it has.

    A spinor's components lie one after the other along the last axis, so no inner product need know of them.
    """

    __slots__ = ("__weakref__", "layout", "rows")

    def __init__(self, layout: Layout, rows: Array) -> None:
        self.layout = layout
        self.rows = rows

    @classmethod
    def from_whole(cls, basis: PlaneWaveBasis, coefficients: Array) -> "Orbitals":
        """From all plane waves (k, band, G) of this rank's blocks."""
        layout = resting_layout(basis)
        return cls(layout, layout.enter(coefficients))

    @classmethod
    def from_stored(cls, basis: PlaneWaveBasis, stored: StoredRows) -> "Orbitals":
        """From those of a result, of which each rank takes its own share. Collective."""
        if not basis.settings.has_large_blocks:
            return cls.from_whole(basis, basis.k.share(whole(stored)))
        layout = resting_layout(basis)
        count = stored.shape[1]
        bands = layout.own_bands(count)
        values = read_rows(stored, _own_rows(basis, bands, count))
        own = basis.backend.to_device(values.reshape(len(basis.k), bands.stop - bands.start, basis.size))
        rows = layout.from_own_bands(own, count)
        return cls(layout, layout.narrowed(rows))

    @classmethod
    def to_be_filled(cls, basis: PlaneWaveBasis, count: int) -> "Orbitals":
        """By `put`, for each of the working layouts."""
        layout = resting_layout(basis)
        size = 0 if isinstance(layout, LargeLayout) else basis.size
        return cls(layout, basis.xp.empty((len(basis.k), count, size), dtype=complex))

    @property
    def count(self) -> int:
        """Of bands."""
        return self.rows.shape[1]

    def like(self, rows: Array) -> "Orbitals":
        return Orbitals(self.layout, rows)

    def bands(self, which: slice) -> "Orbitals":
        return self.like(self.rows[:, which])

    def first(self, count: int) -> "Orbitals":
        return self.bands(slice(count))

    def joined(self, other: "Orbitals") -> "Orbitals":
        return self.like(self.layout.xp.concatenate([self.rows, other.rows], axis=1))

    def as_complex(self) -> "Orbitals":
        """For an operator that does not keep real orbitals real."""
        return self.like(self.rows.astype(complex, copy=False))

    def on(self, basis: PlaneWaveBasis) -> "Orbitals":
        """The same coefficients, as another basis of as many blocks shares them. Collective."""
        layout = resting_layout(basis)
        return Orbitals(layout, layout.from_own_bands(self.layout.to_own_bands(self.rows), self.count))

    def __add__(self, other: "Orbitals") -> "Orbitals":
        return self.like(self.rows + other.rows)

    def __sub__(self, other: "Orbitals") -> "Orbitals":
        return self.like(self.rows - other.rows)

    def __mul__(self, factor: Any) -> "Orbitals":
        """By a number, or by one for each orbital, (k, band)."""
        return self.like(self.rows * (factor[:, :, None] if getattr(factor, "ndim", 0) else factor))

    def times_diagonal(self, values: Array) -> "Orbitals":
        """By a function (k, G) of |k + G|."""
        return self.like(self.rows * values[:, None, self.layout.columns])

    def overlap(self, other: "Orbitals") -> Array:
        """⟨other_m|self_n⟩, as (k, n, m)."""
        return self.layout.overlap(self.rows, other.rows)

    def dots(self, other: "Orbitals") -> Array:
        """Re ⟨self_n|other_n⟩, as (k, n)."""
        return self.layout.dots(self.rows, other.rows)

    def combined(self, matrices: Array) -> "Orbitals":
        """Σ_m matrices_nm |self_m⟩, for (k, n, m)."""
        return self.like(self.layout.combine(matrices, self.rows))

    def outside(self, other: "Orbitals") -> "Orbitals":
        """The part that is orthogonal to orthonormal `other`."""
        return self - other.combined(self.overlap(other))

    def rows_in(self, layout: Layout) -> Array:
        """Of the blocks of a working layout."""
        if isinstance(self.layout, LargeLayout):
            return self.rows
        return layout.enter(self.rows[layout.ks])

    def put(self, layout: Layout, rows: Array) -> None:
        if isinstance(self.layout, LargeLayout):
            self.rows = rows
        else:
            self.rows[layout.ks] = layout.leave(rows)

    def by_blocks(self, work: Callable[[Layout, Array], Array], band_bytes: int) -> "Orbitals":
        """As many orbitals, which `work` makes of each batch's rows. It needs `band_bytes` for each row."""
        basis = self.layout.basis
        layouts = working_layouts(basis, band_bytes * self.count)
        if len(layouts) == 1:  # which is the resting one
            return self.like(work(layouts[0], self.rows))
        result = Orbitals.to_be_filled(basis, self.count)
        basis.backend.map(lambda layout: result.put(layout, work(layout, self.rows_in(layout))), layouts)
        return result

    def by_bands(self, work: OnBands) -> "Orbitals":
        """What `work` makes of whole complex orbitals, of which each rank gets some."""
        return self.like(self.layout.by_bands(work, self.as_complex().rows))

    def whole(self) -> Array:
        """All plane waves, on every rank that shares the block."""
        return self.layout.leave(self.rows)

    def stored(self) -> StoredRows:
        """For a result: on the host, and for all k. A large cell's stay shared. Collective."""
        basis = self.layout.basis
        if not basis.settings.has_large_blocks:
            return basis.backend.to_host(basis.k.unfold(self.rows, orbitals=True))
        values = basis.backend.to_host(self.layout.to_own_bands(self.rows))
        if basis.comm.size == 1:
            return values
        rows = _own_rows(basis, self.layout.own_bands(self.count), self.count)
        shape = basis.k.count, self.count, basis.size
        return Share(shape, rows, values.reshape(len(rows), basis.size), basis.comm)


def _own_rows(basis: PlaneWaveBasis, bands: slice, count: int) -> range:
    """Counted through all blocks. A rank has either whole blocks, or some `bands` of one."""
    first = basis.k.mine.start * count + bands.start
    return range(first, first + len(basis.k) * (bands.stop - bands.start))
