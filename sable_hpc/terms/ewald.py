"""The energy of the ions, as point charges in a uniform background: a constant, by Ewald's sum.

Ewald, Ann. Phys. 369, 253.
"""

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.waves import sphere
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.system import valences
from sable_hpc.terms.term import Electrons, Part, Recipe, Term

_DECAY = 6.0  # both sums end where their terms have fallen to exp(-36)


def ewald_energy(cell: Lattice, positions: np.ndarray, charges: np.ndarray) -> float:
    """Per cell, of `charges` (n,) at fractional `positions` (n, 3)."""
    from scipy.special import erfc

    split = np.sqrt(np.pi) * (len(charges) / cell.volume**2) ** (1 / 6)
    m = sphere(cell, 2 * split * _DECAY)
    m = m[m.any(axis=1)]
    g_squared = ((m @ cell.reciprocal) ** 2).sum(axis=1)
    structure = np.abs(np.exp(2j * np.pi * m @ positions.T) @ charges) ** 2
    smooth = 2 * np.pi / cell.volume * structure @ (np.exp(-g_squared / (4 * split**2)) / g_squared)
    reach = _DECAY / split + np.linalg.norm(cell.vectors, axis=1).sum() / 2
    images, sharp = sphere(Lattice(cell.reciprocal), reach), 0.0
    for position, charge in zip(positions, charges, strict=True):
        apart = positions - position
        distances = np.linalg.norm((images[:, None] + apart - np.rint(apart)) @ cell.vectors, axis=2)
        distances[distances == 0] = np.inf
        sharp += charge * (erfc(split * distances) / distances @ charges).sum() / 2
    own = split / np.sqrt(np.pi) * charges @ charges
    return float(smooth + sharp - own - np.pi * charges.sum() ** 2 / (2 * split**2 * cell.volume))


def ion_energy(basis: PlaneWaveBasis) -> float:
    system = basis.system
    return basis.cached("ions", lambda: ewald_energy(system.cell, system.positions, valences(system)))


class Ewald(Term):
    name = "ions"

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return cls(basis) if basis.system.atoms else None

    def evaluate(self, electrons: Electrons) -> Part:
        return Part(ion_energy(self.basis))
