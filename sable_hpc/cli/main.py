"""The entry point: signals, errors and the exit status. It imports nothing heavy before it must."""

import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from sable_hpc.cli.arguments import parser

CONVERGED, BAD_INPUT, NOT_CONVERGED, STOPPED = 0, 2, 3, 75


class StopRequest:
    """Turns SIGTERM, SIGUSR1 and Ctrl-C into a flag, which the solvers check between iterations."""

    def __init__(self) -> None:
        self.received: list[int] = []

    def listen(self) -> None:
        for name in ("SIGTERM", "SIGUSR1", "SIGINT"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self._receive)

    def _receive(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and self.received.count(number) >= 2:
            os._exit(STOPPED)  # a launcher may relay one Ctrl-C twice, so it takes a third to insist
        self.received.append(number)

    def __call__(self) -> bool:
        return bool(self.received)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    arguments.stop = StopRequest()
    if arguments.command in ("run", "invert", "paper"):
        arguments.stop.listen()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")

    from sable_hpc.errors import InputError, Stopped
    from sable_hpc.runtime.comm import Communicator, launcher_rank, world

    comm, speaks = Communicator(), launcher_rank() == 0
    try:
        if arguments.command in ("run", "invert", "paper", "selftest", "info"):
            comm = world()
        elif not speaks:
            return CONVERGED
        module, function = arguments.handler
        return getattr(import_module(f"sable_hpc.cli.{module}"), function)(arguments, comm)
    except InputError as error:
        status, message = BAD_INPUT, f"error: {error}"
    except (Stopped, KeyboardInterrupt):
        status, message = (
            STOPPED,
            "stopped on a signal. Finished work is saved: run the same command to resume",
        )
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CONVERGED
    except Exception as error:
        # Only this rank may know, and the others would wait for it for ever.
        status = BAD_INPUT if isinstance(error, MemoryError) else 1
        advice = "out of memory: lower g_cut, n_bvk or electrons\n"
        sys.stderr.write(
            f"sable-hpc: rank {comm.rank}: {advice if status == BAD_INPUT else traceback.format_exc()}"
        )
        comm.abort(status)
        return status
    shared = comm.all_leave()
    if speaks or not shared:
        print(f"sable-hpc: {message}", file=sys.stderr, flush=True)
    if not shared:
        comm.abort(status)
    return status
