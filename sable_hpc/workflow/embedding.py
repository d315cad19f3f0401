"""A job's embedding: on all ranks, with each step in ε kept, so that a stopped job goes on."""

from dataclasses import replace

from sable_hpc.embedding.embed import run_embedding
from sable_hpc.errors import Stopped
from sable_hpc.inversion.path import History
from sable_hpc.io.case.setup import Setup
from sable_hpc.io.store.embeddings import HISTORY, NAME, encode_embedding
from sable_hpc.references.occupations import occupation_options
from sable_hpc.references.source import Reference
from sable_hpc.solvers.progress import Step, log
from sable_hpc.workflow.journal import Journal


def embed(journal: Journal, setup: Setup, reference: Reference) -> None:
    comm, table = journal.world, journal.settings.embedding
    assert table is not None
    assert setup.partition is not None

    def on_step(step: Step) -> None:
        if journal.options.callback is not None:
            journal.options.callback(replace(step, solver="embedding"))
        if journal.must_stop(comm):
            raise Stopped

    known = comm.together(lambda: journal.archive.read(HISTORY)) if HISTORY in journal.archive.names else {}
    if known and comm.rank == 0:
        log.info(f"the embedding resumes after {len(known.get('steps', ()))} step(s) in ε")
    history = History(known, lambda arrays: journal.save(comm, HISTORY, lambda: arrays))
    occupations = setup.occupations if reference.state is None else occupation_options(reference.state)
    reference = replace(reference, notes=(*reference.notes, *journal.notes))
    result = run_embedding(reference, setup.partition, table, occupations, on_step, history)
    journal.save(comm, NAME, lambda: encode_embedding(result))
