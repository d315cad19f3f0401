"""The communicator: one rank without MPI, or any number with it. Buffers are always the host's."""

import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from sable_hpc.errors import InputError

Value = TypeVar("Value")

_LEAVING_SECONDS = 5.0
ALONE = "SABLE_HPC_ALONE"
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def _allowed_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _gpu_address(node_rank: int) -> str:
    """On the PCI bus. Its number will not do: SLURM may show each task its own GPU as number 0."""
    try:
        import cupy

        return cupy.cuda.runtime.deviceGetPCIBusId(node_rank % cupy.cuda.runtime.getDeviceCount())
    except (ImportError, RuntimeError, ZeroDivisionError):
        return ""


def shares(count: int, ranks: int) -> list[slice]:
    return [slice(count * rank // ranks, count * (rank + 1) // ranks) for rank in range(ranks)]


class Communicator:
    """A single rank, on which every collective is the identity."""

    def __init__(self) -> None:
        self.rank, self.size = 0, 1
        self.node_rank, self.node_size = 0, 1
        self.cores = len(_allowed_cpus())
        self.gpu_sharers = 1  # the ranks of this node that would take the same GPU
        self.mpi: Any = None
        self.traffic: Counter[str] = Counter()  # "bytes" and "messages" of the array collectives
        self._teams: dict[int, Communicator] = {}

    def sum(self, array: np.ndarray) -> np.ndarray:
        return array

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows, in rank order."""
        return rows

    def swap(self, parts: list[np.ndarray], shapes: list[tuple[int, int]]) -> list[np.ndarray]:
        """Send each rank its part, and receive from each a part of the given shape."""
        return parts

    def team(self, teams: int) -> "Communicator":
        """This rank's, of so many runs of neighbouring ranks. It is collective when first asked for."""
        if teams not in self._teams:
            self._teams[teams] = self.split(self.rank * teams // self.size)
        return self._teams[teams]

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small object, on every rank."""
        return [value]

    def broadcast(self, value: Value) -> Value:
        return value

    def split(self, colour: int) -> "Communicator":
        return self

    def free(self) -> None:
        """Release a communicator made by `split`."""

    def max(self, value: float) -> float:
        if self.size == 1:
            return value
        return float(self.concatenate(np.array([value], dtype=float)).max())

    def together(self, work: Callable[[], Value]) -> Value:
        """Run `work` on each rank. If it meets bad input on any, raise that on all, so that none hangs."""
        failure = None
        try:
            result = work()
        except InputError as error:
            failure = error
        for message in self.gather(None if failure is None else str(failure)):
            if message is not None:
                raise failure or InputError(message)
        return result

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Run `work` on rank 0, and give every rank its result or its input error."""
        result: Any = self.together(lambda: work() if self.rank == 0 else None)
        return self.broadcast(result)

    def all_leave(self) -> bool:
        """After an error, whether every other rank is on its way out too."""
        return True

    def abort(self, status: int) -> None:
        """End all ranks, if there are others that would wait for this one."""

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """An exception that only some ranks meet ends them all, since the others would wait for ever."""
        yield


@cache
def _exit_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, twin: twin.Free())


def _exit_channel(mpi: Any) -> Any:
    """A twin of the communicator, so that leaving never matches a collective of the other ranks."""
    if mpi.Get_attr(_exit_key()) is None:
        mpi.Set_attr(_exit_key(), mpi.Dup())
    return mpi.Get_attr(_exit_key())


class MpiCommunicator(Communicator):
    """Wraps an mpi4py communicator. Constructing one is collective."""

    def __init__(self, mpi: Any, parent: Communicator | None = None) -> None:
        from mpi4py import MPI

        super().__init__()
        self.mpi, self.rank, self.size = mpi, mpi.Get_rank(), mpi.Get_size()
        self._exit = _exit_channel(mpi)
        if parent is not None:
            self.node_rank, self.node_size, self.cores = parent.node_rank, parent.node_size, parent.cores
            self.gpu_sharers, self.traffic = parent.gpu_sharers, parent.traffic
            return
        node = mpi.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_rank, self.node_size = node.Get_rank(), node.Get_size()
        mine = _allowed_cpus()
        everyone = node.allgather(mine)
        if self.node_size > 1:
            self.gpu_sharers = node.allgather(own := _gpu_address(self.node_rank)).count(own)
        node.Free()
        # Each core is divided among the ranks that may run on it, whether or not they are pinned.
        self.cores = max(1, int(sum(1 / sum(cpu in cpus for cpus in everyone) for cpu in mine) + 1e-9))

    @staticmethod
    def _wait(request: Any) -> None:
        # Blocking MPI calls spin, which starves the working ranks when they outnumber the cores.
        # But MPICH moves only 8 KiB for each test. So ranks meet here, and block for a large transfer.
        start = time.perf_counter()
        while not request.Test():
            if time.perf_counter() - start > 0.02 or not hasattr(os, "sched_yield"):
                time.sleep(2e-4)
            else:
                os.sched_yield()

    def sum(self, array: np.ndarray) -> np.ndarray:
        mine = np.array(array, order="C")
        total = np.empty_like(mine)
        if total.nbytes > 2**16:
            self._wait(self.mpi.Ibarrier())
            self.mpi.Allreduce(mine, total)
        else:
            self._wait(self.mpi.Iallreduce(mine, total))
        self.traffic.update(bytes=total.nbytes, messages=1)
        return total

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        counts = np.zeros(self.size, dtype=np.int64)
        mine = np.array([len(rows)], dtype=np.int64)
        self._wait(self.mpi.Iallgather(mine, counts))
        rows = np.ascontiguousarray(rows)
        whole = np.empty((int(counts.sum()), *rows.shape[1:]), dtype=rows.dtype)
        request = self.mpi.Iallgatherv(rows, (whole, (counts * int(np.prod(rows.shape[1:]))).tolist()))
        request.Wait() if whole.nbytes > 2**16 else self._wait(request)
        self.traffic.update(bytes=whole.nbytes, messages=1)
        return whole

    def swap(self, parts: list[np.ndarray], shapes: list[tuple[int, int]]) -> list[np.ndarray]:
        sent, sizes = np.concatenate([each.ravel() for each in parts]), [n * m for n, m in shapes]
        received = np.empty(sum(sizes), sent.dtype)
        self._wait(self.mpi.Ibarrier())
        self.mpi.Alltoallv((sent, [each.size for each in parts]), (received, sizes))
        self.traffic.update(bytes=sent.nbytes, messages=1)
        pieces = np.split(received, np.cumsum(sizes)[:-1])
        return [each.reshape(shape) for each, shape in zip(pieces, shapes, strict=True)]

    def gather(self, value: Value) -> list[Value]:
        self._wait(self.mpi.Ibarrier())
        return self.mpi.allgather(value)

    def broadcast(self, value: Value) -> Value:
        self._wait(self.mpi.Ibarrier())
        return self.mpi.bcast(value)

    def split(self, colour: int) -> Communicator:
        return MpiCommunicator(self.mpi.Split(colour, self.rank), self)

    def free(self) -> None:
        for team in self._teams.values():
            team.free()
        self.mpi.Free()

    def all_leave(self) -> bool:
        request, deadline = self._exit.Ibarrier(), time.monotonic() + _LEAVING_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
        return True

    def abort(self, status: int) -> None:
        if self.size > 1:
            sys.stderr.flush()
            time.sleep(0.2)  # the launcher drops output that is still in flight
            self.mpi.Abort(status)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if getattr(error, "met_by", None) is not self.mpi and not self.all_leave():
                sys.stderr.write(f"sable_hpc: rank {self.rank} failed alone:\n{traceback.format_exc()}")
                self.abort(1)
            error.met_by = self.mpi  # type: ignore[attr-defined]
            raise


def as_communicator(comm: Any) -> Communicator:
    """Accept None (one rank), an mpi4py communicator, or one of ours."""
    if comm is None:
        return Communicator()
    if isinstance(comm, Communicator):
        return comm
    if not hasattr(comm, "Split_type"):
        raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    return MpiCommunicator(comm)


def _from_environment(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _is_alone() -> bool:
    return os.environ.get(ALONE, "0") not in ("", "0")


def launcher_rank() -> int:
    """This process's rank according to its launcher, which is known even if MPI is not."""
    return 0 if _is_alone() else _from_environment(_LAUNCHER_RANKS) or 0


def _launcher_size() -> int:
    size = _from_environment(_LAUNCHER_SIZES)
    # SLURM_NTASKS is set in the batch script too, where a plain command is one process.
    if size is None and ("SLURM_STEP_ID" in os.environ or launcher_rank() > 0):
        size = _from_environment(("SLURM_NTASKS",))
    return max(size or 1, launcher_rank() + 1)


def world() -> Communicator:
    """All the ranks that were launched. MPI is not loaded unless a launcher started several."""
    launched = _launcher_size()
    if _is_alone() or (launched == 1 and "PMIX_RANK" not in os.environ):
        return Communicator()
    alone = f"If each process is a job of its own, as in a task farm, pass --alone or set {ALONE}=1"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if launched == 1:
            return Communicator()
        raise InputError(
            f"{launched} processes were launched, but MPI cannot be loaded ({str(error).splitlines()[0]}). "
            f"Install the 'mpi' extra (mpi4py) and load an MPI library. {alone}"
        ) from None
    if MPI.COMM_WORLD.Get_size() < launched:
        raise InputError(
            f"the launcher started {launched} processes, but MPI sees {MPI.COMM_WORLD.Get_size()}: it does "
            f"not match the MPI library ({mpi_library()}). Use that library's own mpiexec; with srun, "
            f"use --mpi=pmi2 for MPICH and --mpi=pmix for Open MPI. {alone}"
        )
    return MpiCommunicator(MPI.COMM_WORLD)


def mpi_library() -> str:
    """The name and version of the MPI library, or why there is none."""
    try:
        import mpi4py

        mpi4py.rc.initialize = False  # asking for the version must not start MPI
        from mpi4py import MPI
    except ImportError:
        return "none (mpi4py is not installed)"
    except RuntimeError:
        return "none (mpi4py finds no MPI library)"
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"
