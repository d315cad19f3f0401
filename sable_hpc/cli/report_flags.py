"""The flags of the commands that read results."""

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path

from sable_hpc.cli.common_flags import add_force, add_output, count


def add_reports(command: Callable[[str, str, str], ArgumentParser]) -> None:
    """`command` makes a command from its name, its handler's module and its help."""
    show = command("show", "reports", "Print the results as a table or as JSON.")
    export = command("export", "reports", "Write one inversion's fields on a grid.")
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
    add_output(export, "FILE", "Write this .csv, .npz, .cube or .xsf file.")
    export.add_argument(
        "--run", type=int, metavar="I", help="Choose the inversion by its index (default: the last)."
    )
    export.add_argument(
        "--points",
        type=count,
        metavar="N",
        help="Set the number of points in each direction (default: enough to be exact).",
    )
    export.add_argument(
        "--field", help="Write only this field, such as v_s (default for cube and XSF: v_xc)."
    )
    add_output(plot, "FOLDER", "Write each figure here as PNG, and its numbers as CSV.")
    plot.add_argument("--pdf", action="store_true", help="Write each figure as PDF too.")
    plot.add_argument(
        "--run",
        type=int,
        metavar="I",
        help="Choose the inversion to draw by its index (default: that of the smallest epsilon).",
    )
    add_force(export, plot, score)
