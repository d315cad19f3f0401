"""A job's ground states: solved on all ranks, with checkpoints, or read from its file."""

import time
from dataclasses import replace

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import Stopped
from sable_hpc.io.store import records
from sable_hpc.references.source import Computed
from sable_hpc.solvers.progress import Step, log
from sable_hpc.solvers.results import GroundState
from sable_hpc.workflow.journal import Journal, outcome

_SLOW_ITERATION = 2.0  # seconds; a stop may not wait for the next such one, so each is saved


def ground_state(journal: Journal, source: Computed, basis: PlaneWaveBasis, name: str) -> GroundState:
    """`name` is that of its record."""
    comm, archive, options = basis.comm, journal.archive, journal.options
    checkpoint = "checkpoint" if name == "hartree_fock" else f"checkpoint_{name}"
    saved = stepped = time.monotonic()

    def stored(name: str) -> GroundState | None:
        if name not in archive.names:
            return None
        return comm.together(
            lambda: records.Decoder(basis, archive.read("basis")).decode(GroundState, archive.read(name))
        )

    def on_step(step: Step) -> None:
        nonlocal saved, stepped
        if options.callback is not None:
            options.callback(replace(step, solver=source.title))
        stopping, now = journal.must_stop(comm), time.monotonic()
        due = stopping or now - saved > options.checkpoint_seconds or now - stepped > _SLOW_ITERATION
        if comm.max(due) and step._snapshot:
            snapshot = journal.with_orbitals_on_disk(checkpoint, step._snapshot())
            journal.save(comm, checkpoint, lambda: records.encode(snapshot))
            saved = time.monotonic()
        stepped = time.monotonic()
        if stopping:
            raise Stopped

    if (result := stored(name)) is not None:
        return result
    if checkpoint in archive.names and comm.rank == 0:
        log.info(f"{source.title} resumes from its checkpoint")
    solved = source.solve(basis, stored(checkpoint), on_step)
    solved = replace(solved, notes=(*solved.notes, *journal.notes))
    solved = journal.with_orbitals_on_disk(name, solved)
    along_path = journal.band_path(solved)
    journal.save(comm, name, lambda: {"kind": source.kind} | records.encode_result(solved) | along_path)
    if comm.rank == 0:
        log.info(f"{source.title}: {outcome(solved)}, energy {solved.energy.total:.10f}")
    return solved
