"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any

from sable_hpc.version import __version__

_EXIT = (
    "exit status: 0 all converged; 2 bad input; 3 something did not converge; 75 stopped, and can be resumed"
)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _electrons(text: str) -> float:
    """A whole count stays an integer, as in a case file. A charged cell's need not be whole."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, not {text!r}") from None


def _task(text: str) -> tuple[int, int]:
    task, _, tasks = text.partition("/")
    if not (task.isdecimal() and tasks.isdecimal() and int(task) <= int(tasks) > 0):
        raise argparse.ArgumentTypeError(f"must be I/N with 0 <= I <= N, not {text!r}")
    return int(task), int(tasks)


def _output(command: Any, name: str, text: str, required: bool = True) -> None:
    command.add_argument("-o", "--output", type=Path, required=required, metavar=name, help=text)


def _backend(command: Any) -> None:
    command.add_argument(
        "--backend", choices=("auto", "numpy", "cupy"), default="auto", help="the array library"
    )
    command.add_argument(
        "--alone", action="store_true", help="ignore the launcher, as in one task of a task farm"
    )


def _job(command: Any) -> None:
    _output(command, "OUT.h5", "the result file; an unfinished one of the same case is resumed")
    _backend(command)
    add = command.add_argument
    add("--distribute", choices=("auto", "runs", "kpoints"), default="auto", help="what the MPI ranks divide")
    add("--groups", type=_count, metavar="N", help="N groups of ranks share the runs, and each its k-points")
    add("--force", action="store_true", help="replace an output that exists")
    add(
        "--checkpoint",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="between a ground state's checkpoints",
    )
    add("--task", type=_task, metavar="I/N", help="do share I of N of the runs; 0/N, only the ground state")
    add(
        "--reference-from",
        type=Path,
        metavar="FILE",
        help="take the ground state from this case's result file",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _invert(command: Any) -> None:
    command.add_argument(
        "density",
        type=Path,
        help="a .save folder; a density of ABINIT, CASTEP, CASINO or QMCPACK; or a grid or a table",
    )
    command.add_argument(
        "down", type=Path, nargs="?", help="the density of spin down, if the first is of spin up"
    )
    _job(command)
    add = command.add_argument_group("the system, in hartree and bohr").add_argument
    add("--electrons", type=_electrons, help="per cell (default: the density's integral)")
    add(
        "--lattice",
        type=float,
        nargs="+",
        metavar="A",
        help="1, 4 or 9 numbers, row by row (default: the file's)",
    )
    add("--unpaired", type=float, help="electrons of spin up less those of spin down")
    add(
        "--pseudopotentials",
        nargs="+",
        metavar="FOLDER",
        help="or a GTH family, or ELEMENT=FILE ...; the atoms are the file's",
    )
    add(
        "--atom",
        nargs=4,
        action="append",
        metavar=("ELEMENT", "A", "B", "C"),
        help="at a fractional position, for a file without atoms",
    )
    add("--interaction", choices=("coulomb", "yukawa"), help="(default: coulomb with atoms)")
    add("--gamma", type=float, help="screens the norm and a Yukawa interaction (default 1)")
    add("--strength", type=float, help="of the interaction (default 1, 2 pi, 4 pi in 1, 2, 3 dimensions)")
    add(
        "--nucleus",
        type=float,
        nargs="+",
        action="append",
        default=[],
        metavar="Z X",
        help="charge and position",
    )
    add("--potential", type=Path, metavar="FILE", help="the external potential")
    add("--potential-column", metavar="COLUMN", help="its column or dataset")
    add("--potential-unit", choices=("hartree", "rydberg", "ev"))
    add("--n-bvk", type=int, nargs="+", metavar="N", help="k-points per direction (default 1)")
    add("--g-cut", type=float, help="the cut-off in units of |b1| (default: from the grid)")
    add("--e-cut", type=float, help="or in hartree")
    add("--density-cut", type=float, help="with atoms, that of the density (default: 4 times --e-cut)")
    add(
        "--shift",
        type=int,
        nargs="*",
        choices=(0, 1),
        help="the mesh by half a step; or 0 or 1 for each direction",
    )
    add(
        "--symmetry",
        action=argparse.BooleanOptionalAction,
        help="whether to use the space group of the atoms",
    )
    add = command.add_argument_group("the file").add_argument
    add("--column", nargs="+", help="the density's column, by name or by number from 1; two for up and down")
    add("--error-column", metavar="COLUMN", help="that of its error bars")
    add("--coordinates", nargs="+", metavar="COLUMN", help="the coordinates' columns")
    add("--dataset", nargs="+", help="the density's name in an .npz or HDF5 file")
    add("--length-unit", choices=("bohr", "angstrom", "nm", "pm"))
    add("--value-unit", choices=("bohr", "angstrom", "nm", "pm"), help="the length that the density is per")
    add("--endpoint", action=argparse.BooleanOptionalAction, help="whether the last point repeats the first")
    add("--normalise", action=argparse.BooleanOptionalAction, help="rescale any electron count, or none")
    add("--vmc", type=Path, metavar="FILE", help="the VMC density, with which a DMC one is extrapolated")
    add(
        "--baseline",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="the same code's density of a simple functional, which cancels the error of its basis and mesh",
    )
    add(
        "--baseline-functional",
        metavar="NAME",
        help="the functional that made it, such as lda or hartree-fock",
    )
    add = command.add_argument_group("the inversion").add_argument
    add("--epsilon", nargs="+", default=["auto"], help="numbers, or auto (the default)")
    add("--alpha", type=float, nargs="+")
    add("--xi", type=float, nargs="+")
    add("--coupling", type=float, nargs="+", help="the strength of the interaction in the model (default 0)")
    add("--guide", help="none, fermi-amaldi or a functional: a fixed potential at the reference density")
    add("--temperature", type=float, help="k_B T, or the smearing's width (default: the calculation's, or 0)")
    add("--smearing", choices=("fermi-dirac", "gaussian", "methfessel-paxton", "marzari-vanderbilt"))
    add(
        "--aufbau",
        choices=("local", "global"),
        help="the same bands at every k, or the lowest levels of the mesh",
    )
    add("--tolerance", type=float, help="the residual over the lesser of epsilon and the distance")
    add("--max-iterations", type=_count, metavar="N")
    add("--bands", action="store_true", help="store the bands along a path, which plot otherwise computes")
    add("--noise-level", type=float, help="the density's error in the norm of X, if known")
    add("--homo", type=float, help="shift the potential so that this is the highest occupied level")
    add("--zero-at", type=float, nargs="+", metavar="X", help="shift v_xc to be zero at this point")
    add("--split-xc", action="store_true", help="solve Hartree-Fock too, and split v_xc into v_x and v_c")


def with_density_first(words: list[str]) -> list[str]:
    """`--column rho FILE` must go on meaning one column, though the flag can take two."""
    flags = [place for place, word in enumerate(words[:-2]) if word in ("--column", "--dataset")]
    for place in reversed(flags):
        if Path(words[place + 2]).is_file():
            words = [*words[:place], "=".join(words[place : place + 2]), *words[place + 2 :]]
    return words


def parser() -> argparse.ArgumentParser:
    about = "Periodic Hartree-Fock, and Moreau-Yosida inversion of a density to its Kohn-Sham potential."
    top = argparse.ArgumentParser(prog="sable-hpc", description=about, epilog=_EXIT)
    top.add_argument("--version", action="version", version=f"sable-hpc {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, text: str) -> argparse.ArgumentParser:
        new = commands.add_parser(name, help=text, description=text, epilog=_EXIT)
        new.set_defaults(handler=(module, name))
        return new

    run = command("run", "jobs", "run a case file, or resume it; also under mpiexec or srun")
    run.add_argument("case", type=Path, metavar="CASE.toml")
    _job(run)
    _invert(command("invert", "jobs", "invert a density file, without a case file"))

    show = command("show", "reports", "print the results as a table or as JSON")
    export = command("export", "reports", "write one inversion's fields on a grid")
    plot = command("plot", "reports", "draw the figures that suit the results")
    score = command("score", "reports", "set several functionals against an inversion, in one table")
    for reader in (show, export, plot, score):
        reader.add_argument("results", type=Path, metavar="OUT.h5")
    for reader in (export, plot):
        reader.add_argument(
            "--compare",
            nargs="+",
            default=[],
            metavar="FUNCTIONAL",
            help="add v_xc less that of lda, pbe or another",
        )
    score.add_argument("functionals", nargs="+", metavar="FUNCTIONAL", help="such as lda, pbe or pbe0")
    score.add_argument(
        "--run", type=int, default=-1, metavar="I", help="an index into the inversions (default: the last)"
    )
    export.add_argument(
        "--for-fitting",
        action="store_true",
        help="write an .npz of what a functional sees, on a grid, as libxc has it",
    )
    show.add_argument("--json", action="store_true", help="print JSON alone")
    _output(export, "FILE", "a .csv, .npz, .cube or .xsf file")
    export.add_argument(
        "--run", type=int, metavar="I", help="an index into the inversions (default: the last)"
    )
    export.add_argument(
        "--points", type=_count, metavar="N", help="per direction (default: enough to be exact)"
    )
    export.add_argument("--field", help="just this one, such as v_s (default for cube and XSF: v_xc)")
    _output(plot, "FOLDER", "gets each figure as PNG and PDF, and its numbers as CSV")
    plot.add_argument(
        "--run", type=int, metavar="I", help="whose fields to draw (default: the smallest epsilon)"
    )

    example = command("example", "reports", "write a commented case file")
    example.add_argument(
        "name", nargs="?", default="starter", help="starter, silicon, paper, honeycomb, chain or crystal"
    )
    _output(example, "CASE.toml", "default: standard output", required=False)

    paper = command("paper", "jobs", "run the paper's studies, draw their figures and test its claims")
    _output(paper, "FOLDER", "finished results in it are reused, and case files in it may be edited")
    paper.add_argument("studies", nargs="*", metavar="STUDY", help="by name (default: all)")
    paper.add_argument("--study", action="append", default=[], help="the same, as a flag")
    _backend(paper)

    merge = command("merge", "jobs", "join the result files of a job array")
    merge.add_argument("parts", type=Path, nargs="+", metavar="PART.h5")
    _output(merge, "OUT.h5", "the joined file")
    merge.add_argument("--force", action="store_true", help="replace an output of another case")

    command("info", "machine", "report the backend, MPI, HDF5 and threads")
    _backend(command("selftest", "machine", "check the backend and the ranks against known answers"))
    benchmark = command("benchmark", "machine", "measure speed and memory on this machine")
    _output(benchmark, "FOLDER", "gets report.md and the plots")
    _backend(benchmark)
    benchmark.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help="by default core, parallel, studies, solid, large, pyscf, idea, growth, shares, device and "
        "espresso; also crystal, rotation, stability, coverage, solid_coverage, correlated, "
        "cells, solid_ranks, large_cell, augmented, hybrid, published, gpu; or all",
    )
    benchmark.add_argument("--launcher", default="mpiexec -n", help="starts N ranks when followed by N")
    benchmark.add_argument("--ranks", type=_count, nargs="+", default=[2], help="to compare with one rank")
    benchmark.add_argument("--density", type=Path, metavar="h2-1.6.dat", help="for the comparison with iDEA")
    benchmark.add_argument(
        "--pseudopotentials",
        type=Path,
        metavar="FOLDER",
        help="of UPF files, for the comparisons with pw.x",
    )
    return top
