"""The commands that compute."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

from sable_hpc.cli.console import reporting
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED, STOPPED
from sable_hpc.io.case.case import Case, read_case
from sable_hpc.io.outputs import Writer
from sable_hpc.io.store.results import Results
from sable_hpc.runtime.comm import Communicator
from sable_hpc.workflow import output
from sable_hpc.workflow.job import Job
from sable_hpc.workflow.journal import Options


def _report(summary: dict[str, Any], quiet: bool, said: Collection[str] = ()) -> int:
    if not quiet and "embedding" in summary:
        from sable_hpc.cli.embeddings import print_embedding

        print_embedding(summary)
    elif not quiet:
        from sable_hpc.cli.summary import print_summary

        print_summary(summary, said)
    solved = [summary["reference"], summary["hartree_fock"] or {}, *summary["inversions"]]
    solved.append(summary.get("embedding") or {})
    return CONVERGED if all(entry.get("converged", True) for entry in solved) else NOT_CONVERGED


def _execute(case: Case, arguments: Namespace, comm: Communicator) -> int:
    flags = {
        key: getattr(arguments, key)
        for key in ("backend", "distribute", "groups", "force", "task", "reference_from")
    }
    with reporting(comm.rank == 0, arguments.quiet, summarised=not arguments.quiet) as display:
        hooks = {"callback": display.step, "on_progress": display.advance, "stop_requested": arguments.stop}
        options = Options(
            **flags, **hooks, on_saving=arguments.stop.saving.set, checkpoint_seconds=arguments.checkpoint
        )
        results = Job(case, arguments.output, options, comm).execute()
    return comm.on_root(
        lambda: _report(
            (results or Results.verified(arguments.output)).summary(), arguments.quiet, display.said
        )
    )


def run(arguments: Namespace, comm: Communicator) -> int:
    return _execute(comm.together(lambda: read_case(arguments.case)), arguments, comm)


def invert(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.cli.flags_to_case import case_from_flags

    return _execute(comm.together(lambda: case_from_flags(arguments)), arguments, comm)


def rpa(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.cli.flags_to_case import rpa_case

    return _execute(comm.together(lambda: rpa_case(arguments)), arguments, comm)


def embed(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.cli.embeddings import embedding_case

    return _execute(comm.together(lambda: embedding_case(arguments.calculation, arguments)), arguments, comm)


def merge(arguments: Namespace, comm: Communicator) -> int:
    summary = output.merge(arguments.parts, arguments.output, arguments.force).summary()
    status = _report(summary, quiet=False)
    return status if summary["complete"] else STOPPED


def paper(arguments: Namespace, comm: Communicator) -> int:
    from sable_hpc.studies.runner import run_studies

    with reporting(comm.rank == 0):
        names = [*arguments.studies, *arguments.study]
        converged = run_studies(
            arguments.output, Writer(arguments.force), names, arguments.backend, comm, arguments.stop
        )
    return CONVERGED if converged else NOT_CONVERGED
