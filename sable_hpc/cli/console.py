"""Progress and the log: a live line on a terminal, and plain lines in a file."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sable_hpc.solvers.progress import Step, log

_LOG_SECONDS = 10.0
_SILENT_SECONDS = 15.0
_JITTER = 0.2


class _Lines(logging.Handler):
    """Says each warning once, however many runs repeat it."""

    def __init__(self, said: set[str]) -> None:
        super().__init__()
        self._said = said

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            sys.stderr.write(text + "\n")  # looked up now, as the live display redirects it
            sys.stderr.flush()


class Display:
    def __init__(self) -> None:
        self._last = time.monotonic()
        self._runs, self._total, self._share, self._solver = 0, 1, 0.0, ""
        self._doing = "no iteration has ended yet"
        self.said: set[str] = set()  # the log's messages
        self.update: Callable[..., None] | None = None

    def step(self, step: Step) -> None:
        now = time.monotonic()
        # A residual may rise a little on the way. A large setback is a change of method, and is shown.
        if step.solver != self._solver or not self._share - _JITTER < step.done < self._share:
            self._share = step.done
        self._doing = f"{step.solver}, after iteration {step.iteration}"
        self._solver, inverting = step.solver, step.solver.startswith("run")
        done = min(0.99, (self._runs + self._share) / self._total if inverting else self._share)
        if now - self._last > (_LOG_SECONDS if self.update is None else 0.1):
            self._last, text = now, f"{step.solver}: iteration {step.iteration}"
            text += f", residual {step.residual:.1e}" * math.isfinite(step.residual)
            if self.update is None:
                log.info(f"{text}; about {done:.0%} of {'the inversions' if inverting else 'it'} done")
            else:
                self.update(description=text, completed=done, total=1.0)

    def beat(self, ended: threading.Event) -> None:
        """Speak when reading, setting up or one iteration takes long. It runs in a thread of its own."""
        began = time.monotonic()
        while not ended.wait(1.0):
            if (now := time.monotonic()) - self._last > _SILENT_SECONDS:
                self._last = now
                log.info(f"still working after {now - began:.0f} s: {self._doing}")

    def advance(self, done: int, total: int) -> None:
        self._runs, self._total, self._share = done, total, 0.0


@contextmanager
def reporting(
    speaks: bool, quiet: bool = False, notes: bool = True, summarised: bool = False
) -> Iterator[Display]:
    """Only the rank that `speaks` prints. Without `notes`, it prints only the command's own messages.

    The notes of results that will be `summarised` are left to that summary.
    """
    display = Display()
    handler = _Lines(display.said) if speaks else logging.NullHandler()
    level = log.level
    if summarised:
        handler.addFilter(lambda record: not hasattr(record, "of_result"))
    if not notes:
        handler.addFilter(
            lambda record: Path(record.pathname).parent == Path(__file__).parent or record.module == "locks"
        )
    with ExitStack() as stack:
        log.addHandler(handler)
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        stack.callback(log.removeHandler, handler)
        stack.callback(log.setLevel, level)
        stack.callback(setattr, log, "propagate", log.propagate)
        log.propagate = False  # or a library's handler on the root would say it all again
        if speaks and not quiet and sys.stderr.isatty():
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
            )
            bar = stack.enter_context(
                progress.Progress(*columns, console=console.Console(stderr=True), transient=True)
            )
            task = bar.add_task("starting", total=None)
            display.update = lambda **changes: bar.update(task, **changes)
        elif speaks and not quiet:
            ended = threading.Event()
            stack.callback(ended.set)
            threading.Thread(target=display.beat, args=(ended,), daemon=True).start()
        yield display
