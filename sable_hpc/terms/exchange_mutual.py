"""Exchange among the occupied orbitals themselves, at half the cost: each pair's potential serves both.

It takes one pair of k-points at a time, so it pays on large grids, and knows no symmetry but time reversal.
"""

import numpy as np

from sable_hpc.basis.mesh import keys
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import KEPT_GRID_BYTES
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.exchange_pairs import PairExchange

_JOBS_EACH = 4  # pairs of k-points, which are enough to even out the work


def pays(basis: PlaneWaveBasis, bands: int) -> bool:
    backend, one_k = basis.backend, 16 * bands * basis.orbital_fft.points
    fits = one_k * basis.k.count // basis.k.spins * 2 <= KEPT_GRID_BYTES
    # The two ways use different collectives, so the rank with the most memory decides for all.
    large = 4 * one_k > basis.comm.max(backend.block_bytes)
    return len(basis.group.point_group) == 1 and fits and large and not basis.system.has_spinors


def _has_mirror_image(basis: PlaneWaveBasis, solved: np.ndarray) -> np.ndarray:
    """Whether each of the points that are solved for stands for another, at -k."""
    if basis.settings.cut_follows_k:
        points = basis.k.whole[solved]
        return (keys(points) != keys(-points)) & ~np.isin(keys(-points), keys(points))
    return solved != (solved if basis.k.partners is None else basis.k.partners[solved])


def mutual_exchange(pairs: PairExchange, orbitals: Array, occupations: Array, spin: int) -> Array:
    """K of one spin on its own orbitals, for this rank's blocks. The ranks divide the pairs."""
    basis, bands = pairs.basis, occupations.shape[1]
    backend, k, fft, own = basis.backend, basis.k, basis.orbital_fft, basis.k.of_spin(spin)
    solved = k.solved[k.of_spin(0)]
    mirrored, momenta = _has_mirror_image(basis, solved), backend.to_device(basis.k_points[solved])
    shares = backend.to_device(k.multiplicity[own] / len(k.points) / (1 + mirrored))
    filled, rows = k.gather(occupations)[own] * shares[:, None], k.gather(orbitals[:, :bands])[own]
    values = backend.map(lambda i: fft.to_grid(rows[i]), range(len(solved)))
    jobs = [
        (i, j, sign)
        for sign in (1, -1)
        for i, j in zip(*np.tril_indices(len(solved)), strict=True)
        if sign > 0 or mirrored[i] or mirrored[j]
    ]
    workers = basis.comm.size * int(basis.comm.max(backend.threads))
    pieces = 1 if len(jobs) >= _JOBS_EACH * workers else workers  # of each pair's bands
    own_jobs = [(*job, piece) for job in jobs for piece in range(pieces)][basis.comm.rank :: basis.comm.size]

    def share(thread: int) -> Array:
        total = basis.xp.zeros((len(solved), bands, fft.points), dtype=complex)
        for i, j, sign, piece in own_jobs[thread :: backend.threads]:
            kernel = pairs.kernel(momenta[i : i + 1], sign * momenta[j : j + 1])[0, 0]
            factors = values[j].conj() if sign > 0 else values[j]
            onto_i = (values[j] if sign > 0 else values[j].conj()) * filled[j][:, None]
            for n in range(bands):
                onto_j = values[i][n].conj() * filled[i, n]
                # By n + m, since whole rows of a triangle would give the pieces unequal work.
                for m in range((piece - n) % pieces, n + 1 if i == j else bands, pieces):
                    potential = fft.convolve(values[i][n] * factors[m], kernel)
                    if sign > 0 or mirrored[j]:
                        total[i, n] += potential * onto_i[m]
                    if (sign > 0 or mirrored[i]) and (i, n) != (j, m):
                        potential *= onto_j
                        total[j, m] += potential.conj() if sign > 0 else potential
        return basis.xp.stack([fft.from_grid(total[i]) for i in range(len(solved))])

    local = k.mine_of_spin(spin)
    first = max(k.mine.start - own.start, 0)
    return k.sum_of_shares(backend.total(share, range(backend.threads)))[
        first : first + local.stop - local.start
    ]
