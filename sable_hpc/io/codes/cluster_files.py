"""An embedding potential as Molpro and OpenMolcas read it, a plain matrix, and a cluster's atoms as XYZ."""

import re
from collections.abc import Sequence
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.errors import InputError, naming
from sable_hpc.io.outputs import Kind, starting_with
from sable_hpc.io.text import parse_number, read_text
from sable_hpc.model import units
from sable_hpc.model.atoms import chemical_symbol

_MOLPRO_HEADER = "BEGIN_DATA,\n# MATRIX V_EMB              EMB    SYMMETRY=1\n"
_MATRIX_HEADER = "# sable_hpc, between atomic orbitals in PySCF's order and in hartree: "
_XYZ_TITLE = "sable_hpc cluster, in angstrom"
# The m of Molpro's spherical functions, in its order. Its p functions are x, y and z, as PySCF's are.
_MOLPRO_ORDER = {
    2: (0, -2, 1, 2, -1),
    3: (1, -1, 0, 3, -2, -3, 2),
    4: (0, -2, 1, 4, -1, 2, -4, 3, -3),
    5: (1, -1, 2, 3, -4, -3, 4, -5, 0, 5, -2),
}
# Radial and angular points of each atom. A diffuse orbital spans many of the potential's waves.
_GRID = 150, 1202

MOLPRO = Kind("a matrix for Molpro", (".molpro",), starting_with(re.escape(_MOLPRO_HEADER.encode())))
MOLCAS = Kind(
    "a grid for OpenMolcas", (".molcas",), starting_with(rb"\d+\n(( [ -]\d\.\d{12}e[+-]\d+){5}\n){9}")
)
MATRIX = Kind("a matrix", (".txt",), starting_with(re.escape(_MATRIX_HEADER.encode())))
XYZ = Kind("a cluster", (".xyz",), starting_with(rb"\d+\n" + _XYZ_TITLE.encode()))


def _rows(table: np.ndarray) -> str:
    np.savetxt(text := StringIO(), table, fmt=" % .12e", delimiter="")
    return text.getvalue()


def matrix_text(matrix: np.ndarray, name: str) -> str:
    return f"{_MATRIX_HEADER}{name}\n{_rows(matrix)}"


def molpro_text(matrix: np.ndarray, mol: Any) -> str:
    """For `matrop`, in a calculation without symmetry whose basis has the contractions of `mol`."""
    if mol.cart:
        raise InputError("the file for Molpro is of spherical functions: build the molecule with cart=False")
    order, starts = [], mol.ao_loc_nr()
    for shell in sorted(range(mol.nbas), key=lambda each: (mol.bas_atom(each), mol.bas_angular(each))):
        if (degree := mol.bas_angular(shell)) > max(_MOLPRO_ORDER):
            raise InputError("the file for Molpro can have functions up to h")
        within = np.add(_MOLPRO_ORDER[degree], degree) if degree > 1 else np.arange(2 * degree + 1)
        for first in range(starts[shell], starts[shell + 1], 2 * degree + 1):
            order += (first + within).tolist()
    lines = (
        "".join(f"{each:20.12f}," for each in row[first : first + 5]) + "\n"
        for row in matrix[np.ix_(order, order)]
        for first in range(0, len(row), 5)
    )
    return _MOLPRO_HEADER + "".join(lines) + "END_DATA,\n"


def molcas_text(potential: Field, mol: Any) -> str:
    """Rows of x, y, z in bohr, a weight and the value, on Becke's grid about the molecule's atoms."""
    from pyscf.dft.gen_grid import Grids

    grid = Grids(mol).set(atom_grid=_GRID, alignment=0, verbose=0).build(sort_grids=False)
    kept = np.abs(grid.weights) > 1e-16
    points = grid.coords[kept]
    return f"{len(points)}\n" + _rows(np.column_stack([points, grid.weights[kept], potential(points)]))


def xyz_text(atoms: Sequence[tuple[str, Any]]) -> str:
    lines = (
        f"{symbol:2}" + "".join(f" {x / units.ANGSTROM:15.9f}" for x in place) for symbol, place in atoms
    )
    return "\n".join([str(len(atoms)), _XYZ_TITLE, *lines]) + "\n"


def read_xyz(path: Path) -> list[tuple[str, tuple[float, ...]]]:
    """In bohr."""
    lines, atoms = read_text(path).splitlines(), []
    with naming(str(path)):
        count = parse_number(lines[0].strip()) if lines else None
        if count is None or count not in range(1, len(lines) - 1):
            raise InputError("an XYZ file has the number of atoms, a title, and then a line for each atom")
        for number, line in enumerate(lines[2 : 2 + int(count)], 3):
            label, *words = line.split() or [""]
            place = [
                x * units.ANGSTROM for x in map(parse_number, words[:3]) if x is not None and abs(x) < 1e6
            ]
            if len(place) != 3 or chemical_symbol(label) == "X":
                raise InputError(f"line {number} must have an element, and x, y and z in ångström")
            atoms.append((chemical_symbol(label), tuple(place)))
    return atoms
