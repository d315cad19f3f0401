"""The kernel of exchange between two k-points: w(k - q + g), with its singularity and a hybrid's shares.

The singular term is a probe charge's (Paier, Hirschl, Marsman and Kresse, J. Chem. Phys. 122, 234102).
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.waves import sphere
from sable_hpc.errors import InputError
from sable_hpc.model.interaction import Mixture
from sable_hpc.model.lattice import Lattice
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.ewald import ewald_energy

_SPLIT = 3.5  # η times the supercell's inner radius, at which erfc(ηr) has fallen under 1e-6
_DECAYS = 30.0  # lengths 1/ω, after which a Yukawa potential is gone
_REACH = 7.5  # over η, the wave number at which exp(-q² / 4η²) has


def check_mesh(basis: PlaneWaveBasis) -> None:
    """The Coulomb singularity's treatment needs the differences of the k-points to be an even mesh."""
    if not basis.system.interaction.screening and len(basis.mesh.points) != np.prod(basis.n_bvk):
        raise InputError(
            "exchange with the Coulomb interaction needs a mesh that has the crystal's symmetry, and this "
            "shifted one does not: set shift = false"
        )


def _supercell(basis: PlaneWaveBasis) -> Lattice:
    return Lattice(basis.system.lattice * np.array(basis.n_bvk)[:, None])


def probe_charge(basis: PlaneWaveBasis, mixture: Mixture | None = None) -> float:
    """What stands for w(0): the Madelung potential of the supercell, times its volume."""
    check_mesh(basis)
    cell, mixture = _supercell(basis), mixture or Mixture()
    whole = -2 * ewald_energy(cell, np.zeros((1, 3)), np.ones(1)) * cell.volume
    long_range = 0.0
    if (omega := mixture.omega) and mixture.is_yukawa:
        # The short range has no singularity: its transform at 0, less the probe's images.
        distances = np.linalg.norm(sphere(Lattice(cell.reciprocal), _DECAYS / omega) @ cell.vectors, axis=1)
        distances = distances[distances > 0]
        long_range = (
            whole - 4 * np.pi / omega**2 + cell.volume * (np.exp(-omega * distances) / distances).sum()
        )
    elif omega:
        squares = ((sphere(cell, 12 * omega) @ cell.reciprocal) ** 2).sum(axis=1)
        images = (4 * np.pi * np.exp(-squares[squares > 0] / (4 * omega**2)) / squares[squares > 0]).sum()
        long_range = 2 * omega / math.sqrt(math.pi) * cell.volume - images
    shares = mixture.short_range * (whole - long_range) + mixture.long_range * long_range
    return basis.system.strength / (4 * np.pi) * shares


def nearest_aliases(basis: PlaneWaveBasis) -> np.ndarray:
    """For each frequency of the grid, the shortest wave vector that falls on it, as indices (points, 3)."""
    shape, reciprocal = np.array(basis.grid_shape), basis.system.cell.reciprocal
    best = start = np.indices(basis.grid_shape).reshape(3, -1).T - shape // 2
    for step in np.indices((3, 3, 3)).reshape(3, -1).T - 1:
        other = start + step * shape
        shorter = ((other @ reciprocal) ** 2).sum(axis=1) < ((best @ reciprocal) ** 2).sum(axis=1)
        best = np.where(shorter[:, None], other, best)
    return best


class Kernel:
    """For k on the mesh, or a screened interaction."""

    def __init__(self, basis: PlaneWaveBasis, mixture: Mixture) -> None:
        self.basis, self.mixture = basis, mixture
        reciprocal, to_device = basis.system.cell.reciprocal, basis.backend.to_device
        # Pair densities have the fields' components. With atoms they spill a little past them, by k - q.
        g = np.zeros((*basis.grid_shape, len(reciprocal)))
        aliased = basis.settings.cut_follows_k or basis.grid_shape != basis.field_fft.shape
        m = nearest_aliases(basis) if aliased else basis.fields.m
        g[tuple((m % basis.grid_shape).T)] = m @ reciprocal
        g = g.reshape(-1, len(reciprocal))
        self._g = to_device(g.T.copy())
        self._g_squared = to_device((g**2).sum(axis=1))
        self._at_zero = 0.0 if basis.system.interaction.screening else probe_charge(basis, mixture)

    def _values(self, shift: Array, q_squared: Array) -> Array:
        kernel = self.basis.system.interaction(q_squared)
        singular = self._at_zero * (kernel == 0) if self._at_zero else 0.0
        return kernel * self.mixture.share(self.basis.xp, q_squared) + singular

    def __call__(self, k: Array, q: Array) -> Array:
        """w(k - q + g) / Ω, as (k, q, grid), with the factor of the FFT."""
        shift = k[:, None, :] - q
        q_squared = self._g_squared + 2 * shift @ self._g + (shift**2).sum(axis=2)[:, :, None]
        return self._values(shift, q_squared) / (
            self.basis.system.cell.volume * math.prod(self.basis.grid_shape)
        )


class KernelOffTheMesh(Kernel):
    """Coulomb's kernel is singular wherever k nears a point of the mesh. This one is smooth, and equal on it.

    It is the transform of the supercell's periodic interaction, cut off at its Wigner-Seitz cell. Only the
    part erf(ηr) / r reaches that far, and a small grid holds it.
    """

    def __init__(self, basis: PlaneWaveBasis, mixture: Mixture) -> None:
        super().__init__(basis, mixture)
        self._cell = cell = _supercell(basis)
        images = (
            sphere(Lattice(cell.reciprocal), 1.001 * np.linalg.norm(cell.vectors, axis=1).sum())
            @ cell.vectors
        )
        lengths = np.linalg.norm(images, axis=1)
        self._eta = _SPLIT / (lengths[lengths > 0].min() / 2)
        m = sphere(cell, _REACH * self._eta)
        self._shape = tuple(2 * np.abs(m).max(axis=0) + 3)
        squares, spectrum = ((m @ cell.reciprocal) ** 2).sum(axis=1), np.zeros(self._shape)
        smooth = (
            basis.system.interaction(squares)
            * self.mixture.share(np, squares)
            * np.exp(-squares / (4 * self._eta**2))
        )
        smooth[squares == 0] = self._at_zero - self._short_range(np, np.zeros(1))
        spectrum[tuple(m.T)] = smooth
        self._periodic = np.fft.ifftn(spectrum).real.ravel()
        # Each point stands at its nearest images, which share it if there are several.
        points = cell.grid(self._shape).reshape(-1, 3)
        distances = lengths**2 + 2 * points @ images.T
        self._point, image = np.nonzero(distances < distances.min(axis=1, keepdims=True) + 1e-6)
        self._positions = points[self._point] + images[image]
        self._table = lru_cache(maxsize=64)(self._transform)

    def _short_range(self, xp: Any, q_squared: Array) -> Array:
        safe = xp.maximum(q_squared, 1e-14)
        return (
            -self.basis.system.strength
            * self.mixture.share(xp, safe)
            * xp.expm1(-safe / (4 * self._eta**2))
            / safe
        )

    def _transform(self, offset: tuple[float, ...]) -> Array:
        """Of the long-range part, at the supercell's wave vectors plus a fractional `offset`."""
        phases = np.exp(-1j * self._positions @ (offset @ self._cell.reciprocal))
        means = (
            np.bincount(self._point, phases.real) + 1j * np.bincount(self._point, phases.imag)
        ) / np.bincount(self._point)
        return self.basis.backend.to_device(np.fft.fftn((self._periodic * means).reshape(self._shape)).real)

    def _values(self, shift: Array, q_squared: Array) -> Array:
        backend, xp = self.basis.backend, self.basis.xp
        to_steps = backend.to_device(self._cell.vectors.T / (2 * np.pi))
        steps, kernel = backend.to_host(shift @ to_steps), self._short_range(xp, q_squared)
        own = to_steps.T @ self._g
        for place, each in enumerate(steps):
            offset = np.round(each[0] - np.rint(each[0]), 9)
            whole = xp.rint(backend.to_device(each - offset)[:, :, None] + own).astype(int)
            long_range = self._table(tuple(offset))[tuple(whole[:, i] % self._shape[i] for i in range(3))]
            kernel[place] += long_range * (q_squared[place] < (_REACH * self._eta) ** 2)
        return kernel
