"""Running a case: its ground states once, on all ranks; then the inversions, shared among groups of them."""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError, Stopped, choice, integer
from sable_hpc.io.case.case import Case
from sable_hpc.io.outputs import RESULT, Writer
from sable_hpc.io.store import embeddings
from sable_hpc.io.store.archive import Archive, new_header, parts_folder
from sable_hpc.io.store.basis_record import encode_basis
from sable_hpc.io.store.records import Record
from sable_hpc.io.store.results import Results, reference_record, run_name
from sable_hpc.references.baseline import lasting_notes
from sable_hpc.references.source import Computed, Reference
from sable_hpc.runtime.backend import select_backend
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import log
from sable_hpc.workflow import output, plan, resuming
from sable_hpc.workflow.embedding import embed
from sable_hpc.workflow.ground_states import ground_state
from sable_hpc.workflow.journal import Journal, Options
from sable_hpc.workflow.sweep import Sweep
from sable_hpc.workflow.work import Work


class Job:
    def __init__(
        self, case: Case, path: Path | Callable[[str], Path], options: Options, comm: Communicator
    ) -> None:
        """The output's `path` may be a function of the work's identity."""
        self.case, self.options, self.comm = case, options, comm
        choice("distribute", options.distribute, plan.DISTRIBUTIONS)
        if options.groups is not None and integer("groups", options.groups, least=1) > comm.size:
            raise InputError(f"groups is {options.groups}, but there are only {comm.size} rank(s)")
        self.runs = plan.planned_runs(case.settings)
        self.work = comm.together(lambda: Work.read(case, select_backend(options.backend, comm), comm))
        self.work.check_alike(comm)
        self.setup, self.path = self.work.setup, path if isinstance(path, Path) else path(self.work.identity)
        self.inputs = [*self.work.digests, *filter(None, [case.path, options.reference_from])]
        source, forward = self.setup.source, self.setup.hartree_fock
        # The ground states to solve, by the names of their records.
        self.computed: dict[str, Computed] = {} if forward is None else {"hartree_fock": forward}
        if isinstance(source, Computed) and source is not forward:
            self.computed["reference"] = source
        if self.setup.baseline is not None:
            self.computed["baseline"] = self.setup.baseline.ours

    def _header(self) -> Record:
        return new_header(
            fingerprint=self.work.identity,
            text=self.case.text,
            settings=json.dumps(self.case.settings.model_dump(exclude_none=True)),
            defaults=json.dumps(resuming.defaults(self.work)),
            runs=self.runs,
            needs_hartree_fock="hartree_fock" in self.computed,
        )

    def _first_records(self) -> dict[str, Archive | Record]:
        first: dict[str, Archive | Record] = {"basis": encode_basis(self.setup.basis)}
        if isinstance(source := self.setup.source, Reference):
            first["reference"] = reference_record(
                self.case.settings.reference.kind, source.components, source.notes
            )
        if self.options.reference_from is not None:
            other = Archive(self.options.reference_from)
            if not self.work.is_in(other.header):
                raise InputError(f"--reference-from: {other.path} holds the results of another case")
            for name, each in self.computed.items():
                if name not in other.names:
                    raise InputError(f"--reference-from: {each.title} is not finished in {other.path}")
                first[name] = other
        return first

    def can_continue(self, path: Path) -> bool:
        """Whether there is a file to go on from. One of other work is refused."""
        return resuming.kept_work(path, self.work, self._header()) is not None

    def _kept(self, continued: Path | None, header: Record) -> dict[str, Any] | None:
        """As `resuming.kept_work` gives it."""
        if self.options.force:
            return None
        if continued is None or self.path.exists():
            return resuming.kept_work(self.path, self.work, header)
        archive = Archive(continued)
        return resuming.kept_work(continued, self.work, header) or dict.fromkeys(archive.names, archive)

    def execute(self, continued: Path | None = None) -> Results | None:
        """The results, if there was anything to do. A new file takes over the work that `continued` holds."""
        comm, path, task = self.comm, self.path, self.options.task
        comm.on_root(lambda: Writer(inputs=self.inputs).check_place(path, RESULT))
        header = comm.on_root(self._header)
        with output.locked(path, comm):
            kept = comm.on_root(lambda: self._kept(continued, header))
            if kept is None:
                output.begin(path, header, comm.together(self._first_records), comm)
            elif kept:
                output.begin(path, header, kept, comm)
            archive = comm.on_root(lambda: Archive(path))
            wanted = (
                range(len(self.runs))
                if task is None
                else plan.task_share(self.runs, *task)
                if task[0]
                else []
            )
            pending = [index for index in wanted if run_name(index) not in archive.names]
            self._announce(None if kept is None else len(wanted) - len(pending), len(wanted))
            if (
                pending
                or set(self.computed) - archive.names
                or self._embeds(archive)
                or kept
                or comm.on_root(parts_folder(path).exists)
            ):
                return self._work(archive, pending)
        return None

    def _embeds(self, archive: Archive) -> bool:
        """In a job array, the first task does."""
        is_mine = self.options.task is None or self.options.task[0] == 1
        return is_mine and self.case.settings.embedding is not None and embeddings.NAME not in archive.names

    def _announce(self, done: int | None, total: int) -> None:
        if self.comm.rank:
            return
        basis, ranks = self.setup.basis, f"{self.comm.size} rank{'s' * (self.comm.size > 1)}"
        path, mesh = "matrix-free" if basis.matrix_free else "dense", f"{len(basis.mesh.points)} k-points"
        if basis.system.atoms:
            names = ", ".join(each.name for each in basis.system.pseudopotentials.values())
            counts = f"{len(basis.system.atoms)} atom(s), {basis.system.electrons:g} electrons"
            log.info(f"{counts}; pseudopotentials: {names}")
            mesh = f"{len(basis.k_fractional)} of {mesh} by {len(basis.group)} operation(s)"
        log.info(f"{len(basis.m)} plane waves ({path}), {mesh}, {ranks}")
        log.info(f"backend: {basis.backend.description}")
        notes = getattr(self.setup.source, "notes", ())
        for note in (*(notes if self.setup.baseline is None else lasting_notes(notes)), *self.setup.notes):
            log.log(logging.INFO if note in self.case.notes else logging.WARNING, note)
        if done is not None and self.case.settings.embedding is None:
            log.info(f"resuming {self.path}: {done} of {total} inversions are done")

    def _work(self, archive: Archive, pending: list[int]) -> Results:
        setup, claims = self.setup, self.comm.on_root(lambda: output.open_journal(self.path))
        journal = Journal(archive, claims, self.case.settings, self.options, self.comm, setup.notes)
        try:
            states = {
                name: ground_state(journal, each, setup.basis, name) for name, each in self.computed.items()
            }
            if pending or self._embeds(archive):
                own = states.get("reference") or states.get("hartree_fock")
                reference = Reference.of(own) if isinstance(setup.source, Computed) and own else setup.source
                assert isinstance(reference, Reference)
                if setup.baseline is not None:
                    reference = setup.baseline.applied(reference, states["baseline"])
                    record = reference_record("file", reference.components, reference.notes)
                    journal.save(self.comm, "reference", lambda: record)
                reference = reference.with_total_energy(self.case.settings.reference.total_energy)
                if pending:
                    Sweep(journal, setup, reference, states.get("hartree_fock")).execute(pending)
                else:
                    embed(journal, setup, reference)
        except Stopped:
            self._gather()
            raise
        return self._gather()

    def _gather(self) -> Results:
        self.options.on_saving()
        return output.gather(self.path, self.comm)
