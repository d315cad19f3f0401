"""The flags that several commands share."""

import argparse
from pathlib import Path
from typing import Any


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _task(text: str) -> tuple[int, int]:
    task, _, tasks = text.partition("/")
    if not (task.isdecimal() and tasks.isdecimal() and int(task) <= int(tasks) > 0):
        raise argparse.ArgumentTypeError(f"must be I/N with 0 <= I <= N, not {text!r}")
    return int(task), int(tasks)


def add_output(command: Any, name: str, text: str, required: bool = True) -> None:
    command.add_argument("-o", "--output", type=Path, required=required, metavar=name, help=text)


def add_backend(command: Any) -> None:
    command.add_argument(
        "--backend",
        choices=("auto", "numpy", "cupy"),
        default="auto",
        help="Compute with NumPy on the CPU or CuPy on a GPU. auto takes a GPU if one works and would gain.",
    )
    command.add_argument(
        "--alone",
        action="store_true",
        help="Ignore the MPI launcher and run alone, as one task of a task farm does.",
    )


def add_job(command: Any, of_a_set: bool = False) -> None:
    if of_a_set:
        add_output(
            command, "FOLDER", "Write a result for each input here. An earlier batch in it is resumed."
        )
    else:
        add_output(
            command,
            "OUT.h5",
            "Write the results to this file. An unfinished one of the same case is resumed.",
        )
    work = "inputs" if of_a_set else "runs"
    add_backend(command)
    add = command.add_argument
    add(
        "--distribute",
        choices=("auto", "runs", "kpoints"),
        default="auto",
        help="Let the MPI ranks divide the runs, or the k-points of each run.",
    )
    add(
        "--groups",
        type=count,
        metavar="N",
        help=f"Share the {work} among N groups of ranks. Each group divides its k-points.",
    )
    add("--force", action="store_true", help="Replace an output that exists.")
    add(
        "--checkpoint",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="Save an unfinished ground state this often (default: 60).",
    )
    add(
        "--task",
        type=_task,
        metavar="I/N",
        help=f"Do share I of N of the {work}, as in a job array."
        + " 0/N solves only the ground state." * (not of_a_set),
    )
    add(
        "--reference-from",
        type=Path,
        metavar="FILE",
        help="Take the ground state from another result file of this case.",
    )
    add("-q", "--quiet", action="store_true", help="Print only warnings and errors.")


def add_force(*commands: Any) -> None:
    for command in commands:
        command.add_argument(
            "--force",
            action="store_true",
            help="Replace a file that is not an earlier output of this command.",
        )
