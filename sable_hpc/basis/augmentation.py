"""The augmentation charges Q_ij(r) of ultrasoft and PAW data sets, as solvers' vectors.

Q_ij(G) = (4π / Ω) exp(-iG·τ) Σ_LM (-i)^L gaunt_ij^LM Y_LM(Ĝ) ∫ r² Q^L j_L(G r) dr.
A team divides the G, so its ranks must ask together.
"""

from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.basis.atom_blocks import Species, species_of
from sable_hpc.basis.multipoles import Multipole, Multipoles, own_waves, whole_field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.harmonics import real_harmonics
from sable_hpc.runtime.backend import Array


@dataclass(frozen=True)
class Charges:
    """Of one species. The radial functions of its `multipoles` are those of the pairs of projectors."""

    species: Species
    multipoles: Multipoles
    shares: Array  # of each function in each Q_ij, (function, i and j)


def _charges(basis: PlaneWaveBasis, species: Species) -> Charges:
    own = species.pseudopotential
    cell = basis.system.cell
    to_device = basis.backend.to_device
    if own.augmentation is None:
        return Charges(species, Multipoles(basis.backend, basis.xp.zeros((0, 0)), []), basis.xp.zeros((0, 0)))
    m = basis.fields.m[own_waves(basis)]
    squares = np.round(basis.fields.g_squared, 10)
    lengths, shell = np.unique(np.sqrt(squares), return_inverse=True)
    shell = shell[own_waves(basis)]
    directions = m @ cell.reciprocal / np.maximum(lengths[shell], 1e-300)[:, None]
    phases = np.empty((len(species.atoms), len(m)))
    for row, position in zip(phases, basis.system.positions[species.atoms], strict=True):
        row[:] = np.sqrt(2) * np.cos(2 * np.pi * (m @ position + 1 / 8))
    by_harmonic = own.multipoles()
    parts = []
    shares = []
    for total, charges in enumerate(own.augmentation):
        p, q = np.nonzero(np.triu(charges.any(axis=2)))
        if not len(p):
            continue
        some = by_harmonic[total**2 : (total + 1) ** 2]
        both = some[:, p, q] + some[:, q, p] * (p != q)[:, None, None]
        shares.append(both.reshape(-1, species.width**2))
        radial = 4 * np.pi / cell.volume * own.transform(charges[p, q] * own.taper, total, lengths)
        # The sign of the Hartley coefficients of (-i)^L; for an odd L, at -G.
        harmonics = (-1) ** (total // 2) * real_harmonics(total, directions)
        parts.append(Multipole(total, to_device(harmonics), to_device(radial.take(shell, axis=1))))
    return Charges(
        species, Multipoles(basis.backend, to_device(phases), parts), to_device(np.concatenate(shares))
    )


class Augmentation:
    def __init__(self, basis: PlaneWaveBasis, charges: list[Charges]) -> None:
        self.basis = basis
        self.charges = charges

    @classmethod
    def of(cls, basis: PlaneWaveBasis, single: bool = False) -> "Augmentation":
        """One set of tables serves all bases that have the same fields."""

        def make() -> list[Charges]:
            if single:
                return [
                    replace(each, multipoles=each.multipoles.in_single()) for each in cls.of(basis).charges
                ]
            return [_charges(basis, each) for each in species_of(basis.system)]

        own = own_waves(basis)
        return cls(basis, basis.cached(("augmentation", own.start, own.stop, single), make, of_fields=True))

    def density(self, occupancies: list[Array]) -> Array:
        """Σ ρ_ij Q_ij as (c, G), from each species' ρ (c, atom, i, j)."""
        basis = self.basis
        own = own_waves(basis)
        total = basis.xp.zeros((len(occupancies[0]), 2, own.stop - own.start))
        for matrices, each in zip(occupancies, self.charges, strict=True):
            for component in range(len(total) if each.multipoles.parts else 0):
                amounts = matrices[component].reshape(len(each.species.atoms), -1) @ each.shares.T
                each.multipoles.add_to(total[component], amounts)
        return whole_field(total, basis.k.team, basis.backend)

    def integrals(self, potentials: Array) -> list[Array]:
        """∫ v Q_ij of each species as (c, atom, i, j), for potentials (c, G): the adjoint of `density`."""
        basis = self.basis
        found = []
        for each in self.charges:
            atoms = len(each.species.atoms)
            width = each.species.width
            matrices = basis.xp.zeros((len(potentials), atoms, width**2))
            for component in range(len(potentials) if each.multipoles.parts else 0):
                matrices[component] = (
                    each.multipoles.moments(potentials[component], own_waves(basis)) @ each.shares
                )
            matrices = basis.backend.summed_over(basis.k.team, matrices)
            found.append(basis.system.cell.volume * matrices.reshape(len(potentials), atoms, width, width))
        return found
