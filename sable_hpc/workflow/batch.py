"""Many inputs, each an ordinary job, shared among groups of ranks or the tasks of a job array."""

import gc
import shutil
import traceback
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

from sable_hpc.analysis.results import total_error
from sable_hpc.errors import InputError, Stopped
from sable_hpc.io import files
from sable_hpc.io.case.case import Case
from sable_hpc.io.store import sets
from sable_hpc.io.store.results import Results
from sable_hpc.io.store.sets import Entry, ResultSet
from sable_hpc.runtime.comm import Communicator
from sable_hpc.workflow.job import Job
from sable_hpc.workflow.journal import Options
from sable_hpc.workflow.plan import Queue


def _numbers(summary: dict[str, Any]) -> dict[str, float | None]:
    """Of the last run."""
    numbers = {"atoms": summary["atoms"]}
    for run in summary["inversions"][-1:]:
        energies = run.get("decomposition") or {}
        parts = run.get("errors", {}).values()
        numbers |= {name: run.get(name) for name in ("gap", "gap_error", "epsilon")}
        numbers |= {name: energies.get(name) for name in ("non_interacting", "xc", "total")}
        numbers["energy_error"] = energies.get("error")
        numbers["v_xc_error"] = total_error(parts) if parts else None
    return numbers


def _outcome(entry: Entry, summary: dict[str, Any]) -> Entry:
    if summary["converged"]:
        return replace(entry, status=sets.CONVERGED, message="", numbers=_numbers(summary))
    solved = [summary["reference"], summary["hartree_fock"] or {}, *summary["inversions"]]
    failure = next((each["failure"] for each in solved if "failure" in each), "")
    return replace(entry, status=sets.NOT_CONVERGED, message=failure, numbers={"atoms": summary["atoms"]})


@dataclass(frozen=True)
class Batch:
    results: ResultSet
    case_of: Callable[[Path], Case]
    settings: str  # the flags, as text
    options: Options  # whose `groups` and `task` divide the inputs
    world: Communicator
    on_outcome: Callable[[Entry], None]

    def _run(self, entry: Entry, path: Path, comm: Communicator) -> Entry:
        output = self.results.result_path(entry)
        case = comm.together(lambda: self.case_of(path))
        job = Job(case, output, replace(self.options, groups=None, task=None, on_saving=bool), comm)
        job.execute()
        read = [*case.files, *job.setup.files, *filter(None, [case.path]), output]
        stamps = {self.results.relative(each): sets.stamp(each) for each in read}
        summary = comm.on_root(lambda: Results(output).summary())
        return _outcome(replace(entry, settings=self.settings, stamps=stamps), summary)

    def _attempt(self, entry: Entry, path: Path, comm: Communicator) -> Entry:
        try:
            return self._run(entry, path, comm)
        except InputError as error:
            message = str(error)
        except Stopped:
            raise
        except Exception as error:
            if comm.size > 1:  # only this rank may know, and the others would wait for it for ever
                raise
            traceback.print_exc()
            message = f"it failed with {type(error).__name__}: {error}"
        return Entry(entry.name, entry.input, sets.REFUSED, message)

    def _work(self, pending: list[tuple[Entry, Path]], claims: Path) -> bool:
        """Whether it was stopped."""
        world = self.world
        groups = min(self.options.groups or world.size, world.size, len(pending))
        number = world.rank * groups // world.size
        comm = world if groups == 1 else world.split(number)
        queue = Queue(claims, [list(range(first, len(pending), groups)) for first in range(groups)], number)
        try:
            while (place := comm.on_root(queue.take)) is not None:
                if comm.max(self.options.stop_requested()):
                    return True
                entry = self._attempt(*pending[place], comm)
                comm.on_root(partial(self._record, entry))
                gc.collect()  # a basis and its caches refer to each other
        except Stopped:
            return True
        return False

    def _record(self, entry: Entry) -> None:
        self.results.save(entry)
        self.on_outcome(entry)

    def _pending(self, inputs: Sequence[Path]) -> tuple[list[Entry], list[tuple[Entry, Path]]]:
        """This task's entries, and those of them that are still to do."""
        paths = list({self.results.relative(path): path for path in inputs}.values())
        mine = list(zip(self.results.enrol(paths), paths, strict=True))
        if self.options.task is not None:
            task, tasks = self.options.task
            mine = mine[task - 1 :: tasks] if task else []
        is_due = (
            self.options.force or not self.results.is_current(entry, self.settings) for entry, _ in mine
        )
        return [entry for entry, _ in mine], list(compress(mine, is_due))

    def execute(self, inputs: Sequence[Path]) -> list[Entry]:
        """The entries of this task's inputs. Collective."""
        world = self.world
        mine, pending = world.on_root(lambda: self._pending(inputs))
        stopped = False
        if pending:
            claims = self.results.folder / world.broadcast(f".claims.{uuid.uuid4().hex}")
            with files.writing(claims):
                claims.mkdir(exist_ok=True)
            world.on_root(self.results.write_summary)
            stopped = bool(world.max(world.together(lambda: self._work(pending, claims))))
            world.on_root(lambda: shutil.rmtree(claims, ignore_errors=True))
        self.options.on_saving()
        names = {entry.name for entry in mine}
        entries = world.on_root(self.results.write_summary)
        if stopped:
            raise Stopped
        return [entry for entry in entries if entry.name in names]
