"""The augmentation charges Q_ij(r) of ultrasoft and PAW data sets, as solvers' vectors.

Q_ij(G) = (4π / Ω) exp(-iG·τ) Σ_LM (-i)^L gaunt_ij^LM Y_LM(Ĝ) ∫ r² Q^L j_L(G r) dr.
The factors are held apart, since their products would take many times the memory of the orbitals.
"""

import itertools
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from sable_hpc.basis.atom_blocks import Species, species_of
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.harmonics import real_harmonics
from sable_hpc.runtime.backend import Array


@dataclass(frozen=True)
class _Multipole:
    """One L of one species."""

    harmonics: Array  # (M, G), with the sign of the Hartley coefficients of (-i)^L
    radial: Array  # (pair of projectors, G)
    shares: Array  # (i and j, M and pair)
    waves: Array  # (atom, G): cos G·τ ∓ sin G·τ, for even and odd L


def _moments(first: Array, second: Array, third: Array) -> Array:
    """Σ_G first_aG second_bG third_cG, as (a, b, c)."""
    if len(first) > len(third):
        return _moments(third, second, first).transpose(2, 1, 0)
    products = (first[:, None] * second).reshape(-1, second.shape[1])
    return (products @ third.T).reshape(len(first), len(second), len(third))


def _expanded(moments: Array, first: Array, second: Array, third: Array) -> Array:
    """Σ_abc moments_abc first_aG second_bG third_cG, as (G,)."""
    if len(first) > len(third):
        return _expanded(moments.transpose(2, 1, 0), third, second, first)
    shapes = (moments.reshape(-1, len(third)) @ third).reshape(len(first), *second.shape)
    shapes *= first[:, None]
    return (shapes.sum(axis=0) * second).sum(axis=0)


class Augmentation:
    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, self.species = basis, list(species_of(basis.system))
        self._multipoles = [self._of_species(each) for each in self.species]

    @classmethod
    def of(cls, basis: PlaneWaveBasis) -> "Augmentation":
        """One serves all bases that have the same fields."""
        return basis.cached("augmentation", lambda: cls(basis), of_fields=True)

    def _of_species(self, species: Species) -> list[_Multipole]:
        own, system, to_device = species.pseudopotential, self.basis.system, self.basis.backend.to_device
        if own.augmentation is None:
            return []
        space = self.basis.fields
        lengths, shell = np.unique(np.sqrt(np.round(space.g_squared, 10)), return_inverse=True)
        directions = space.m @ system.cell.reciprocal / np.maximum(lengths[shell], 1e-300)[:, None]
        angles = 2 * np.pi * system.positions[species.atoms] @ space.m.T
        waves = to_device(np.cos(angles) - np.sin(angles))
        mirrored = to_device(np.cos(angles) + np.sin(angles))
        shares, found = own.multipoles(), []
        for total, charges in enumerate(own.augmentation):
            p, q = np.nonzero(np.triu(charges.any(axis=2)))
            some = shares[total**2 : (total + 1) ** 2]
            both = some[:, p, q] + some[:, q, p] * (p != q)[:, None, None]
            radial = (
                4
                * np.pi
                / system.cell.volume
                * own.transform(charges[p, q] * own.taper, total, lengths)[:, shell]
            )
            harmonics = (1, -1, -1, 1)[total % 4] * real_harmonics(total, directions)
            if len(p):
                shares_by_row = both.reshape(-1, species.width**2).T
                own_waves = mirrored if total % 2 else waves
                found.append(
                    _Multipole(to_device(harmonics), to_device(radial), to_device(shares_by_row), own_waves)
                )
        return found

    def _blocks(self, multipole: _Multipole) -> list[slice]:
        """Of the G. The harmonics are multiplied out with the atoms or the pairs, whichever are fewer."""
        rows = len(multipole.harmonics) * min(len(multipole.waves), len(multipole.radial))
        return self.basis.backend.blocks(len(self.basis.fields.m), 8 * rows, shared=False)

    def density(self, occupancies: list[Array]) -> Array:
        """Σ ρ_ij Q_ij as (c, G), from each species' ρ (c, atom, i, j)."""
        components = len(occupancies[0])
        total = self.basis.xp.zeros((components, len(self.basis.fields.m)))
        for matrices, multipoles in zip(occupancies, self._multipoles, strict=True):
            for each, component in itertools.product(multipoles, range(components)):
                moments = matrices[component].reshape(len(each.waves), -1) @ each.shares
                moments = moments.reshape(len(each.waves), len(each.harmonics), -1)
                for some in self._blocks(each):
                    factors = each.waves[:, some], each.harmonics[:, some], each.radial[:, some]
                    total[component, some] += _expanded(moments, *factors)
        return total

    def integrals(self, potentials: Array) -> list[Array]:
        """∫ v Q_ij of each species as (c, atom, i, j), for potentials (c, G): the adjoint of `density`."""
        components, found = len(potentials), []
        for species, multipoles in zip(self.species, self._multipoles, strict=True):
            matrices = self.basis.xp.zeros((components, len(species.atoms), species.width**2))
            for each, component in itertools.product(multipoles, range(components)):
                seen = potentials[component] * each.harmonics
                parts = (
                    _moments(each.waves[:, some], seen[:, some], each.radial[:, some])
                    for some in self._blocks(each)
                )
                matrices[component] += reduce(add, parts).reshape(len(each.waves), -1) @ each.shares.T
            shape = components, len(species.atoms), species.width, species.width
            found.append(self.basis.system.cell.volume * matrices.reshape(shape))
        return found
