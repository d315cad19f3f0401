"""The flags of `invert`, which stand for the keys of a case file."""

import argparse
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from sable_hpc.cli.common_flags import add_job, count
from sable_hpc.options import SWEPT, DensityOptions, InversionOptions, Table


def _electrons(text: str) -> float:
    """A whole count stays an integer, as in a case file. A charged cell's need not be whole."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, not {text!r}") from None


def _leaves(annotation: Any) -> list[Any]:
    """The types and the words that an annotation allows."""
    parts = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return [leaf for part in parts for leaf in _leaves(part)] if parts else [annotation]


def _add_options(add: Any, table: type[Table], but: str) -> None:
    """A flag for each key, with its own text as the help."""
    for name, key in table.model_fields.items():
        leaves, flag = _leaves(key.annotation), f"--{name.replace('_', '-')}"
        words, is_swept = [each for each in leaves if isinstance(each, str)], name in SWEPT
        if bool in leaves:
            form: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        elif float in leaves:
            form = {"type": str if words else float}
        else:
            form = {"type": count if int in leaves else str, "choices": words or None}
        if name != but:
            add(flag, help=key.description, **form, **({"nargs": "+"} if is_swept else {}))


def _add_system(command: Any) -> None:
    add = command.add_argument_group("the system, in hartree and bohr").add_argument
    add(
        "--electrons",
        type=_electrons,
        help="Set the number of electrons per cell (default: the density's integral).",
    )
    add(
        "--lattice",
        type=float,
        nargs="+",
        metavar="A",
        help="Give the lattice vectors as 1, 4 or 9 numbers, row by row (default: the file's).",
    )
    add("--unpaired", type=float, help="Set the number of electrons of spin up less those of spin down.")
    add(
        "--spin-orbit",
        action="store_const",
        const=True,
        help="Use spinors with spin-orbit coupling, for a density on a grid.",
    )
    add(
        "--pseudopotentials",
        nargs="+",
        metavar="FOLDER",
        help="Take the atoms' pseudopotentials from a folder, a GTH family, or ELEMENT=FILE pairs.",
    )
    add(
        "--atom",
        nargs=4,
        action="append",
        metavar=("ELEMENT", "A", "B", "C"),
        help="Add an atom at a fractional position, if the file has none.",
    )
    add(
        "--interaction",
        choices=("coulomb", "yukawa"),
        help="Choose the electrons' interaction (default: coulomb with atoms, and else yukawa).",
    )
    add("--gamma", type=float, help="Set the screening of the norm and of a Yukawa interaction (default: 1).")
    add(
        "--strength",
        type=float,
        help="Set the interaction's strength (default: 1, 2 pi or 4 pi in 1, 2 or 3 dimensions).",
    )
    add(
        "--nucleus",
        type=float,
        nargs="+",
        action="append",
        default=[],
        metavar="Z X",
        help="Add a nucleus of charge Z at the position X.",
    )
    add("--potential", type=Path, metavar="FILE", help="Read the external potential from this file.")
    add("--potential-column", metavar="COLUMN", help="Name the potential's column or dataset.")
    add(
        "--potential-unit",
        choices=("hartree", "rydberg", "ev"),
        help="Give the unit of the potential's values.",
    )
    add(
        "--n-bvk",
        type=int,
        nargs="+",
        metavar="N",
        help="Set the number of k-points in each direction (default: 1).",
    )
    add(
        "--g-cut",
        type=float,
        help="Set the cut-off in units of the first reciprocal vector (default: from the grid).",
    )
    add("--e-cut", type=float, help="Set the cut-off in hartree instead.")
    add("--density-cut", type=float, help="With atoms, set the density's cut-off (default: 4 times --e-cut).")
    add(
        "--shift",
        type=int,
        nargs="*",
        choices=(0, 1),
        help="Shift the k-points by half a step, in every direction or in those marked 1.",
    )
    add(
        "--symmetry",
        action=argparse.BooleanOptionalAction,
        help="Use the space group of the atoms, or do not.",
    )


def _add_file(command: Any) -> None:
    add = command.add_argument_group("the file").add_argument
    add(
        "--column",
        nargs="+",
        help="Choose the density's column by name, or by number from 1. Give two for up and down.",
    )
    add("--error-column", metavar="COLUMN", help="Choose the column of the density's error bars.")
    add("--coordinates", nargs="+", metavar="COLUMN", help="Choose the columns of the coordinates.")
    add("--dataset", nargs="+", help="Name the density's array in an .npz or HDF5 file.")
    add("--length-unit", choices=("bohr", "angstrom", "nm", "pm"), help="Give the unit of the coordinates.")
    add(
        "--value-unit",
        choices=("bohr", "angstrom", "nm", "pm"),
        help="Give the unit of length in the density's values, as in electrons per cubic bohr.",
    )
    add(
        "--endpoint",
        action=argparse.BooleanOptionalAction,
        help="Say whether the last point of the grid repeats the first.",
    )
    _add_options(add, DensityOptions, but="paw_spheres")
    add("--vmc", type=Path, metavar="FILE", help="Extrapolate a DMC density with this VMC one.")
    add(
        "--baseline",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="Cancel the error of the code's basis and mesh with its density of a simple functional.",
    )
    add(
        "--baseline-functional",
        metavar="NAME",
        help="Name the functional that made the baseline, such as lda or hartree-fock.",
    )
    add(
        "--paw-spheres",
        nargs="*",
        metavar="ELEMENT=RADIUS",
        help="Treat the density and its baseline as PAW or ultrasoft grids, as two CHGCARs are by default. "
        "Radii that you leave out are found.",
    )


def _add_inversion(command: Any) -> None:
    add = command.add_argument_group("the inversion").add_argument
    _add_options(add, InversionOptions, but="gamma")  # --gamma is the system's, which is its default
    add("--bands", action="store_true", help="Store the bands along a path, which plot otherwise computes.")
    add("--homo", type=float, help="Shift the potential so that the highest occupied level has this energy.")
    add(
        "--zero-at",
        type=float,
        nargs="+",
        metavar="X",
        help="Shift the potential so that v_xc is zero at this point.",
    )
    add("--split-xc", action="store_true", help="Solve Hartree-Fock too, and split v_xc into v_x and v_c.")


def add_invert(command: Any) -> None:
    command.add_argument(
        "density",
        type=Path,
        help="This is a .save folder of pw.x, a density of ABINIT, CASTEP, CASINO or QMCPACK, "
        "or a grid or a table.",
    )
    command.add_argument(
        "down",
        type=Path,
        nargs="?",
        help="This is the density of spin down, if the first is that of spin up; or the magnetisation, if "
        "the first is the total.",
    )
    add_job(command)
    _add_case(command)


def add_batch(command: Any) -> None:
    command.add_argument(
        "inputs",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="Each is a case file, or any density that invert takes.",
    )
    add_job(command, of_a_set=True)
    _add_case(command)


def _add_case(command: Any) -> None:
    _add_system(command)
    _add_file(command)
    _add_inversion(command)


def case_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that stand for a case's keys, and are not at their defaults."""
    _add_case(parser := argparse.ArgumentParser())
    defaults = vars(parser.parse_args([]))
    return {name: getattr(arguments, name) for name in defaults if getattr(arguments, name) != defaults[name]}
