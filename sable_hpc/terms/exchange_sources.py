"""The orbitals that make K, passed round the ranks so that none holds more than its own and one other's.

In each turn all ranks work on the same rank's orbitals. In a ring each would work on another's, and wait for
the one whose k-points stand for most of the mesh.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array


@dataclass(frozen=True)
class Parcel:
    """What one rank holds of one spin: some `bands` of some `blocks`, counted through all the ranks."""

    rank: int
    spin: int
    blocks: slice
    bands: slice


class Sources:
    """The first `count` of the orbitals. Collective."""

    def __init__(self, basis: PlaneWaveBasis, orbitals: Orbitals, occupations: Array, count: int) -> None:
        self.basis, k, layout = basis, basis.k, orbitals.layout
        self.occupations = k.gather(occupations)
        self.bands = layout.own_bands(count)
        self.own = layout.to_own_bands(orbitals.rows[:, :count])  # (k, band, G), with all plane waves
        self._by_spin: list[list[Parcel]] = [[] for _ in range(k.spins)]
        for rank, (blocks, bands) in enumerate(basis.comm.gather((k.mine, self.bands))):
            for spin, parcels in enumerate(self._by_spin):
                first, last = max(blocks.start, k.of_spin(spin).start), min(blocks.stop, k.of_spin(spin).stop)
                if first < last and bands.start < bands.stop:
                    parcels.append(Parcel(rank, spin, slice(first, last), bands))

    def place_of(self, parcel: Parcel) -> slice:
        """Among the blocks of the rank that holds it, which must be this one."""
        first = self.basis.k.mine.start
        return slice(parcel.blocks.start - first, parcel.blocks.stop - first)

    def _fetched(self, parcel: Parcel) -> Array:
        backend, comm = self.basis.backend, self.basis.comm
        rows = self.own[self.place_of(parcel) if parcel.rank == comm.rank else slice(0)]
        if comm.size == 1:
            return rows
        rows = comm.concatenate(backend.to_host(rows).reshape(-1, self.basis.size))
        return backend.to_device(rows.reshape(parcel.blocks.stop - parcel.blocks.start, -1, self.basis.size))

    def turns(self) -> Iterator[list[tuple[Parcel, Array]]]:
        """Each has a parcel of each spin with its orbitals, so that no rank waits for the other spin."""
        for parcels in zip_longest(*self._by_spin):
            yield [(parcel, self._fetched(parcel)) for parcel in parcels if parcel is not None]
