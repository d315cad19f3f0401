"""Independent tasks, shared among the MPI ranks, or without MPI among one process for each core."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeAlias

from threadpoolctl import threadpool_limits

from sable_hpc.errors import Stopped
from sable_hpc.runtime.backend import Backend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import log

Stop: TypeAlias = Callable[[], bool]
Task: TypeAlias = Callable[[Backend, Stop], Any]  # must be picklable
Share: TypeAlias = Callable[[Sequence[Task]], Iterator[Any]]

_halt: Any = None  # a worker process's event


def _start_worker(halt: Any) -> None:
    global _halt
    _halt = halt
    for name in ("SIGINT", "SIGUSR1"):  # the parent hears them too, and sets the event
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: None)
    threadpool_limits(1)
    log.disabled = True

    def die_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _checked(task: Task, backend: Backend, stop: Stop) -> Any:
    if stop():
        raise Stopped
    return task(backend, stop)


def _in_worker(task: Task) -> Any:
    return _checked(task, Backend(), _halt.is_set)


@contextmanager
def workers(backend: Backend, comm: Communicator, stop: Stop) -> Iterator[Share]:
    """Yields a function that runs tasks, and gives every rank their results in order."""

    def among_ranks(tasks: Sequence[Task]) -> Iterator[Any]:
        def mine() -> list[Any] | None:
            try:
                return [_checked(task, backend, stop) for task in tasks[comm.rank :: comm.size]]
            except Stopped:
                return None

        shares: list[Any] = comm.gather(comm.together(mine))
        if None in shares:
            raise Stopped
        return (shares[index % comm.size][index // comm.size] for index in range(len(tasks)))

    def among_processes(tasks: Sequence[Task]) -> Iterator[Any]:
        for future in [pool.submit(_in_worker, task) for task in tasks]:
            while wait([future], timeout=0.1).not_done:
                if stop():
                    halt.set()
            yield future.result()

    if comm.size > 1:
        yield among_ranks
    elif backend.threads == 1:
        yield lambda tasks: (_checked(task, backend, stop) for task in tasks)
    else:
        context = multiprocessing.get_context("spawn")
        halt = context.Event()
        with ProcessPoolExecutor(backend.threads, context, _start_worker, (halt,)) as pool:
            try:
                yield among_processes
            finally:
                halt.set()
