"""The flags of `invert`, which stand for the keys of a case file."""

import argparse
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from sable_hpc.cli.common_flags import add_job, count
from sable_hpc.options import (
    SWEPT,
    BasisOptions,
    DensityOptions,
    FileOptions,
    InversionOptions,
    Options,
    SystemOptions,
)


def _leaves(annotation: Any) -> list[Any]:
    """The types, the containers and the words that an annotation allows."""
    parts = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return [get_origin(annotation) or annotation, *(leaf for part in parts for leaf in _leaves(part))]


def add_options(add: Any, table: type[Options], but: str = "") -> None:
    """A flag for each key, with its own text as the help."""
    for name, key in table.model_fields.items():
        leaves, flag = _leaves(key.annotation), f"--{name.replace('_', '-')}"
        words = [each for each in leaves if isinstance(each, str)]
        if bool in leaves:
            form: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        elif float in leaves:
            form = {"type": str if words else float}
        else:
            form = {"type": count if int in leaves and str not in leaves else str, "choices": words or None}
        if list in leaves or (table is InversionOptions and name in SWEPT):
            form["nargs"] = "+"
        if name != but:
            add(flag, help=key.description, **form)


def _add_system(command: Any) -> None:
    """The flags that are written out here have a form of their own, as they stand for tables or lists."""
    add = command.add_argument_group("the system, in hartree and bohr").add_argument
    add_options(add, SystemOptions)
    text = "Give the lattice vectors as 1, 4 or 9 numbers, row by row (default: the file's)."
    add("--lattice", type=float, nargs="+", metavar="A", help=text)
    text = "Take the atoms' pseudopotentials from a folder, a GTH family, or ELEMENT=FILE pairs."
    add("--pseudopotentials", nargs="+", metavar="FOLDER", help=text)
    text = "Add an atom at a fractional position, if the file has none."
    add("--atom", nargs=4, action="append", metavar=("ELEMENT", "A", "B", "C"), help=text)
    text = "Add a nucleus of charge Z at the position X."
    add("--nucleus", type=float, nargs="+", action="append", default=[], metavar="Z X", help=text)
    add("--potential", type=Path, metavar="FILE", help="Read the external potential from this file.")
    add("--potential-column", metavar="COLUMN", help="Name the potential's column or dataset.")
    add("--potential-unit", choices=("hartree", "rydberg", "ev"), help="Give the unit of its values.")
    add_options(add, BasisOptions)
    text = "Shift the k-points by half a step, in every direction or in those marked 1."
    add("--shift", type=int, nargs="*", choices=(0, 1), help=text)


def _add_file(command: Any) -> None:
    add = command.add_argument_group("the file").add_argument
    add_options(add, FileOptions)
    add("--error-column", metavar="COLUMN", help="Choose the column of the density's error bars.")
    add_options(add, DensityOptions, but="paw_spheres")
    add("--vmc", type=Path, metavar="FILE", help="Extrapolate a DMC density with this VMC one.")
    text = "Cancel the error of the code's basis and mesh with its density of a simple functional."
    add("--baseline", type=Path, nargs="+", metavar="FILE", help=text)
    text = "Name the functional that made the baseline, such as lda or hartree-fock."
    add("--baseline-functional", metavar="NAME", help=text)
    text = str(DensityOptions.model_fields["paw_spheres"].description)
    add("--paw-spheres", nargs="*", metavar="ELEMENT=RADIUS", help=text)


def _add_inversion(command: Any) -> None:
    add = command.add_argument_group("the inversion").add_argument
    add_options(add, InversionOptions, but="gamma")  # --gamma is the system's, which is its default
    add("--bands", action="store_true", help="Store the bands along a path, which plot otherwise computes.")
    add("--homo", type=float, help="Shift the potential so that the highest occupied level has this energy.")
    text = "Shift the potential so that v_xc is zero at this point."
    add("--zero-at", type=float, nargs="+", metavar="X", help=text)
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
