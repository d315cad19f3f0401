"""The commands about this machine: what it has, whether it computes rightly, and how fast."""

import math
import platform
import sys
import time
from argparse import Namespace
from dataclasses import fields
from functools import partial

import h5py
import numpy as np
from threadpoolctl import threadpool_info

from sable_hpc.cli.console import reporting
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.errors import InputError
from sable_hpc.runtime.backend import select_backend
from sable_hpc.runtime.comm import Communicator, mpi_library
from sable_hpc.runtime.memory import host_bytes
from sable_hpc.version import __version__


def info(arguments: Namespace, comm: Communicator) -> int:
    try:
        gpu = select_backend("cupy", comm).description
    except InputError as error:
        gpu = f"none ({str(error).partition(': ')[2].partition('. ')[0]})"
    backends = comm.gather(select_backend("auto", comm).suited(math.inf).description)
    blas = ", ".join(f"{each['internal_api']} {each['version']}" for each in threadpool_info()) or "unknown"
    writer = "parallel (mpio driver)" if h5py.get_config().mpi else "serial (one rank writes)"
    lines = {
        "sable_hpc": f"{__version__}, Python {platform.python_version()}, NumPy {np.__version__}",
        "backend": "; ".join(dict.fromkeys(backends)),
        "GPU": gpu,
        "MPI": f"{mpi_library()}; {comm.size} rank(s), {comm.node_size} on this node",
        "HDF5": f"{h5py.version.hdf5_version}, h5py {h5py.__version__}, {writer}",
        "threads": f"{select_backend('numpy', comm).threads} per rank, of {comm.cores} core(s); BLAS: {blas}",
        "memory": f"{host_bytes() / 1e9:.1f} GB",
    }
    if comm.rank == 0:
        print("\n".join(f"{name:10}{text}" for name, text in lines.items()))
    return CONVERGED


def selftest(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.workflow.selftest import CHECKS

    backend, failures = comm.together(lambda: select_backend(arguments.backend, comm).suited(math.inf)), 0
    say = print if comm.rank == 0 else lambda *words, **options: None
    say(f"{backend.description}; {comm.size} rank(s)")
    with reporting(speaks=False):
        for name, check, tolerance in CHECKS:
            began, error = time.perf_counter(), comm.max(check(backend, comm))
            failures += not error <= tolerance
            verdict = "ok    " if error <= tolerance else "FAILED"
            seconds = time.perf_counter() - began
            say(f"{verdict} {name}: error {error:.1e} of {tolerance:.0e}, {seconds:.1f} s", flush=True)
    say(f"{failures} check(s) FAILED: do not trust this set-up" if failures else "all checks passed")
    return NOT_CONVERGED if failures else CONVERGED


def benchmark(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.benchmark.measure import Setting
    from sable_hpc.benchmark.suite import run_benchmark

    setting = Setting(**{field.name: getattr(arguments, field.name) for field in fields(Setting)})
    with reporting(speaks=True):
        print(run_benchmark(setting, arguments.parts, partial(print, file=sys.stderr, flush=True)))
    return CONVERGED
