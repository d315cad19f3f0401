"""The entry point: signals, errors and the exit status. It imports nothing heavy before it must."""

import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from sable_hpc.cli.arguments import parser, with_density_first

CONVERGED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 2, 3, 75
_STOPPABLE = "run", "invert", "rpa", "embed", "batch", "paper"
_GRACE_SECONDS = 4.0
_STOPPED = "stopped on a signal. Finished work is saved: run the same command to resume"


class StopRequest:
    """Turns SIGTERM, SIGUSR1 and Ctrl-C into a flag, which the solvers check between iterations.

    An iteration that outlasts the grace is abandoned. All finished work is already in the journal.
    """

    def __init__(self) -> None:
        self.received: list[int] = []
        self.saving = threading.Event()  # the work has ended, and only the writing remains

    def listen(self) -> None:
        for name in ("SIGTERM", "SIGUSR1", "SIGINT"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self._receive)

    def _receive(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and self.received.count(number) >= 2:
            os._exit(STOPPED)  # a launcher may relay one Ctrl-C twice, so it takes a third to insist
        if not self.received:
            threading.Thread(target=self._watch, daemon=True).start()
        self.received.append(number)

    def _watch(self) -> None:
        if not self.saving.wait(_GRACE_SECONDS):
            os.write(2, f"sable-hpc: {_STOPPED}\n".encode())
            time.sleep(0.2)  # a launcher drops output that is still in flight
            os._exit(STOPPED)

    def __call__(self) -> bool:
        return bool(self.received)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(with_density_first(list(sys.argv[1:] if argv is None else argv)))
    if argv is None:  # the process is ours, and what it imports lives to its end
        gc.disable()
    arguments.stop = StopRequest()
    if arguments.command in _STOPPABLE:
        arguments.stop.listen()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")

    from sable_hpc.errors import InputError, Stopped
    from sable_hpc.runtime.comm import ALONE, Communicator, launcher_rank, world

    if getattr(arguments, "alone", False):
        os.environ[ALONE] = "1"
    comm, speaks = Communicator(), launcher_rank() == 0
    try:
        if arguments.command in (*_STOPPABLE, "selftest", "info"):
            comm = world()
        elif not speaks:
            return CONVERGED
        module, function = arguments.handler
        handler = getattr(import_module(f"sable_hpc.cli.{module}"), function)
        if argv is None:
            gc.freeze()
            gc.enable()
        return handler(arguments, comm)
    except InputError as error:
        status, message = BAD_INPUT, f"error: {error}"
    except (Stopped, KeyboardInterrupt):
        status, message = STOPPED, _STOPPED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CONVERGED
    except Exception as error:
        # Only this rank may know, and the others would wait for it for ever.
        status = BAD_INPUT if isinstance(error, MemoryError) else 1
        advice = f"out of memory ({error}): give it more, or take a smaller cut-off, mesh or grid\n"
        sys.stderr.write(
            f"sable-hpc: rank {comm.rank}: {advice if status == BAD_INPUT else traceback.format_exc()}"
        )
        comm.abort(status)
        return status
    finally:
        arguments.stop.saving.set()
    shared = comm.all_leave()
    if speaks or not shared:
        print(f"sable-hpc: {message}", file=sys.stderr, flush=True)
    if not shared:
        comm.abort(status)
    return status
