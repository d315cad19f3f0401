"""The yardstick, and the time and memory of whole processes."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from sable_hpc.benchmark.timing import best_time
from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.case.case import EXAMPLES

Rows: TypeAlias = Iterator[tuple[str, str]]  # of the report: the work, and what was measured
_METER = Path(__file__).with_name("meter.py")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Unavailable(Exception):
    """A measurement cannot be made here. The report says why, and goes on."""


def yardstick() -> float:
    """E: `numpy.linalg.eigh` on 41 random complex Hermitian matrices of order 123, on one thread."""
    matrices = np.random.default_rng(0).standard_normal((41, 123, 246)).view(complex)
    matrices = matrices + matrices.conj().swapaxes(1, 2)
    with threadpool_limits(1):
        return best_time(lambda: np.linalg.eigh(matrices), 5)


def example(name: str, **changes: Any) -> str:
    """The text of an example case, with new values for some of its keys, and no [analysis]."""
    lines = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8").partition("[analysis]")[0].splitlines()
    keys = [line.partition(" = ")[0] for line in lines]
    changed = (
        f"{key} = {changes[key]}" if key in changes else line for key, line in zip(keys, lines, strict=True)
    )
    return "\n".join(changed) + "\n"


def one_inversion(**changes: Any) -> str:
    """The paper's system, with one inversion at ε = 1e-8."""
    return example("paper", **{"epsilon": 1e-8, "alpha": 1, "xi": 1} | changes)


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.{0 if self.seconds > 100 else 1}f} s, {self.megabytes:.0f} MB"


def measured(
    command: Sequence[str], threads: int = 1, folder: Path | None = None, variables: Any = None
) -> Cost:
    """Of a whole process, which must succeed."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads)) | (variables or {})
    with tempfile.TemporaryFile("w+") as report:
        done = subprocess.run(
            [sys.executable, "-I", "-S", _METER, str(report.fileno()), *command],
            capture_output=True,
            text=True,
            env=environment,
            cwd=folder,
            pass_fds=[report.fileno()],
        )
        report.seek(0)
        words, last = report.read().split(), done.stderr.strip().splitlines()[-1:]
    if not words:
        raise Unavailable(f"cannot start {command[0]}: {last}")
    if int(words[0]):  # an unconverged run too, whose time would mean nothing
        raise Unavailable(f"exit status {words[0]}: {last}")
    return Cost(float(words[1]), float(words[2]), done.stdout)


@dataclass(frozen=True)
class Setting:
    output: Path
    backend: str
    launcher: str
    ranks: Sequence[int]
    pseudopotentials: Path | None

    @property
    def scratch(self) -> Path:
        """In the output, which the ranks of every node can see."""
        return self.output / "scratch"

    def process(self, module: str, *words: Any, ranks: int = 1, threads: int = 1) -> Cost:
        launcher = [*shlex.split(self.launcher), str(ranks)] if ranks > 1 else []
        return measured([*launcher, sys.executable, "-m", module, *map(str, words)], threads)

    def case(self, text: str) -> Path:
        files.write_text(self.scratch / "case.toml", text)
        return self.scratch / "case.toml"

    def run(self, text: str, *flags: str, ranks: int = 1, threads: int = 1, repeats: int = 1) -> Cost:
        """The fastest of `repeats` runs of a case, which must converge. Its result is scratch/out.h5."""
        words = (
            "run",
            self.case(text),
            "-o",
            self.scratch / "out.h5",
            "--force",
            "-q",
            "--backend",
            self.backend,
        )
        costs = [
            self.process("sable_hpc", *words, *flags, ranks=ranks, threads=threads) for _ in range(repeats)
        ]
        return min(costs, key=lambda cost: cost.seconds)

    def probe(self, name: str, *words: Any, ranks: int = 1, threads: int = 1) -> dict[str, Any]:
        """The numbers of a function of `probes`, run in its own process, with that process's memory."""
        cost = self.process(
            "sable_hpc.benchmark.probes", name, self.backend, *words, ranks=ranks, threads=threads
        )
        return json.loads(cost.output.splitlines()[-1]) | {"megabytes": cost.megabytes, "whole": cost.seconds}


def require_posix() -> None:
    if not hasattr(os, "wait4"):
        raise InputError("the benchmark measures memory in a way that needs Linux or macOS")
