"""PAW's one-centre terms: self-consistent in a ground state, and frozen in an inversion."""

import numpy as np

from sable_hpc.basis.atom_blocks import Species
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.errors import InputError
from sable_hpc.model.functionals import Functional
from sable_hpc.model.harmonics import rotation_matrix
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.one_centre import OneCentre, Spheres
from sable_hpc.terms.low_rank import LowRank
from sable_hpc.terms.term import Electrons, Part, Recipe, Term


def _symmetrised(basis: PlaneWaveBasis, species: Species, matrices: np.ndarray) -> np.ndarray:
    """The irreducible k-points give ρ_ij (spin, atom, i, j) only after an average over the space group."""
    from scipy.linalg import block_diag

    lattice, positions = basis.system.lattice, basis.system.positions[species.atoms]
    total = np.zeros_like(matrices)
    for rotation, translation in zip(basis.group.rotations, basis.group.translations, strict=True):
        apart = (positions @ rotation.T + translation)[:, None] - positions
        images = np.abs(apart - np.rint(apart)).sum(axis=2).argmin(axis=1)
        cartesian = lattice.T @ rotation @ np.linalg.inv(lattice.T)
        turn = block_diag(
            *(rotation_matrix(each, cartesian) for each in species.pseudopotential.angular_momenta)
        )
        total[:, images] += turn @ matrices @ turn.T
    return total / len(basis.group)


def occupancies_of(basis: PlaneWaveBasis, electrons: Electrons) -> np.ndarray:
    """ρ_ij as (spin, atom, i, j), on the host. Collective."""
    projectors, k, f = Projectors.of(basis), basis.k, electrons.occupations
    weights = ((k.spin == basis.xp.arange(k.spins)[:, None]) * k.capacity)[:, :, None] * f
    found = projectors.occupancies(projectors.projections(electrons.orbitals.first(f.shape[1])), weights)
    whole = _empty(projectors)
    for each, matrices in zip(projectors.species, found, strict=True):
        own = basis.backend.to_host(k.sum(matrices))
        whole[:, each.atoms, : each.width, : each.width] = _symmetrised(basis, each, own) if each.width else 0
    return whole


def _empty(projectors: Projectors) -> np.ndarray:
    widest = max(each.width for each in projectors.species)
    return np.zeros((projectors.basis.k.spins, len(projectors.basis.system.atoms), widest, widest))


def _of_free_atoms(projectors: Projectors) -> np.ndarray:
    whole, system = _empty(projectors), projectors.basis.system
    for each in projectors.species:
        own = each.pseudopotential
        if own.partial_waves is not None:
            matrix = own.between_rows(np.diag(own.partial_waves.occupations / (2 * own.angular_momenta + 1)))
            moments = np.array([system.atoms[place].moment for place in each.atoms]) / own.valence
            shares = np.array([1 + moments, 1 - moments]) / 2 if len(whole) == 2 else np.ones((1, 1))
            whole[:, each.atoms, : each.width, : each.width] = shares[:, :, None, None] * matrix
    return whole


def _one_centre_terms(
    basis: PlaneWaveBasis, functional: Functional, occupancies: np.ndarray
) -> tuple[float, np.ndarray]:
    """The energy, and D in the shape of the occupancies. The ranks divide the atoms."""
    energy, derivative = 0.0, np.zeros_like(occupancies)
    for each in Projectors.of(basis).species:
        if each.pseudopotential.partial_waves is not None:
            sphere, own = OneCentre(each.pseudopotential, functional), slice(each.width)
            for atom in each.atoms[basis.comm.rank :: basis.comm.size]:
                part, derivative[:, atom, own, own] = sphere.at(occupancies[:, atom, own, own])
                energy += part
    return float(basis.comm.sum(np.array(energy))), basis.comm.sum(derivative)


def _operator(basis: PlaneWaveBasis, derivative: np.ndarray) -> LowRank:
    projectors = Projectors.of(basis)
    blocks = [derivative[:, each.atoms, : each.width, : each.width] for each in projectors.species]
    return LowRank(basis, projectors, projectors.blocks(list(map(basis.backend.to_device, blocks))))


def check_spheres(spheres: Spheres | None) -> Spheres:
    if spheres is None:
        raise InputError(
            "PAW data sets need a functional and the occupancies of their spheres, which a density alone "
            "lacks: invert the .save folder, or the Kohn-Sham ground state itself"
        )
    return spheres


class SelfConsistentSpheres(Term):
    name = "one_centre"
    needs_orbitals = True

    def __init__(self, basis: PlaneWaveBasis, functional: Functional) -> None:
        super().__init__(basis)
        self.functional = functional
        start = _of_free_atoms(Projectors.of(basis))
        self.operator = _operator(basis, _one_centre_terms(basis, functional, start)[1])

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return cls(basis, recipe.functional) if basis.system.has_paw and recipe.functional else None

    def evaluate(self, electrons: Electrons) -> Part:
        energy, derivative = _one_centre_terms(
            self.basis, self.functional, occupancies_of(self.basis, electrons)
        )
        return Part(energy, operator=_operator(self.basis, derivative))


class FrozenSpheres(Term):
    """The energy to first order about `basis.spheres`, so that its operator is a constant."""

    name = "one_centre"
    needs_orbitals = is_fixed = True

    def __init__(self, basis: PlaneWaveBasis) -> None:
        super().__init__(basis)
        spheres = check_spheres(basis.spheres)
        self._occupancies = spheres.occupancies
        self._energy, self._derivative = basis.cached(
            spheres,
            lambda: _one_centre_terms(basis, functional_named(spheres.functional), spheres.occupancies),
            of_fields=True,
        )
        self.operator = _operator(basis, self._derivative)

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return (
            basis.cached(cls.name, lambda: cls(basis))
            if basis.system.has_paw and not recipe.functional
            else None
        )

    def evaluate(self, electrons: Electrons) -> Part:
        moved = occupancies_of(self.basis, electrons) - self._occupancies
        return Part(self._energy + float((self._derivative * moved).sum()), operator=self.operator)
