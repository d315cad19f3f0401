"""The commands and their flags."""

import argparse
from pathlib import Path

from sable_hpc.cli.common_flags import add_backend, add_force, add_job, add_output, count
from sable_hpc.cli.embed_flags import add_cluster, add_embed, add_fragments
from sable_hpc.cli.invert_flags import add_batch, add_invert
from sable_hpc.cli.report_flags import add_reports
from sable_hpc.cli.rpa import add_rpa
from sable_hpc.version import __version__

_OF_SEVERAL = "--column", "--dataset", "--points"
_EXIT = (
    "The exit status is 0 if everything converged, 2 for bad input, 3 if something did not converge, "
    "and 75 if the run was stopped and can be resumed."
)


def with_density_first(words: list[str]) -> list[str]:
    """`--column rho FILE` must go on meaning one column, though the flag can take two; and so on."""
    flags = [place for place, word in enumerate(words[:-2]) if word in _OF_SEVERAL]
    for place in reversed(flags):
        if Path(words[place + 2]).exists() and not words[place + 2].isdecimal():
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

    run = command("run", "jobs", "Run a case file or resume it, alone or under mpiexec or srun.")
    run.add_argument("case", type=Path, metavar="CASE.toml")
    add_job(run)
    add_invert(command("invert", "jobs", "Invert a density file, without a case file."))
    add_rpa(command("rpa", "jobs", "Find the RPA potential of a calculation's solid, and its discontinuity."))
    add_embed(command("embed", "jobs", "Find the potential that lets a cluster stand for its surroundings."))
    batch = command("batch", "sets", "Invert or embed many inputs, shared among ranks or a job array.")
    add_batch(batch)
    add_fragments(batch)

    add_reports(command)
    add_cluster(commands.choices["export"])
    for name in ("show", "export", "plot"):
        commands.choices[name].set_defaults(handler=("readers", "read"))

    example = command("example", "reports", "Write a commented case file.")
    example.add_argument(
        "name",
        nargs="?",
        default="starter",
        help="Choose starter, silicon, exchange, paper, honeycomb, chain or crystal.",
    )
    add_output(
        example, "CASE.toml", "Write the case to this file (default: standard output).", required=False
    )

    paper = command("paper", "jobs", "Run the paper's studies, draw their figures and test its claims.")
    add_output(
        paper, "FOLDER", "Work in this folder. Its finished results are reused, and you may edit its cases."
    )
    paper.add_argument("studies", nargs="*", metavar="STUDY", help="Name the studies to run (default: all).")
    paper.add_argument("--study", action="append", default=[], help="Name one more study to run.")
    add_backend(paper)

    add_force(example, paper)

    merge = command("merge", "jobs", "Join the result files of a job array.")
    merge.add_argument("parts", type=Path, nargs="+", metavar="PART.h5")
    add_output(merge, "OUT.h5", "Write the joined results to this file.")
    merge.add_argument("--force", action="store_true", help="Replace an output of another case.")

    command("info", "machine", "Report the backend, MPI, HDF5 and threads.")
    add_backend(command("selftest", "machine", "Check the backend and the ranks against known answers."))
    benchmark = command("benchmark", "machine", "Measure speed and memory on this machine.")
    add_output(benchmark, "FOLDER", "Write report.md and the plots to this folder.")
    add_backend(benchmark)
    benchmark.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help="The usual parts are core, parallel, studies, solid, large, growth, shares, device and "
        "espresso. You may also name crystal, correlated, metals, vacuum, cells, solid_ranks, large_cell, "
        "augmented, exchange_ranks, scaling, hybrid, batch, rpa, embedding, published, gpu, or all.",
    )
    benchmark.add_argument(
        "--launcher",
        default="mpiexec -n",
        help="Give the command that starts N ranks when N follows it (default: mpiexec -n).",
    )
    benchmark.add_argument(
        "--ranks", type=count, nargs="+", default=[2], help="Compare these numbers of ranks with one rank."
    )
    benchmark.add_argument(
        "--pseudopotentials",
        type=Path,
        metavar="FOLDER",
        help="Give the folder of UPF files for the comparisons with pw.x.",
    )
    return top
