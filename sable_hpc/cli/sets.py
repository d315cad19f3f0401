"""The command `batch`, and the reports on the set that it makes."""

import json
import sys
from argparse import Namespace
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from sable_hpc.cli.console import reporting
from sable_hpc.cli.flags_to_case import case_from_flags
from sable_hpc.cli.invert_flags import case_flags
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.errors import InputError
from sable_hpc.io.case.case import Case, read_case
from sable_hpc.io.store import sets
from sable_hpc.io.store.sets import Entry, ResultSet
from sable_hpc.model.rounding import with_error
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import log
from sable_hpc.workflow.batch import Batch
from sable_hpc.workflow.journal import Options


def _is_case(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _line(entry: Entry) -> str:
    text = f"{entry.name}: {entry.status}"
    if (gap := entry.numbers.get("gap")) is not None and entry.numbers["atoms"]:
        text += f", gap {with_error(gap, entry.numbers['gap_error'])} eV"
    return f"{text}: {entry.message}" if entry.message else text


def _counts(entries: list[Entry]) -> str:
    counts = Counter(entry.status for entry in entries)
    return ", ".join(f"{count} {status}" for status, count in sorted(counts.items())) or "no input"


def _check_flags(arguments: Namespace, flags: dict[str, object]) -> None:
    densities = [path for path in arguments.inputs if not _is_case(path)]
    if "total_energy" in flags and len(densities) > 1:
        raise InputError("--total-energy is of one density: give each input a case with its own total_energy")
    if arguments.reference_from is not None:
        raise InputError("--reference-from is for one case, and not for a batch")
    if flags and len(densities) < len(arguments.inputs):
        named = ", ".join(f"--{flag.replace('_', '-')}" for flag in flags)
        log.warning(f"a case file brings its own settings, so {named} does not apply to it")


def batch(arguments: Namespace, comm: Communicator) -> int:
    flags = case_flags(arguments)

    def case_of(path: Path) -> Case:
        if _is_case(path):
            return read_case(path)
        return case_from_flags(Namespace(**vars(arguments), density=path, down=None))

    def tell(entry: Entry) -> None:
        if not arguments.quiet or entry.status != sets.CONVERGED:
            sys.stderr.write(f"{_line(entry)}\n")
            sys.stderr.flush()

    keys = {key: getattr(arguments, key) for key in ("backend", "distribute", "groups", "force", "task")}
    with reporting(comm.rank == 0, arguments.quiet, notes=False) as display:
        _check_flags(arguments, flags)
        options = Options(
            **keys,
            callback=display.step,
            stop_requested=arguments.stop,
            on_saving=arguments.stop.saving.set,
            checkpoint_seconds=arguments.checkpoint,
        )
        work = Batch(
            ResultSet(arguments.output), case_of, json.dumps(flags, default=str), options, comm, tell
        )
        entries = work.execute(arguments.inputs)
    if comm.rank == 0 and not arguments.quiet:
        print(
            f"{_counts(entries)}. The table is {arguments.output / 'summary.csv'}, and each "
            f"result holds its own notes."
        )
    return CONVERGED if all(entry.status == sets.CONVERGED for entry in entries) else NOT_CONVERGED


def show(results: ResultSet, as_json: bool) -> None:
    entries = results.entries()
    if as_json:
        keys = "name", "input", "status", "message"
        print(
            json.dumps(
                [{key: asdict(each)[key] for key in keys} | each.numbers for each in entries], indent=1
            )
        )
    else:
        print(*map(_line, entries), _counts(entries), sep="\n")
