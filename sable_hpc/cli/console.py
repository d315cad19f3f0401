"""Progress and the log: a live line on a terminal, and plain lines in a file."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from sable_hpc.solvers.progress import Step, log

_LOG_SECONDS = 10.0


class _Lines(logging.Handler):
    """Says each warning once, however many runs repeat it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        if text not in self._said:
            self._said.add(text)
            sys.stderr.write(text + "\n")  # looked up now, as the live display redirects it
            sys.stderr.flush()


class Display:
    def __init__(self) -> None:
        self._last = time.monotonic()
        self.update: Callable[..., None] | None = None

    def step(self, step: Step) -> None:
        now = time.monotonic()
        if now - self._last > (_LOG_SECONDS if self.update is None else 0.1):
            self._last, text = now, f"{step.solver}: iteration {step.iteration}, residual {step.residual:.1e}"
            if self.update is None:
                log.info(text)
            else:
                self.update(description=text)

    def advance(self, done: int, total: int) -> None:
        if self.update is not None:
            self.update(completed=done, total=total)


@contextmanager
def reporting(speaks: bool, quiet: bool = False) -> Iterator[Display]:
    """Only the rank that `speaks` prints."""
    handler, display, level = _Lines() if speaks else logging.NullHandler(), Display(), log.level
    with ExitStack() as stack:
        log.addHandler(handler)
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        stack.callback(log.removeHandler, handler)
        stack.callback(log.setLevel, level)
        if speaks and not quiet and sys.stderr.isatty():
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            )
            bar = stack.enter_context(
                progress.Progress(*columns, console=console.Console(stderr=True), transient=True)
            )
            task = bar.add_task("starting", total=None)
            display.update = lambda **changes: bar.update(task, **changes)
        yield display
