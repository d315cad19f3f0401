"""The flags of the commands that read results."""

from argparse import Action, ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sable_hpc.cli.common_flags import add_force, add_output, count


class _OneOrEach(Action):
    """One number stands for all directions."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else tuple(values))


def _add_mesh(command: ArgumentParser, text: str) -> None:
    command.add_argument("--mesh", type=count, nargs="+", action=_OneOrEach, metavar="N", help=text)


def _add_unit(command: ArgumentParser) -> None:
    command.add_argument(
        "--unit",
        type=str.lower,
        choices=("ev", "hartree"),
        help="Draw all energies in this unit (default: a solid's levels in eV, and the rest in hartree).",
    )


def _add_style(command: ArgumentParser) -> None:
    command.add_argument("--pdf", action="store_true", help="Write each figure as PDF too.")
    _add_unit(command)


def _add_analyses(command: Callable[[str, str, str], ArgumentParser]) -> None:
    levels = command("levels", "levels", "Print band widths and effective masses, with their errors.")
    dos = command("dos", "levels", "Compute the density of states, with its errors.")
    fourier = command("fourier", "levels", "Print Fourier components of v_xc, and χ₀, with their errors.")
    kernel = command("kernel", "levels", "Print the static xc kernel of a perturbed gas or solid.")
    for reader in (levels, dos, fourier, kernel):
        reader.add_argument("results", type=Path, nargs="+" if reader is kernel else None, metavar="OUT.h5")
        reader.add_argument(
            "--run", type=int, metavar="I", help="Choose the inversion by its index (default: the last)."
        )
        reader.add_argument(
            "--json", action="store_true", help="Print JSON, in hartree and bohr, and nothing else."
        )
    add = levels.add_argument
    add(
        "--bands",
        type=count,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="Give the width of these bands, from 1.",
    )
    add(
        "--k",
        type=float,
        nargs="+",
        help="Take the masses at this fractional k-point, and not at the band edges.",
    )
    add("--band", type=count, metavar="N", help="Name the band there, from 1.")
    add(
        "--direction",
        type=float,
        nargs="+",
        action="extend",
        metavar="X",
        help="Take them along this Cartesian vector. It may repeat.",
    )
    _add_mesh(dos, "Set the k-points (default: 0.07/bohr apart).")
    dos.add_argument(
        "--broadening", type=float, metavar="HARTREE", help="Use Gaussians of this width, and not tetrahedra."
    )
    dos.add_argument("--empty", type=count, metavar="N", help="Add this many empty bands.")
    add_output(
        dos,
        "FOLDER",
        "Write the figure here as PNG, its numbers as CSV, and its caption as text.",
        required=False,
    )
    _add_style(dos)
    add_force(dos)
    for reader in (fourier, kernel):
        reader.add_argument(
            "--wave",
            type=int,
            nargs="+",
            action="extend",
            metavar="M",
            help="Take the wave vector of these Miller indices. It may repeat.",
        )
    fourier.add_argument(
        "--chi0", action="store_true", help="Add the Kohn-Sham response χ₀(G, G) at each wave vector."
    )
    kernel.add_argument(
        "--unperturbed",
        type=Path,
        metavar="OUT.h5",
        help="Give the unperturbed inversion, which a solid needs.",
    )


def add_reports(command: Callable[[str, str, str], ArgumentParser]) -> None:
    """`command` makes a command from its name, its handler's module and its help."""
    show = command("show", "reports", "Print the results as a table or as JSON.")
    export = command("export", "reports", "Write one inversion's fields on a grid, or its orbitals for pw.x.")
    plot = command("plot", "reports", "Draw the figures that suit the results.")
    score = command("score", "reports", "Compare several functionals with an inversion, in one table.")
    for reader in (show, export, plot, score):
        reader.add_argument(
            "results",
            type=Path,
            metavar="OUT.h5",
            help=None if reader is plot else "This is a result file, or the folder of a batch.",
        )
    for reader in (export, plot):
        reader.add_argument(
            "--compare",
            nargs="+",
            default=[],
            metavar="FUNCTIONAL",
            help="Compare v_xc with that of these functionals, such as lda or pbe.",
        )
        cuts = reader.add_mutually_exclusive_group()
        cuts.add_argument(
            "--line", type=float, nargs="+", metavar="X", help="Take the line between two fractional points."
        )
        cuts.add_argument(
            "--average", choices=("a", "b", "c"), help="Take the planar average along this lattice vector."
        )
    score.add_argument(
        "functionals",
        nargs="+",
        metavar="FUNCTIONAL",
        help="Name the functionals, such as lda, r2scan or pbe0.",
    )
    score.add_argument(
        "--run",
        type=int,
        default=-1,
        metavar="I",
        help="Choose the inversion by its index (default: the last).",
    )
    export.add_argument(
        "--for-fitting",
        action="store_true",
        help=(
            "Write a functional's ingredients on a grid, in libxc's conventions: an .npz, or for a "
            "batch an .h5."
        ),
    )
    for reader in (show, score):
        reader.add_argument("--json", action="store_true", help="Print JSON and nothing else.")
    add_output(score, "FOLDER", "Draw the table as a figure in this folder.", required=False)
    add_output(export, "FILE", "Write this .csv, .npz, .cube or .xsf file, or this .save folder of pw.x.")
    export.add_argument(
        "--run", type=int, metavar="I", help="Choose the inversion by its index (default: the last)."
    )
    export.add_argument(
        "--points",
        type=count,
        nargs="+",
        action=_OneOrEach,
        metavar="N",
        help="Set the grid's points, for all directions or for each (default: the density's own grid).",
    )
    _add_mesh(export, "Set the k-points of a .save folder, through Γ (default: the result's own).")
    export.add_argument("--shift", action="store_true", help="Move those k-points by half a step.")
    export.add_argument(
        "--bands", type=count, metavar="N", help="Set its number of bands (default: four empty ones)."
    )
    export.add_argument(
        "--field", help="Write only this field, such as v_s (default for cube and XSF: v_xc)."
    )
    add_output(plot, "FOLDER", "Write each figure here as PNG, its numbers as CSV, and its caption as text.")
    _add_style(plot)
    _add_unit(score)
    plot.add_argument(
        "--run",
        type=int,
        metavar="I",
        help="Choose the inversion to draw by its index (default: that of the smallest epsilon).",
    )
    add_force(export, plot, score)
    _add_analyses(command)
