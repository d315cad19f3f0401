"""Exchange by FFT of pair densities, in any dimension. Memory grows with plane waves × bands."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.grid import Transform, transform
from sable_hpc.basis.mesh import keys
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model.lattice import Lattice
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.ewald import ewald_energy
from sable_hpc.terms.term import Action


@dataclass(frozen=True)
class _Images:
    """The k-points that one operation makes of stored ones: u'(x) = u(R x + t), or its conjugate."""

    stored: Array  # (n,) indices
    q: Array  # (n, d), Cartesian
    weights: Array  # (n,)
    fft: Transform
    phases: Array | float = 1.0
    mirrored: bool = False

    def values(self, orbitals: Array) -> Array:
        values = self.fft.to_grid(orbitals * self.phases)
        return values.conj() if self.mirrored else values


def _whole_mesh(basis: PlaneWaveBasis) -> list[_Images]:
    to_device, points, reciprocal = basis.backend.to_device, basis.k_fractional, basis.system.cell.reciprocal
    if not basis.system.atoms:
        parts = np.arange(len(points)), basis.k_points, basis.k_weights
        return [_Images(to_device(parts[0]), to_device(parts[1]), to_device(parts[2]), basis.orbital_fft)]
    missing, images = dict(zip(keys(basis.mesh.points).tolist(), basis.mesh.weights, strict=True)), []
    for sign in (1, -1):
        for rotation, translation in basis.group.cosets:
            moved = sign * points @ rotation
            weights = np.array([missing.pop(key, 0.0) for key in keys(moved).tolist()])
            if (new := np.flatnonzero(weights)).size:
                fft = transform(basis.backend, basis.m @ rotation, basis.grid_shape)
                phases = to_device(np.exp(2j * np.pi * basis.m @ translation))
                q, shares = to_device(moved[new] @ reciprocal), to_device(weights[new])
                images.append(_Images(to_device(new), q, shares, fft, phases, sign < 0))
    return images


def check_mesh(basis: PlaneWaveBasis) -> None:
    """The Coulomb singularity's treatment needs the differences of the k-points to be an even mesh."""
    if not basis.system.interaction.screening and len(basis.mesh.points) != np.prod(basis.n_bvk):
        raise InputError(
            "exchange with the Coulomb interaction needs a mesh that has the crystal's symmetry, and this "
            "shifted one does not: set shift = false"
        )


def probe_charge(basis: PlaneWaveBasis) -> float:
    """What stands for w(0): the Madelung potential of the Born-von Karman zone, times its volume."""
    check_mesh(basis)
    zone = Lattice(basis.system.lattice * np.array(basis.n_bvk)[:, None])
    madelung = -2 * ewald_energy(zone, np.zeros((1, 3)), np.ones(1))
    return basis.system.strength / (4 * np.pi) * madelung * zone.volume


class PairExchange:
    """K of orbitals on the mesh of `basis`, at the k-points of `target`."""

    def __init__(self, basis: PlaneWaveBasis, target: PlaneWaveBasis) -> None:
        self.basis, self.target = basis, target
        reciprocal, to_device = basis.system.cell.reciprocal, basis.backend.to_device
        # Pair densities have the fields' components. With atoms they spill a little past them, by k - q.
        g = np.zeros((*basis.grid_shape, len(reciprocal)))
        aliased = basis.system.atoms or basis.grid_shape != basis.field_fft.shape
        m = nearest_aliases(basis) if aliased else basis.fields.m
        g[tuple((m % basis.grid_shape).T)] = m @ reciprocal
        g = g.reshape(-1, len(reciprocal))
        self._g, self._g_squared = to_device(g.T.copy()), to_device((g**2).sum(axis=1))
        self._k, self._images = to_device(target.k.fractional @ reciprocal), _whole_mesh(basis)
        self._at_zero = 0.0 if basis.system.interaction.screening else probe_charge(basis)

    def kernel(self, k: Array, q: Array) -> Array:
        """w(k - q + g) / Ω, as (k, q, grid), with the factor of the FFT."""
        basis, shift = self.basis, k[:, None, :] - q
        q_squared = self._g_squared + 2 * shift @ self._g + (shift**2).sum(axis=2)[:, :, None]
        kernel = basis.system.interaction(q_squared)
        if self._at_zero:
            kernel += self._at_zero * (kernel == 0)
        return kernel / (basis.system.cell.volume * basis.orbital_fft.points)

    def build(self, orbitals: Array, occupations: Array, spin: int) -> Action:
        """K of one spin, on the target's local blocks of that spin."""
        basis, backend, fft = self.basis, self.basis.backend, self.target.orbital_fft
        own = slice(spin * len(basis.k_fractional), (spin + 1) * len(basis.k_fractional))
        occupations = basis.k.unfold(occupations)[own]
        sources = int(((occupations != 0) * basis.xp.arange(1, occupations.shape[1] + 1)).max())
        orbitals = basis.k.unfold(orbitals[:, :sources], orbitals=True)[own]
        k = self._k[self.target.k.mine_of_spin(spin)]

        def add(total: Array, values: Array, ks: slice, images: _Images, qs: slice) -> None:
            kernel = (self.kernel(k[ks], images.q[qs]) * images.weights[qs, None])[:, :, None, :]
            stored = images.stored[qs]
            for band in range(sources):
                source = images.values(orbitals[stored, band])[:, None, :]
                conjugate, weighted = source.conj(), source * occupations[stored, band][:, None, None]
                for bands in backend.blocks(total.shape[1], 16 * kernel.size, shared=False):
                    potentials = fft.convolve(values[:, :, bands] * conjugate, kernel)
                    potentials *= weighted
                    total[:, bands] += potentials[:, 0] if len(source) == 1 else potentials.sum(axis=1)

        def apply(targets: Array) -> Array:
            item = 16 * targets.shape[1] * fft.points

            def block(ks: slice) -> Array:
                values = fft.to_grid(targets[ks])[:, None]
                total = basis.xp.zeros_like(values[:, 0])
                for images in self._images:
                    for qs in backend.blocks(len(images.q), item * len(values), shared=False):
                        add(total, values, ks, images, qs)
                return fft.from_grid(total)

            return backend.join(block, backend.blocks(len(targets), item * len(basis.mesh.points)))

        return apply


def nearest_aliases(basis: PlaneWaveBasis) -> np.ndarray:
    """For each frequency of the grid, the shortest wave vector that falls on it, as indices (points, 3)."""
    shape, reciprocal = np.array(basis.grid_shape), basis.system.cell.reciprocal
    best = start = np.indices(basis.grid_shape).reshape(3, -1).T - shape // 2
    for step in np.indices((3, 3, 3)).reshape(3, -1).T - 1:
        other = start + step * shape
        shorter = ((other @ reciprocal) ** 2).sum(axis=1) < ((best @ reciprocal) ** 2).sum(axis=1)
        best = np.where(shorter[:, None], other, best)
    return best
