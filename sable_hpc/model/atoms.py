"""Atoms in the cell."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, choice, finite_array, naming, number
from sable_hpc.model import units
from sable_hpc.model.lattice import Lattice

_PERIODIC_TABLE = """X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge
As Se Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm
Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr"""
SYMBOLS = _PERIODIC_TABLE.split()  # by atomic number
_CLOSEST = 0.1  # bohr; nearer atoms are one atom listed twice


def chemical_symbol(label: str) -> str:
    """The element of a label such as "Fe2" or "si_a"; "X" if it names none."""
    letters = re.sub("[^A-Za-z].*", "", label.strip()).capitalize()
    return next((start for start in (letters[:2], letters[:1]) if start in SYMBOLS), "X")


@dataclass(frozen=True)
class Atom:
    """An `element`, or a label such as "Fe2", at a fractional `position`.

    `moment`, in electrons, only starts a ground state with spin: opposite ones lead to an antiferromagnet.
    Three Cartesian components give it a direction.
    """

    element: str
    position: tuple[float, ...]
    moment: Any = 0.0

    @property
    def moment_vector(self) -> np.ndarray:
        """A number lies along z."""
        return np.array(self.moment if np.ndim(self.moment) else [0, 0, self.moment], dtype=float)


def _moment(given: Any) -> Any:
    if not isinstance(given, list | tuple | np.ndarray):
        return number("moment", given)
    if (vector := finite_array("moment", given)).shape != (3,):
        raise InputError("moment must be a number, or three Cartesian components")
    return tuple(vector.tolist())


def _atom(entry: Any) -> Atom:
    if isinstance(entry, Atom):
        entry = vars(entry)
    elif isinstance(entry, Sequence) and len(entry) == 2:
        entry = {"element": entry[0], "position": entry[1]}
    if not isinstance(entry, Mapping) or not isinstance(entry.get("element"), str) or "position" not in entry:
        raise InputError(f"must give an element and a position, not {entry!r}")
    for key in entry:
        choice("a key", key, ("element", "position", "moment"))
    position = finite_array("position", entry["position"])
    if position.shape != (3,):
        raise InputError("position must be three fractions of the lattice vectors")
    return Atom(entry["element"], tuple(position.tolist()), _moment(entry.get("moment", 0.0)))


def is_ase(atoms: Any) -> bool:
    return hasattr(atoms, "get_scaled_positions")


def ase_lattice(atoms: Any) -> np.ndarray:
    return units.ANGSTROM * np.array(atoms.cell)


def coinciding(positions: np.ndarray, cell: Lattice, distance: float) -> list[tuple[int, int]]:
    """The pairs i < j of fractional positions (n, 3) that are nearer than `distance` in bohr."""
    if len(positions) < 100:
        pairs = np.transpose(np.triu_indices(len(positions), 1))
    else:
        from scipy.spatial import KDTree

        reach = distance * np.linalg.norm(cell.reciprocal, axis=1).max() / (2 * np.pi)
        pairs = KDTree(positions % 1 % 1, boxsize=1).query_pairs(reach, p=np.inf, output_type="ndarray")
    apart = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    near = np.linalg.norm((apart - np.rint(apart)) @ cell.vectors, axis=1) < distance if len(pairs) else []
    return sorted(map(tuple, pairs[near].tolist()))


def as_atoms(entries: Any, cell: Lattice) -> tuple[Atom, ...]:
    """From an `ase.Atoms`, or a list of mappings or of (element, position) pairs."""
    if is_ase(entries):
        positions = units.ANGSTROM * entries.get_positions() @ np.linalg.inv(cell.vectors)
        moments = entries.get_initial_magnetic_moments()
        entries = list(map(Atom, entries.get_chemical_symbols(), positions, moments))
    if not isinstance(entries, Sequence) or isinstance(entries, str):
        raise InputError(f"atoms must be a list or an ase.Atoms, not {entries!r}")
    if entries and cell.dimension != 3:
        raise InputError("atoms need a lattice in three dimensions")
    atoms: list[Atom] = []
    for index, entry in enumerate(entries):
        with naming(f"atoms[{index}]"):
            atoms.append(_atom(entry))
    if twins := coinciding(np.reshape([atom.position for atom in atoms], (-1, 3)), cell, _CLOSEST):
        raise InputError(f"atoms[{twins[0][1]}]: it lies on atoms[{twins[0][0]}], or on its periodic image")
    return tuple(atoms)
