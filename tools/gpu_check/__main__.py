"""Runs the parts against one clock, each in its own process, and writes every row as soon as it is known."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from gpu_check.jobs import timed_jobs
from sable_hpc.errors import InputError
from sable_hpc.runtime.backend import BATCHED_ORDER, GPU_WORK, CupyBackend
from sable_hpc.runtime.comm import Communicator

_FEATURES = Path(__file__).parents[2] / "tests" / "features"
_AGREEMENT = 1e-4  # hartree; the solvers' tolerances leave up to this between two backends
_TIMED, _THRESHOLDS = 0.6, 0.7  # shares of the time by which these parts have ended


@dataclass
class Run:
    seconds: float
    lines: list[str]
    failure: str = ""
    is_late: bool = False

    @property
    def found(self) -> dict:
        return {} if self.failure else json.loads(self.lines[-1])

    def __str__(self) -> str:
        return self.failure or f"{self.seconds:.1f} s"


@dataclass
class Check:
    folder: Path
    scratch: Path
    seconds: float
    began: float = field(default_factory=time.monotonic)
    lock: threading.Lock = field(default_factory=threading.Lock)
    has_failed: bool = False

    def left(self, share: float) -> float:
        return self.began + share * self.seconds - time.monotonic()

    def say(self, row: str) -> None:
        with self.lock, (self.folder / "report.md").open("a", encoding="utf-8") as file:
            print(f"| {row} |", flush=True)
            print(f"| {row} |", file=file)

    def process(self, name: str, words: list, limit: float, threads: int = 1) -> Run:
        """What it says of a failure is kept in NAME.log."""
        if limit <= 0:
            return Run(0.0, [], "no time was left", is_late=True)
        variables = dict.fromkeys(
            ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)
        )
        variables |= {"CUPY_CACHE_DIR": str(self.scratch / "kernels")}
        command, began = [sys.executable, "-m", *map(str, words)], time.monotonic()
        try:
            done = subprocess.run(command, capture_output=True, env=os.environ | variables, timeout=limit)
        except subprocess.TimeoutExpired as late:
            return Run(limit, (late.stdout or b"").decode().splitlines(), f"over {limit:.0f} s", is_late=True)
        if done.returncode:
            (self.folder / f"{name}.log").write_bytes(done.stderr)
            self.has_failed |= "numpy" not in words
        failure = f"FAILED: see {name}.log" * bool(done.returncode)
        return Run(time.monotonic() - began, done.stdout.decode().splitlines(), failure)

    def run(self, name: str, backend: str, cases: list[Path], limit: float, threads: int = 1) -> Run:
        output = self.scratch / (name if cases[1:] else f"{name}.h5")
        return self.process(name, ["gpu_check.child", backend, output, *cases], limit, threads)

    def agreement(self, ours: Run, theirs: Run) -> str:
        if ours.failure or theirs.failure:
            return f"not compared: {ours.failure or theirs.failure}"
        first, second = ours.found["numbers"], theirs.found["numbers"]
        misses = [abs(first.get(key, float("inf")) - each) for key, each in second.items()]
        is_right = all(each <= _AGREEMENT for each in misses)
        self.has_failed |= not is_right
        return (
            f"{'agrees' if is_right else 'WRONG: agrees only'} to {max(misses):.0e} in {len(misses)} numbers"
        )


def _gain(gpu: Run, cpu: Run) -> str:
    if gpu.failure or (cpu.failure and not cpu.is_late) or not cpu.seconds:
        return str(cpu)
    return f"{cpu}, which the warm GPU beats {'over ' * cpu.is_late}{cpu.seconds / gpu.seconds:.1f} times"


def timings(check: Check, small: bool, cores: int) -> None:
    """The CPU's runs go on beside the GPU's: first each on one core, then each on all the others."""
    jobs = {}
    for place, (name, texts) in enumerate(timed_jobs(small).items()):
        jobs[name] = [check.scratch / f"job-{place}-{index}.toml" for index in range(len(texts))]
        for path, text in zip(jobs[name], texts, strict=True):
            path.write_text(text, encoding="utf-8")
    threads = max(1, cores - 1)

    def on_one_core(cases: list[Path]) -> Run:
        return check.run(f"{cases[0].stem}-one", "numpy", cases, check.left(_TIMED / 2))

    def on_the_cpu() -> list[tuple[Run, Run]]:
        with ThreadPoolExecutor(threads) as pool:
            alone = list(pool.map(on_one_core, jobs.values()))
        shared = [
            check.run(
                f"{cases[0].stem}-all", "numpy", cases, check.left(_TIMED) / (len(jobs) - place), threads
            )
            for place, cases in enumerate(jobs.values())
        ]
        return list(zip(alone, shared, strict=True))

    with ThreadPoolExecutor(1) as beside:
        cpu, gpu = beside.submit(on_the_cpu), []
        for name, cases in jobs.items():
            before = len(list(check.scratch.glob("kernels/*")))
            cold = check.run(f"{cases[0].stem}-cold", "cupy", cases, check.left(_TIMED) / 2)
            compiled = len(list(check.scratch.glob("kernels/*"))) - before
            limit = 0.0 if cold.failure and not cold.is_late else check.left(_TIMED) / 2
            gpu.append(warm := check.run(f"{cases[0].stem}-warm", "cupy", cases, limit) if limit else cold)
            check.say(f"{name}, on the GPU | cold {cold}, with {compiled} new kernels; warm {warm}")
            if found := warm.found:
                memory = (
                    f"{found['pool'] / 1e6:.0f} MB in CuPy's pool; estimated {found['estimate'] / 1e6:.0f} MB"
                )
                check.say(f"Its memory | {memory}")
        for name, warm, (alone, shared) in zip(jobs, gpu, cpu.result(), strict=True):
            times = f"one core {_gain(warm, alone)}; {threads} core(s) {_gain(warm, shared)}"
            check.say(
                f"{name}, on the CPU | {times}; {check.agreement(warm, shared if alone.failure else alone)}"
            )


def compare(check: Check, case: Path) -> None:
    theirs = check.run(f"{case.stem}-numpy", "numpy", [case], check.left(1))
    if theirs.failure and not theirs.is_late:  # as for want of an extra, which is not the GPU's fault
        return check.say(
            f"{case.stem} | not compared, since it does not run on NumPy: see {case.stem}-numpy.log"
        )
    check.say(f"{case.stem} | {check.agreement(check.run(case.stem, 'cupy', [case], check.left(1)), theirs)}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/gpu-check", description="Check and time the CuPy path.")
    parser.add_argument("-o", "--output", type=Path, default=Path("gpu-report"), help="Make this folder.")
    parser.add_argument("--seconds", type=float, default=520, help="End within this time (default: 520).")
    parser.add_argument("--small", action="store_true", help="Take tiny jobs, to try the check itself.")
    arguments, cores = parser.parse_args(), Communicator().cores
    with tempfile.TemporaryDirectory() as scratch:
        check = Check(arguments.output, Path(scratch), arguments.seconds)
        try:
            gpu = CupyBackend(0)
            arguments.output.mkdir(parents=True)
        except (InputError, OSError) as error:
            parser.error(str(error))
        name = gpu.xp.cuda.runtime.getDeviceProperties(0)["name"].decode()
        check.say("Work | Measured")
        check.say("--- | ---")
        free = gpu.memory(Communicator())[0] / 1e9
        check.say(f"The machine | {name}, {free:.0f} GB free; CuPy {gpu.xp.__version__}; {cores} cores")
        timings(check, arguments.small, cores)
        check.say(
            f"Guessed | batches up to order {BATCHED_ORDER}; a GPU gains from {GPU_WORK:.0e} coefficients"
        )
        words = ["gpu_check.thresholds", *["small"] * arguments.small]
        measured = check.process("thresholds", words, check.left(_THRESHOLDS))
        for row in (*measured.lines, f"The thresholds | {measured}"):
            check.say(row)
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(partial(compare, check), sorted(_FEATURES.rglob("*.toml"))))
        check.say(f"The end | after {time.monotonic() - check.began:.0f} s")
    return int(check.has_failed)


sys.exit(main())
