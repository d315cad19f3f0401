"""Measurements that need a process of their own: `python -m` this, with a name, a backend and a file."""

import json
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spread import weighted_spread
from sable_hpc.benchmark.shares import KINDS, TimedBackend, machine_rates
from sable_hpc.benchmark.work_count import WorkCount
from sable_hpc.inversion.invert import invert
from sable_hpc.io.case.case import read_case
from sable_hpc.io.case.setup import set_up
from sable_hpc.io.codes.calculation import read_calculation
from sable_hpc.runtime.backend import Backend, select_backend
from sable_hpc.runtime.comm import Communicator, launcher_rank, world
from sable_hpc.solvers.scf.minimise import hartree_fock, kohn_sham, minimise
from sable_hpc.workflow.job import Job
from sable_hpc.workflow.journal import Options

STANDIN = Path(__file__).parents[2] / "tests" / "standin"


def _problem(backend: str, path: Path) -> tuple[PlaneWaveBasis, float]:
    comm, case = world(), read_case(path)
    assert case.settings.inversion is not None
    return set_up(case, select_backend(backend, comm), comm).basis, case.settings.inversion.epsilon[0]


def solve(backend: str, path: Path) -> dict[str, Any]:
    """Solver time, and the bytes that one rank's collectives carry in a typical iteration."""
    basis, epsilon = _problem(backend, path)
    marks: list[int] = []
    state = hartree_fock(basis, callback=lambda _: marks.append(basis.comm.traffic["bytes"]))
    forward, marks = float(np.median(np.diff(marks))), [basis.comm.traffic["bytes"]]
    result = invert(basis, state.density, epsilon=epsilon)
    return {
        "converged": state.converged and result.converged,
        "seconds": [state.seconds, result.seconds],
        "bytes": [forward, (basis.comm.traffic["bytes"] - marks[0]) / max(1, result.iterations)],
    }


def exchange(backend: str, path: Path) -> dict[str, Any]:
    """The solver's time for Hartree-Fock from one start, up to its twentieth iteration."""
    comm = world()
    basis = set_up(read_case(path), select_backend(backend, comm), comm).basis
    state = hartree_fock(basis, stability=False, max_iterations=20)
    return {"seconds": state.seconds, "iterations": state.iterations}


def recover(backend: str, path: Path) -> dict[str, Any]:
    """Invert the density of the case's own potential, without interaction, starting from none of it."""
    basis, epsilon = _problem(backend, path)
    state = minimise(basis, lambda_h=0, lambda_x=0)
    result = invert(basis, state.density, epsilon=epsilon, alpha=0, xi=0)
    return {
        "converged": state.converged and result.converged,
        "seconds": result.seconds,
        "applications": result.applications,
        "error": weighted_spread(result.v_s - basis.v_ext, state.density),
        "estimate": result.errors.regularisation.value if result.errors else None,
        "spread": weighted_spread(basis.v_ext, state.density),
    }


def shares(backend: str, path: Path) -> dict[str, Any]:
    timed, began = TimedBackend(), time.perf_counter()
    Job(
        read_case(path), path.with_suffix(".h5"), Options(backend=timed, force=True), Communicator()
    ).execute()
    total, best = time.perf_counter() - began, machine_rates()
    used = [kind for kind in KINDS if timed.flops[kind]]
    return {
        kind: [timed.seconds[kind] / total, timed.flops[kind] / timed.seconds[kind], best[kind]]
        for kind in used
    }


def _standin() -> Any:
    sys.path.insert(0, str(STANDIN))
    return import_module("cupy")


def _operations(standin: Any) -> list[int]:
    return [standin.launches.total(), standin.kernels.total(), standin.transfers["scalars"]]


def counts(backend: str, path: Path) -> dict[str, Any]:
    """What would cost time on a GPU, counted on the stand-in for a whole case."""
    standin = _standin()
    options = Options(backend="cupy", force=True)
    Job(read_case(path), path.with_suffix(".h5"), options, Communicator()).execute()
    return {"counts": _operations(standin)}


def iteration_counts(backend: str, path: Path) -> dict[str, Any]:
    """The same for the median iteration of a calculation's inversion."""
    standin = _standin()
    marks = []
    result = invert(
        read_calculation(path, backend="cupy"), callback=lambda _: marks.append(_operations(standin))
    )
    return {"converged": result.converged, "counts": np.median(np.diff(marks, axis=0), axis=0).tolist()}


def work(backend: str, path: Path) -> dict[str, Any]:
    """One rank's counts for each iteration, with the start and the error analysis spread over them."""
    comm = world()
    count = WorkCount(comm, _standin())
    device = select_backend("cupy", comm)
    device.block_bytes = 4 * Backend().block_bytes  # the stand-in computes on the host, whose cache is small
    result = invert(read_calculation(path, backend=device, comm=comm))
    return {
        "converged": result.converged,
        "work": {place: each / result.iterations for place, each in count.work.items()},
        "sent": {place: each / result.iterations for place, each in count.sent.items()},
        "messages": count["messages"] / result.iterations,
    }


def pbe0(backend: str, path: Path) -> dict[str, Any]:
    """To about the accuracy that pw.x is asked for, and like it with one start."""
    found = read_calculation(path, backend=backend)
    state = kohn_sham(found.basis, functional="pbe0", tolerance=1e-5, stability=False)
    assert found.density.levels is not None
    gaps = abs(state.gap - (found.density.levels.gap or 0.0))
    return {"energy": state.energy.total, "gaps": gaps, "converged": state.converged}


PROBES = {
    "pbe0": pbe0,
    "counts": counts,
    "iteration_counts": iteration_counts,
    "work": work,
    "solve": solve,
    "exchange": exchange,
    "recover": recover,
    "shares": shares,
}

if __name__ == "__main__":
    numbers = PROBES[sys.argv[1]](sys.argv[2], Path(sys.argv[3]))
    if not numbers.get("converged", True):
        sys.exit("NOT CONVERGED")
    if launcher_rank() == 0:
        print(json.dumps(numbers))
