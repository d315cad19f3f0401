"""Many inputs, each an ordinary job, shared among groups of ranks or the tasks of a job array."""

import gc
import shutil
import socket
import traceback
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from sable_hpc.errors import InputError, Stopped
from sable_hpc.io import files, locks
from sable_hpc.io.case.case import Case
from sable_hpc.io.case.identity import is_recorded
from sable_hpc.io.outputs import RESULT, Writer
from sable_hpc.io.store.archive import Archive
from sable_hpc.io.store.set_inputs import Note, place_of
from sable_hpc.io.store.set_rows import CONVERGED, MISSING, REFUSED, Entry
from sable_hpc.io.store.sets import ResultSet
from sable_hpc.runtime.comm import Communicator
from sable_hpc.workflow import resuming
from sable_hpc.workflow.job import Job
from sable_hpc.workflow.journal import Options
from sable_hpc.workflow.plan import Queue
from sable_hpc.workflow.work import Work


@dataclass(frozen=True)
class _Plan:
    """What is to be done for one input. With neither an outcome nor work, it waits for the second round."""

    outcome: Entry | None = None
    computes: bool = False
    replaced: Entry | None = None  # the result whose place it will take
    continued: Path | None = None  # a file whose runs it keeps


@dataclass(frozen=True)
class Batch:
    """It makes two rounds, since what stands in an input's way may turn out to belong to a later input."""

    results: ResultSet
    case_of: Callable[[Path], Case]
    options: Options  # whose `groups` and `task` divide the inputs
    world: Communicator
    on_outcome: Callable[[Entry], None]
    _computed: set[str] = field(default_factory=set)  # so that force does not repeat the work for a copy

    def _archive(self, entry: Entry) -> Archive:
        return Archive(self.results.result_path(entry))

    def _is_edited(self, work: Work, earlier: Entry) -> bool:
        """Whether an input itself is no longer what it was, and not only the command's flags."""
        archive = self._archive(earlier)
        if resuming.changed_files(archive.sources, work):
            return True
        if work.case.path is None:
            return work.density_digest not in archive.sources.values()
        # An earlier release may have recorded too little to give its result the identity that it should have.
        return is_recorded(archive.header) or archive.header["text"] != work.case.text

    def _reuse(self, note: Note, done: Entry) -> _Plan:
        if done.name != note.name:
            message = f"it is the same work as {done.name}"
            self.on_outcome(replace(done, name=note.name, input=note.input, message=message))
        elif done.status != CONVERGED:
            self.on_outcome(replace(done, input=note.input))
        self.results.discard_unfinished(done.identity)  # what a stopped rerun has left
        return _Plan(done)

    def _plan(self, path: Path, job: Job, is_last_round: bool) -> _Plan:
        results, work = self.results, job.work
        note, force = results.note(path), self.options.force
        done, earlier = results.result_of(*work.identities()), results.result_of(note.identity)
        own = results.held_for(note)
        if earlier is not None and earlier != done and not self._is_edited(work, earlier):
            # The earlier result stands until another replaces it. Without force, only a longer sweep may.
            if not force:
                job.can_continue(results.result_path(earlier))
        elif done is None:
            results.record(path, identity=work.identity, status=MISSING, message="")
        if done is not None:
            results.record(path, identity=done.identity, status=MISSING, message="")
            is_due = force and work.identity not in self._computed
            return _Plan(computes=True, replaced=done) if is_due else self._reuse(note, done)
        if own is None:
            return _Plan(computes=True)
        if not is_last_round:
            return _Plan()
        Writer(inputs=job.inputs).check_place(target := results.result_path(own), RESULT)
        is_continued = not force and job.can_continue(target)
        return _Plan(computes=True, replaced=own, continued=target if is_continued else None)

    def _run(self, path: Path, comm: Communicator, is_last_round: bool) -> Entry | None:
        options = replace(self.options, groups=None, task=None, on_saving=bool)
        job = Job(comm.together(lambda: self.case_of(path)), self.results.unfinished_path, options, comm)
        identity = job.work.identity
        # Another batch may be at the same work. It is waited for only when nothing else is left.
        turn = locks.holding(
            self.results.hidden / identity, lambda: not is_last_round or options.stop_requested()
        )

        def planned() -> _Plan:
            with self.results.locked():
                return self._plan(path, job, is_last_round)

        with ExitStack() as stack:
            if not comm.on_root(lambda: stack.enter_context(turn)):
                if is_last_round:
                    raise Stopped
                return None
            plan = comm.on_root(planned)
            if not plan.computes:
                return plan.outcome
            job.execute(plan.continued)
            entry = comm.on_root(lambda: self.results.publish(path, identity, plan.replaced))
        self._computed.add(identity)
        comm.on_root(lambda: self.on_outcome(entry))
        return entry

    def _refuse(self, path: Path, message: str) -> Entry:
        note = self.results.record(path, status=REFUSED, message=message)
        self.on_outcome(entry := Entry(note.name, note.input, REFUSED, message))
        return entry

    def _attempt(self, path: Path, comm: Communicator, is_last_round: bool) -> Entry | None:
        try:
            return self._run(path, comm, is_last_round)
        except InputError as error:
            if files.is_full_disk(error):  # which is no fault of this input, and would refuse all the others
                raise
            message = str(error)
        except Stopped:
            raise
        except Exception as error:
            if comm.size > 1:  # only this rank may know, and the others would wait for it for ever
                raise
            traceback.print_exc()
            message = f"it failed with {type(error).__name__}: {error}"
        return comm.on_root(lambda: self._refuse(path, message))

    @contextmanager
    def _claims(self) -> Iterator[Path]:
        """A folder in which the groups claim their inputs. Those of killed batches are cleared away.

        Some file systems keep their locks by host, so that another host's batch would seem dead.
        """
        hidden, prefix = self.results.hidden, f"queue-{zlib.crc32(socket.gethostname().encode()):08x}-"
        for folder in [each for each in hidden.glob(f"{prefix}*") if each.is_dir()]:
            if locks.is_abandoned(folder):
                shutil.rmtree(folder, ignore_errors=True)
                locks.lock_beside(folder).unlink(missing_ok=True)
        for folder in self.results.folder.glob(".claims." + "[0-9a-f]" * 32):  # of 0.4.0
            shutil.rmtree(folder, ignore_errors=True)
        with locks.holding(claims := hidden / f"{prefix}{uuid.uuid4().hex}"):
            files.make_folder(claims)
            try:
                yield claims
            finally:
                shutil.rmtree(claims, ignore_errors=True)

    def _round(self, paths: list[Path], is_last_round: bool) -> tuple[dict[int, str], bool]:
        """The status of each input that it has dealt with, by its place; and whether it was stopped."""
        world, statuses = self.world, {}
        groups = min(self.options.groups or world.size, world.size, len(paths))
        number = world.rank * groups // world.size
        comm = world if groups == 1 else world.split(number)

        def work(queue: Queue) -> bool:
            with suppress(Stopped):
                while (place := comm.on_root(queue.take)) is not None:
                    if comm.max(self.options.stop_requested()):
                        raise Stopped
                    if (entry := self._attempt(paths[place], comm, is_last_round)) is not None:
                        statuses[place] = entry.status
                    gc.collect()  # a basis and its caches refer to each other
                return False
            return True

        with ExitStack() as stack:
            claims = world.on_root(lambda: stack.enter_context(self._claims()))
            queue = Queue(claims, [list(range(first, len(paths), groups)) for first in range(groups)], number)
            stopped = bool(world.max(world.together(partial(work, queue))))
        if comm is not world:
            comm.free()
        return {place: each for share in world.gather(statuses) for place, each in share.items()}, stopped

    def execute(self, inputs: Sequence[Path]) -> list[str]:
        """The status of each of this task's inputs. Collective."""
        world, results = self.world, self.results
        pending = list({place_of(path): path for path in inputs}.values())
        results.join(world.on_root(lambda: results.open(pending, self.options.force)))
        if self.options.task is not None:
            task, tasks = self.options.task
            pending = pending[task - 1 :: tasks] if task else []
        statuses: list[str] = []
        for is_last_round in (False, True):
            if not pending:
                break
            found, stopped = self._round(pending, is_last_round)
            statuses += found.values()
            pending = [path for place, path in enumerate(pending) if place not in found]
            if stopped or not pending:
                self.options.on_saving()
            world.on_root(results.settle)
            if stopped:
                raise Stopped
        return statuses
