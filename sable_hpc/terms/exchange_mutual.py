"""Exchange among the occupied orbitals themselves, at half the cost: each pair's potential serves both.

It takes one pair of orbitals at a time, so it pays on large grids, and knows no symmetry but time reversal.
"""

from collections import defaultdict
from functools import lru_cache, partial, reduce
from operator import add, iadd
from typing import TypeAlias

import numpy as np

from sable_hpc.basis.mesh import keys
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import KEPT_GRID_BYTES
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.comm import shares
from sable_hpc.terms.exchange_pairs import PairExchange
from sable_hpc.terms.exchange_sources import Parcel, Sources

# With a visitor's block (sign 1) or its mirror image (-1): by sign, and then by each of this rank's blocks.
Kernels: TypeAlias = dict[int, dict[int, Array]]


def pays(basis: PlaneWaveBasis, bands: int) -> bool:
    backend, one_k = basis.backend, 16 * bands * basis.orbital_fft.points
    fits = 2 * one_k * basis.k.count / basis.comm.size <= KEPT_GRID_BYTES
    # The two ways use different collectives, so the rank with the most memory decides for all.
    large = 4 * one_k > basis.comm.max(backend.block_bytes)
    return len(basis.group.point_group) == 1 and fits and large and not basis.system.has_spinors


def _has_mirror_image(basis: PlaneWaveBasis, solved: np.ndarray) -> np.ndarray:
    """Whether each of the points that are solved for stands for another, at -k."""
    if basis.settings.cut_follows_k:
        points = basis.k.whole[solved]
        return (keys(points) != keys(-points)) & ~np.isin(keys(-points), keys(points))
    return solved != (solved if basis.k.partners is None else basis.k.partners[solved])


def _takes(own: int, other: int) -> bool:
    """Whether a pair falls to the holder of its first orbital. A chequerboard halves every turn's pairs."""
    return own == other or (own > other) == ((own + other) % 2 == 0)


class MutualExchange:
    """Each rank keeps its own orbitals on the grid, and the others' visit it one by one."""

    def __init__(self, pairs: PairExchange, sources: Sources) -> None:
        self._pairs, self._sources = pairs, sources
        self.basis = basis = pairs.basis
        backend, k = basis.backend, basis.k
        solved = k.solved[k.of_spin(0)]
        self._mirrored = np.tile(_has_mirror_image(basis, solved), k.spins)
        self._momenta = backend.to_device(np.tile(basis.k_points[solved], (k.spins, 1)))
        weights = k.multiplicity / len(k.points) / (1 + self._mirrored)
        self._filled = sources.occupations * backend.to_device(weights[:, None])
        self._values = backend.map(lambda i: basis.orbital_fft.to_grid(sources.own[i]), range(len(k)))
        shape = *sources.own.shape[:2], basis.orbital_fft.points
        self._totals = [basis.xp.zeros(shape, dtype=complex) for _ in range(backend.threads)]
        self._at_minus_g = backend.to_device(
            np.ravel_multi_index(tuple(-np.indices(basis.grid_shape)), basis.grid_shape, mode="wrap").ravel()
        )

    def _kernels(self, spin: int, j: int) -> Kernels:
        k, momenta, found = self.basis.k, self._momenta, defaultdict[int, dict[int, Array]](dict)
        for i in range(k.mine.start, k.mine.stop)[k.mine_of_spin(spin)]:
            # The later block comes first, whoever holds it: an aliased kernel is not quite even.
            later, earlier = (momenta[each : each + 1] for each in (max(i, j), min(i, j)))
            kernel = self._pairs.kernel(later, earlier)[0, 0]
            found[1][i] = kernel if i >= j else kernel[self._at_minus_g]
            if self._mirrored[i] or self._mirrored[j]:
                found[-1][i] = self._pairs.kernel(later, -earlier)[0, 0]
        return found

    def _meet(self, total: Array, kernels: Kernels, j: int, m: int, visitor: Array) -> Array | None:
        """Add orbital m of block j to K on this rank's orbitals, and return what those add to K on it."""
        basis, bands, count = self.basis, self._sources.bands, self._filled.shape[1]
        factors, gains = {1: visitor.conj(), -1: visitor}, []
        for sign, by_block in kernels.items():
            weighted, gained = factors[-sign] * self._filled[j, m], None
            for i, kernel in by_block.items():
                block = i - basis.k.mine.start
                for place, n in enumerate(range(bands.start, bands.stop)):
                    if not _takes(i * count + n, j * count + m):
                        continue
                    own = self._values[block][place]
                    potential = basis.orbital_fft.convolve(own * factors[sign], kernel)
                    if sign > 0 or self._mirrored[j]:
                        total[block, place] += potential * weighted
                    if (sign > 0 or self._mirrored[i]) and (i, n) != (j, m):
                        potential *= own.conj()
                        potential *= self._filled[i, n]
                        gained = potential if gained is None else iadd(gained, potential)
            if gained is not None:
                gains.append(gained.conj() if sign > 0 else gained)
        return reduce(iadd, gains) if gains else None

    def _answer(self, parcel: Parcel, rows: Array) -> Array:
        """This rank's part of K on a parcel's orbitals; but what it adds to its own stays on the grid."""
        backend, fft, answer = self.basis.backend, self.basis.orbital_fft, self.basis.xp.zeros_like(rows)
        is_met = len(self._values[self.basis.k.mine_of_spin(parcel.spin)]) and self._sources.own.size
        visitors = list(np.ndindex(rows.shape[:2])) if is_met else []
        is_own = parcel.rank == self.basis.comm.rank

        def share(thread: int) -> None:
            kernels, total = lru_cache(maxsize=1)(partial(self._kernels, parcel.spin)), self._totals[thread]
            for block, band in visitors[shares(len(visitors), backend.threads)[thread]]:
                j, m = parcel.blocks.start + block, parcel.bands.start + band
                own = j - self.basis.k.mine.start
                visitor = self._values[own][band] if is_own else fft.to_grid(rows[block, band])
                if (gain := self._meet(total, kernels(j), j, m, visitor)) is None:
                    continue
                if is_own:
                    total[own, band] += gain
                else:
                    answer[block, band] = fft.from_grid(gain)

        backend.map(share, range(backend.threads))
        return answer

    def on_sources(self) -> Array:
        """K on the orbitals that this rank holds of them, (k, band, G). Collective."""
        basis, sources = self.basis, self._sources
        result = basis.xp.zeros_like(sources.own)
        for turn in sources.turns():
            for parcel, answer in [(parcel, self._answer(parcel, rows)) for parcel, rows in turn]:
                answer = basis.k.sum_of_shares(answer)
                if parcel.rank == basis.comm.rank:
                    result[sources.place_of(parcel)] = answer
        for block in range(len(result)):
            result[block] += basis.orbital_fft.from_grid(reduce(add, (each[block] for each in self._totals)))
        return result
