"""The flags of `rpa`, which stand for the keys of a case file."""

import argparse
from pathlib import Path
from typing import Any

from sable_hpc.cli.common_flags import add_job, count


def add_rpa(command: Any) -> None:
    command.add_argument(
        "calculation",
        type=Path,
        metavar="CALCULATION",
        help="Take the cell, pseudopotentials, cut-off and mesh from this .save folder or ABINIT density.",
    )
    add_job(command)
    add = command.add_argument_group("the response").add_argument
    add(
        "--response-mesh",
        type=count,
        nargs="+",
        metavar="N",
        help="Set its k-points: one number, or one per direction (default: from the cell and the gap).",
    )
    add(
        "--response-cut",
        type=float,
        metavar="HARTREE",
        help="Keep its plane waves with |q + G|² / 2 up to this (default: two thirds of e_cut).",
    )
    add(
        "--remainder",
        action=argparse.BooleanOptionalAction,
        help="Add the correlation beyond that cut-off, and what RPA misses in the uniform gas, in the "
        "local-density approximation, as RPA+ does (default). Without it, RPA is plain.",
    )
    add("--tolerance", type=float, help="End when a round changes v_xc by less, in hartree (default: 3e-3).")
    add("--max-iterations", type=count, metavar="N", help="Allow this many rounds (default: 30).")
    add = command.add_argument_group("in place of the calculation's own").add_argument
    add("--n-bvk", type=count, nargs="+", metavar="N", help="Set the mesh of the density.")
    add("--e-cut", type=float, metavar="HARTREE", help="Set the cut-off of the orbitals.")
    add(
        "--pseudopotentials",
        nargs="+",
        metavar="PLACE",
        help="Name a folder, a GTH family, or ELEMENT=FILE for each element.",
    )
    command.add_argument("--bands", action="store_true", help="Store the Kohn-Sham bands along a path.")
