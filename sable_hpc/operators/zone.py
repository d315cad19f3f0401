"""The Born-von Karman zone as one molecule, on the host.

Its orbitals are cos q·r + sin q·r for every q = k + G of the basis. They are real and span the same space
as the plane waves. On a grid that separates all q - q', sums over the points are exact integrals.
"""

import math

import numpy as np

from sable_hpc.basis.field import FieldSpace
from sable_hpc.basis.grid import smallest_grid
from sable_hpc.basis.layout import EVERY
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SIGNS
from sable_hpc.basis.waves import differences
from sable_hpc.errors import InputError
from sable_hpc.model.lattice import Lattice
from sable_hpc.operators.model import Model
from sable_hpc.runtime.comm import Communicator
from sable_hpc.terms.exchange_kernel import probe_charge
from sable_hpc.terms.term import Operator


def _half_steps(basis: PlaneWaveBasis, points: np.ndarray) -> np.ndarray:
    """k + G as whole numbers of half steps of the mesh, (k, G, d)."""
    return np.rint(2 * np.array(basis.n_bvk) * (points[:, None] + basis.m)).astype(int)


def _cas(angles: np.ndarray) -> np.ndarray:
    return np.cos(angles) + np.sin(angles)


class ZoneWaves:
    """Which plane waves the zone has, and how many electrons. This allocates no matrix."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, self.cells = basis, math.prod(basis.n_bvk)
        if len(basis.mesh.points) != self.cells:
            raise InputError(
                "this mesh, with its images by symmetry, is no single supercell: set shift = false"
            )
        self._whole = whole = basis.on(Communicator()).at(basis.mesh.points)
        steps = _half_steps(whole, basis.mesh.points)
        inside = np.ones(steps.shape[:2], bool) if whole.mask is None else basis.backend.to_host(whole.mask)
        self.steps = np.unique(steps[inside[: self.cells]], axis=0)
        if not np.array_equal(self.steps, -self.steps[::-1]):
            raise InputError(
                "the plane waves on the Brillouin zone's edge have no mirror images, so no orbital is real: "
                "make n_bvk odd, or shift it where it is even"
            )
        up, down = (self.cells * count for count in (basis.system.bands_filled * 2)[:2])
        if abs(up - round(up)) + abs(down - round(down)) > 1e-9:
            raise InputError(
                f"the supercell would hold {up:g} electrons of spin up and {down:g} of spin down: change "
                "electrons, unpaired or n_bvk to make both whole"
            )
        self.size, self.electrons = len(self.steps), (round(up), round(down))
        self.transfers = differences((self.steps - self.steps[0]) // 2)  # q - q', in steps of the mesh
        self.shape = smallest_grid(self.transfers)


class Zone(ZoneWaves):
    """Matrices are between the real orbitals, and energies are of the whole zone."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        super().__init__(basis)
        system, shape, counts = basis.system, self.shape, np.array(basis.n_bvk)
        self.cell = Lattice(system.lattice * counts[:, None])
        self._places = FieldSpace(self.cell, self.steps, system.gamma).index
        points = np.indices(shape).reshape(len(shape), -1).T
        angles = 2 * np.pi * (points / shape).T
        self.values = _cas(self.steps @ angles / 2) / math.sqrt(len(points))  # (orbital, point)
        held = FieldSpace(self.cell, self.transfers, system.gamma)
        # From a solver's vector to the grid, (G, point).
        self.waves = _cas(-basis.fields.m * counts @ angles)
        self.waves *= held.index(basis.fields.m * counts)[:, None] >= 0
        spectrum = np.zeros(shape)
        spectrum[tuple((self.transfers % shape).T)] = system.interaction(held.g_squared) / self.cell.volume
        pair = np.fft.ifftn(spectrum, norm="forward").real
        self.kernel = np.stack([pair[tuple(((points - point) % shape).T)] for point in points])
        # As in Hartree-Fock, each electron meets its own Coulomb images: a constant.
        images = 0.0 if system.interaction.screening else probe_charge(basis) / self.cell.volume
        self.self_energy = -sum(self.electrons) * images / 2
        fixed = Model.independent(self._whole).terms
        self.fixed = {
            term.name: self._of_blocks(term.operator) for term in fixed if term.operator is not None
        }

    def _of_blocks(self, term: Operator) -> np.ndarray:
        whole, matrix = self._whole, np.zeros((self.size, self.size), dtype=complex)
        blocks = whole.backend.to_host(term.matrices(whole.xp.arange(whole.size), EVERY))
        for places, block in zip(self._places(_half_steps(whole, whole.k_fractional)), blocks, strict=False):
            inside = places >= 0
            matrix[np.ix_(places[inside], places[inside])] = block[np.ix_(inside, inside)]
        return _in_real_orbitals(matrix)

    def local(self, potential: np.ndarray) -> np.ndarray:
        """A solver's vector as the matrices of spin up and down."""
        on_grid = self._signs(len(potential)) @ potential.reshape(-1, len(self.waves)) @ self.waves
        return (self.values * on_grid[:, None]) @ self.values.T

    def one_body(self, potential: np.ndarray) -> np.ndarray:
        """With the kinetic energy and the projectors."""
        return self.local(potential) + sum(self.fixed.values())

    def _signs(self, length: int) -> np.ndarray:
        return SIGNS[:, : length // len(self.waves)]

    def charges(self, matrices: np.ndarray) -> np.ndarray:
        """The electrons at each point, (spin, point), of density matrices (spin, orbital, orbital)."""
        return ((matrices @ self.values) * self.values).sum(axis=1)

    def density(self, matrices: np.ndarray, components: int) -> np.ndarray:
        """A solver's vector: the mean over the cells."""
        by_spin = self.charges(matrices) @ self.waves.T / self.cell.volume
        return (self._signs(components * len(self.waves)).T @ by_spin).ravel()

    def aperiodicity(self, matrices: np.ndarray) -> float:
        """The part of the spin densities that differs from cell to cell, relative and in L²."""
        charges = self.charges(matrices)
        periodic = charges @ self.waves.T @ self.waves / charges.shape[1]
        return float(np.linalg.norm(charges - periodic) / np.linalg.norm(charges))

    def hartree(self, matrices: np.ndarray) -> np.ndarray:
        return (self.values * (self.kernel @ self.charges(matrices).sum(axis=0))) @ self.values.T

    def exchange(self, matrices: np.ndarray) -> np.ndarray:
        """K of each spin."""
        values = self.values
        return np.stack([values @ ((values.T @ each @ values) * self.kernel) @ values.T for each in matrices])

    def integrals(self, orbitals: np.ndarray) -> np.ndarray:
        """(pq|rs) of orbitals given as columns, with p ≥ q and r ≥ s packed as PySCF has them."""
        values, (rows, columns) = orbitals.T @ self.values, np.tril_indices(self.size)
        pairs = values[rows] * values[columns]
        return pairs @ self.kernel @ pairs.T

    def density_matrices(
        self, orbitals: np.ndarray, occupations: np.ndarray, basis: PlaneWaveBasis
    ) -> np.ndarray:
        """Of orbitals (block, band, G) at k-points that time reversal completes to the whole mesh."""
        matrices = np.zeros((basis.k.spins, self.size, self.size), dtype=complex)
        for block, places in enumerate(self._places(_half_steps(basis, basis.k.whole))):
            inside, own = places[places >= 0], orbitals[block][:, places >= 0]
            matrix, spin = (own.T * occupations[block]) @ own.conj(), block // len(basis.k_fractional)
            matrices[spin][np.ix_(-1 - inside, -1 - inside)] = matrix.conj()
            matrices[spin][np.ix_(inside, inside)] = matrix
        return np.stack([_in_real_orbitals(matrices[0]), _in_real_orbitals(matrices[-1])])

    def natural_orbitals(self, matrices: np.ndarray, fock: np.ndarray, count: int) -> list[np.ndarray]:
        """The `count` fullest of each of the basis's blocks, their occupations, and their means of `fock`."""
        basis, found = self.basis, []
        for block, places in enumerate(self._places(_half_steps(basis, basis.k.whole))):
            spin, inside = block // len(basis.k_fractional), places[places >= 0]
            matrix, operator = (
                _in_plane_waves(each[spin])[np.ix_(inside, inside)] for each in (matrices, fock)
            )
            occupations, vectors = (part[..., ::-1][..., :count] for part in np.linalg.eigh(matrix))
            orbitals = np.zeros((count, basis.size), dtype=complex)
            orbitals[:, places >= 0] = vectors.T
            found.append((orbitals, occupations, (vectors.conj() * (operator @ vectors)).real.sum(axis=0)))
        return [np.array(part) for part in zip(*found, strict=True)]


def _in_real_orbitals(matrix: np.ndarray) -> np.ndarray:
    return matrix.real - matrix.imag[:, ::-1]


def _in_plane_waves(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix[::-1, ::-1] + 1j * (matrix[::-1] - matrix[:, ::-1])) / 2
