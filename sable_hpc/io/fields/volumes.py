"""A field from a cube, XSF or VASP file, in the units that its format or its comments give."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.fields import grids, volumetric
from sable_hpc.io.fields.request import Request
from sable_hpc.io.fields.stated_units import Stated
from sable_hpc.model import units
from sable_hpc.model.atoms import SYMBOLS, Atom, coinciding
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.samples import Samples

_PRINTED = 2e-5  # the error of a fractional position that six decimals in a grid's step explain
_CORES = (0, 2, 10, 12, 18, 28, 36, 46, 54, 60, 68, 78, 86)  # electrons
_SAME_PLACE = 2e-3  # bohr
_PAW = (
    "a VASP density is a PAW pseudo-density with compensation charges, which only VASP's own data sets "
    "give: near the atoms its potential is not VASP's, and only that between them can be compared. "
    "Give the CHGCAR of a simple functional as a baseline"
)


def format_of(name: str) -> str | None:
    if name.endswith((".cube", ".cub", ".xsf")):
        return "xsf" if name.endswith(".xsf") else "cube"
    marked = any(mark in name for mark in ("chgcar", "locpot", "aeccar", "parchg"))
    return (
        "vasp"
        if marked or re.match(r"chg($|[-_.](?!(csv|dat|txt)$))", name) or name.endswith(".vasp")
        else None
    )


def _atoms(volume: volumetric.Volume, cell: Lattice) -> tuple[Atom, ...]:
    """Once each in the cell, and on a special position where they are within the file's rounding of one."""
    if cell.dimension != 3 or not volume.atoms:
        return ()
    symbols, positions = zip(*volume.atoms, strict=True)
    fractions = np.array(positions) @ np.linalg.inv(cell.vectors)
    simple = np.rint(48 * fractions) / 48
    fractions = np.where(np.abs(fractions - simple) < _PRINTED, simple, fractions) % 1
    repeated = {later for _, later in coinciding(fractions, cell, _SAME_PLACE)}
    listed = enumerate(zip(symbols, fractions.tolist(), strict=True))
    return tuple(
        Atom(symbol, tuple(fraction)) for place, (symbol, fraction) in listed if place not in repeated
    )


def _valence_counts(atoms: tuple[Atom, ...]) -> set[int]:
    """The electrons that these neutral atoms can have outside a core of closed shells."""
    counts = {0}
    for element, many in Counter(atom.element for atom in atoms).items():
        number = SYMBOLS.index(element) if element in SYMBOLS else 0
        counts = {count + many * (number - core) for count in counts for core in _CORES if core < number}
    return counts


def _open_density_unit(samples: Samples, electrons: float | None, notes: list[str]) -> str:
    """XSF does not say, so the count of electrons decides: an even one first."""
    counts = {"bohr": samples.integral, "angstrom": samples.integral / units.ANGSTROM**samples.cell.dimension}
    for step in (2, 1):
        whole = {name: electrons or max(step, step * round(count / step)) for name, count in counts.items()}
        if fitting := [name for name, count in counts.items() if abs(count / whole[name] - 1) < 1e-3]:
            break
    if len(fitting) > 1 and samples.atoms:
        fitting = [name for name in fitting if whole[name] in _valence_counts(samples.atoms)] or fitting
    if len(fitting) > 1:
        raise InputError("XSF does not say if a density is per bohr or ångström: set value_unit or electrons")
    unit = fitting[0] if fitting else "bohr"
    notes.append(f"XSF leaves the density's unit open: it was read per {unit} (key value_unit)")
    return unit


def _factor(
    volume: volumetric.Volume, samples: Samples, kind: str, request: Request, notes: list[str]
) -> float:
    stated, is_density = Stated(), request.quantity == "density"
    for line in volume.remarks:
        stated.read(line[:500])
    by_espresso = any("pwscf" in line.lower() for line in volume.remarks)
    silent = request.value_unit is None and not (
        stated.atomic or (stated.per if is_density else stated.energy)
    )
    if (
        kind == "cube"
        and stated.length - {"bohr"}
        and not volume.in_angstrom
        and (request.value_unit is None or not is_density)
    ):
        raise InputError(
            f"its comment speaks of {', '.join(sorted(stated.length))}, but a cube with positive "
            "counts is in bohr: if its lengths are in ångström make the counts negative, and for a density "
            "set value_unit"
        )
    usual = "bohr" if is_density else "ev" if kind == "vasp" else "rydberg" if by_espresso else "hartree"
    if silent and is_density and kind == "xsf" and not by_espresso:
        usual = _open_density_unit(samples, request.electrons, notes)
    elif silent and not is_density and kind != "vasp":
        notes.append(
            f"the potential was read in {usual}{', as pp.x writes it' * by_espresso} (key value_unit)"
        )
    # VASP's densities are counts, whatever the title says.
    return request.factor(Stated() if kind == "vasp" else stated, usual, samples.cell.dimension, notes)


def from_volume(text: str, kind: str, request: Request) -> Samples:
    if request.length_unit is not None or not str(request.column or 1).isdecimal():
        raise InputError("its format fixes the unit of length, and numbers its grids: leave out length_unit")
    which, is_density = None if request.column is None else int(request.column), request.quantity == "density"
    if kind == "vasp":
        volume = volumetric.read_chgcar(text, is_density, which)
    else:
        volume = (volumetric.read_cube if kind == "cube" else volumetric.read_xsf)(text, which)
    if request.cell is not None and request.cell.dimension != volume.values.ndim:
        raise InputError(
            f"its grid has {volume.values.ndim} dimensions, the lattice {request.cell.dimension}"
        )
    endpoint = volume.endpoint if request.endpoint is None else request.endpoint
    samples = grids.even_samples(
        volume.values, volume.steps, volume.origin, request.cell, endpoint, has_counts=True
    )
    is_paw = kind == "vasp" and is_density
    notes = [*samples.notes, *volume.notes, *[_PAW] * is_paw]
    samples = replace(samples, atoms=_atoms(volume, samples.cell), is_paw=is_paw)
    factor = _factor(volume, samples, kind, request, notes)
    spin = None if volume.second is None else factor * volume.second[tuple(map(slice, samples.values.shape))]
    return replace(samples, values=factor * samples.values, notes=tuple(notes), magnetisation=spin)
