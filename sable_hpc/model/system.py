"""What is to be solved: cell, atoms, electrons, interaction and external potential."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, integer, naming, number
from sable_hpc.model.atoms import as_atoms, ase_lattice, is_ase
from sable_hpc.model.interaction import Interaction
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.potentials import FunctionOfPosition, Potential, Series, tabulated
from sable_hpc.model.pseudopotential import Pseudopotential

Term = Potential | Series | Callable[..., Any]


def _whole_if_near(value: float) -> Any:
    return round(value) if abs(value - round(value)) < 1e-9 else value


def structure_factor(positions: np.ndarray, factors: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Σ_atoms factor exp(-2πi m·position). The phase is a product over the axes, so a box of m is cheap."""
    reach = np.abs(m).max(axis=0, initial=0)
    first, second, third = (
        np.exp(-2j * np.pi * np.outer(np.arange(-most, most + 1), along))
        for most, along in zip(reach, positions.T, strict=True)
    )
    box = np.stack([(second * plane) @ third.T for plane in first * factors])
    return box[tuple((m + reach).T)]


def valences(system: "System") -> np.ndarray:
    """Of each atom."""
    return np.array([system.pseudopotentials[atom.element].valence for atom in system.atoms])


class System:
    """A periodic system of electrons, in hartree and bohr.

    Args:
        lattice: A length, or one row per lattice vector, (d, d). An `ase.Atoms` brings its own.
        electrons: Per cell. With atoms it defaults to the sum of their valences.
        potential: One term or a list of them. A function of position is a term, and so is a `Field`.
        gamma: Screens the norms, and the Yukawa interaction w(q) = strength / (gamma² + q²).
        strength: By default 1, 2π or 4π in 1, 2 or 3 dimensions.
        periodic: One flag, or one per direction. A direction that is not periodic is a box.
        atoms: An `ase.Atoms`, or a list such as [{"element": "Si", "position": [0, 0, 0]}], with
            fractional positions. An optional "moment" starts a ground state with spin.
        pseudopotentials: A UPF, psp8, HGH or GTH file for each element, a folder of them, or the name of a
            GTH family such as "gth-pbe".
        interaction: "coulomb", the default with atoms, or "yukawa".
        unpaired: Electrons of spin up less those of spin down. Given, even as 0, the spins are free
            to differ, and each keeps its own count.
        spin_orbit: Whether orbitals are spinors, with the pseudopotentials' spin-orbit coupling.
        non_collinear: Whether they are spinors with a magnetisation, whose direction is free. That is so by
            default if an atom's "moment" has three components, or has any with `spin_orbit`.
    """

    def __init__(
        self,
        *,
        lattice: Any = None,
        electrons: float | None = None,
        potential: Term | Sequence[Term] | None = None,
        gamma: float = 1.0,
        strength: float | None = None,
        periodic: bool | Sequence[bool] = True,
        atoms: Any = (),
        pseudopotentials: Any = None,
        interaction: str | None = None,
        unpaired: float | None = None,
        spin_orbit: bool = False,
        non_collinear: bool | None = None,
    ) -> None:
        if lattice is None and not is_ase(atoms):
            raise InputError("lattice is missing")
        self.cell = Lattice.of(ase_lattice(atoms) if lattice is None else lattice)
        self.atoms = as_atoms(atoms, self.cell)
        elements = list(dict.fromkeys(atom.element for atom in self.atoms))
        if bool(elements) != bool(pseudopotentials):
            raise InputError("atoms and pseudopotentials must be given together")
        found = self._look_up(pseudopotentials, elements) if elements else {}
        self.spin_orbit = bool(spin_orbit)
        self.pseudopotentials = {element: each.suited(self.spin_orbit) for element, each in found.items()}
        self.non_collinear = self._has_directions() if non_collinear is None else bool(non_collinear)
        self._check_spinors(unpaired)
        self.electrons = self._count(electrons)
        self.unpaired = None if unpaired is None else _whole_if_near(number("unpaired", unpaired))
        if abs(self.unpaired or 0) > self.electrons:
            raise InputError(f"unpaired = {unpaired:g} is more than the {self.electrons:g} electrons")
        number("gamma", gamma, above=0)
        self.gamma = number("gamma", gamma, least=1e-8)
        kind = interaction or ("coulomb" if self.atoms else "yukawa")
        self.interaction = Interaction.named(kind, strength, self.gamma, self.dimension)
        self.strength = self.interaction.strength
        self.periodic = self._periodic_directions(periodic)
        terms = [] if potential is None else potential if isinstance(potential, Sequence) else [potential]
        self.potential = tuple(self._checked(term, index) for index, term in enumerate(terms))

    @property
    def lattice(self) -> np.ndarray:
        """The lattice vectors as rows, (d, d), in bohr."""
        return self.cell.vectors

    @property
    def dimension(self) -> int:
        """1, 2 or 3."""
        return self.cell.dimension

    @property
    def positions(self) -> np.ndarray:
        """Of the atoms, (atom, 3), as fractions of the lattice vectors."""
        return np.reshape([atom.position for atom in self.atoms], (-1, 3))

    @property
    def has_spinors(self) -> bool:
        """Whether each orbital has two components, and holds one electron."""
        return self.spin_orbit or self.non_collinear

    @property
    def bands_filled(self) -> tuple[float, ...]:
        """How many bands the electrons fill: one number, or with `unpaired` up and down."""
        if self.has_spinors:
            return (self.electrons,)
        if self.unpaired is None:
            return (_whole_if_near(self.electrons / 2),)
        return tuple(_whole_if_near((self.electrons + sign * self.unpaired) / 2) for sign in (1, -1))

    def with_unpaired(self, unpaired: float, moments: Sequence[float] | None = None) -> "System":
        other = copy(self)
        if moments is not None:
            other.atoms = tuple(
                replace(atom, moment=each) for atom, each in zip(self.atoms, moments, strict=True)
            )
        other.unpaired = _whole_if_near(unpaired)
        return other

    def part(self, members: Sequence[int], electrons: float, unpaired: float | None) -> "System":
        """A fragment in the same cell: these atoms alone, or for a model these terms of its potential."""
        other = copy(self)
        other.atoms = tuple(self.atoms[each] for each in members if self.atoms)
        other.potential = tuple(self.potential[each] for each in members if not self.atoms)
        other.pseudopotentials = {atom.element: self.pseudopotentials[atom.element] for atom in other.atoms}
        other.electrons = _whole_if_near(electrons)
        other.unpaired = None if unpaired is None else _whole_if_near(unpaired)
        return other

    @property
    def is_augmented(self) -> bool:
        """Whether any of its pseudopotentials is ultrasoft or PAW."""
        return any(each.augmentation is not None for each in self.pseudopotentials.values())

    @property
    def has_paw(self) -> bool:
        """Whether any is a PAW data set."""
        return any(each.partial_waves is not None for each in self.pseudopotentials.values())

    def atomic_sum(
        self,
        transform: Callable[[Pseudopotential, np.ndarray], np.ndarray],
        m: np.ndarray,
        factors: Any = 1.0,
    ) -> np.ndarray:
        """Coefficients at m (n, 3) of a radial function about each atom, times that atom's factor."""
        total = np.zeros(len(m), dtype=complex)
        lengths, shell = np.unique(np.linalg.norm(m @ self.cell.reciprocal, axis=1), return_inverse=True)
        factors = np.broadcast_to(factors, len(self.atoms))
        for name, each in self.pseudopotentials.items():
            own = [atom.element == name for atom in self.atoms]
            total += transform(each, lengths)[shell] * structure_factor(self.positions[own], factors[own], m)
        return total / self.cell.volume

    def _look_up(self, given: Mapping[str, Any], elements: list[str]) -> dict[str, Pseudopotential]:
        """This layer reads no files: the public `System` turns their names into pseudopotentials."""
        return {element: given[element] for element in elements}

    def _has_directions(self) -> bool:
        return any(np.ndim(atom.moment) or (self.spin_orbit and atom.moment) for atom in self.atoms)

    def _check_spinors(self, unpaired: float | None) -> None:
        if not self.has_spinors:
            if self._has_directions():
                raise InputError("a moment with a direction needs non_collinear")
            return
        if not self.atoms:
            raise InputError("spin_orbit and non_collinear need atoms")
        if unpaired is not None:
            raise InputError(
                "spinors keep no count of each spin: leave out unpaired, and give the atoms moments"
            )
        if self.has_paw:
            raise InputError(
                "PAW data sets cannot be used with spinors: take norm-conserving or ultrasoft ones"
            )
        if self.spin_orbit and all(each.total_momenta is None for each in self.pseudopotentials.values()):
            raise InputError("spin_orbit needs fully relativistic pseudopotentials, and none of these is")

    def _count(self, electrons: float | None) -> Any:
        if not self.atoms:
            if electrons is None:
                raise InputError("electrons is missing")
            return integer("electrons", electrons, least=1)
        valence = float(valences(self).sum())
        return _whole_if_near(number("electrons", valence if electrons is None else electrons, above=0))

    def _checked(self, term: Term, index: int) -> Potential:
        if isinstance(term, Series):
            with naming(f"potential[{index}]"):
                return tabulated(term, self.cell)
        if not isinstance(term, Potential):
            if not callable(term):
                raise InputError(f"potential[{index}] must be a potential or a function, not {term!r}")
            return FunctionOfPosition(term)
        with naming(f"potential[{index}]"):
            term.coefficients(self, np.zeros((1, self.dimension), dtype=int))
        return term

    def _periodic_directions(self, periodic: bool | Sequence[bool]) -> tuple[bool, ...]:
        flags = np.array([periodic] * self.dimension if np.ndim(periodic) == 0 else periodic)
        if flags.dtype != bool or flags.shape != (self.dimension,):
            raise InputError(f"periodic must be true or false for each of {self.dimension} direction(s)")
        unit = self.lattice / np.linalg.norm(self.lattice, axis=1, keepdims=True)
        if (np.abs(unit[flags] @ unit[~flags].T) > 1e-6).any():
            raise InputError("periodic: a finite direction must be at right angles to the periodic ones")
        return tuple(bool(flag) for flag in flags)

    def __repr__(self) -> str:
        atoms = f", atoms={' '.join(atom.element for atom in self.atoms)}" * bool(self.atoms)
        spin = f", unpaired={self.unpaired or 0:g}" * (self.unpaired is not None)
        spin += ", spin_orbit=True" * self.spin_orbit + ", non_collinear=True" * self.non_collinear
        electrons = f"electrons={self.electrons}{spin}"
        return f"System(lattice={self.lattice.tolist()}{atoms}, {electrons}, gamma={self.gamma:g})"
