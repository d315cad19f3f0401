"""The command `batch`, and the reports on the set that it makes."""

import json
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sable_hpc.cli import embeddings
from sable_hpc.cli.console import reporting
from sable_hpc.cli.flags_to_case import case_from_flags
from sable_hpc.cli.invert_flags import case_flags
from sable_hpc.cli.main import CONVERGED, NOT_CONVERGED
from sable_hpc.embedding.options import FragmentOptions
from sable_hpc.errors import InputError
from sable_hpc.io.case.case import Case, read_case
from sable_hpc.io.store import set_rows
from sable_hpc.io.store.set_rows import Entry, printable
from sable_hpc.io.store.sets import ResultSet
from sable_hpc.model.rounding import with_error
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import log
from sable_hpc.workflow.batch import Batch
from sable_hpc.workflow.journal import Options


def _is_case(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def _gap(values: dict[str, Any]) -> str:
    if "misplaced" in values:
        return f", {values['misplaced']:.3%} of the electrons misplaced, at ε = {values['epsilon']:g}"
    for key, title in (("fundamental_gap", "fundamental gap"), ("gap", "gap on the mesh")):
        if values.get(key) is not None and values["atoms"]:
            return f", {title} {with_error(values[key], values[f'{key}_error'])} eV"
    return ""


def _line(entry: Entry) -> str:
    text, values = f"{entry.name}: {entry.status}{_gap(entry.values)}", entry.values
    if values.get("runs", 1) > 1:
        text += f", in run {values['run']}, the last of {values['runs']} ({values['sweep']})"
    return printable(f"{text}: {entry.message}" if entry.message else text)


def _counts(statuses: Iterable[str]) -> str:
    counts = Counter(statuses)
    return ", ".join(f"{count} {status}" for status, count in sorted(counts.items())) or "no input"


def _check_flags(arguments: Namespace, flags: dict[str, object]) -> None:
    densities = [path for path in arguments.inputs if not _is_case(path)]
    for flag in sorted(
        flags.keys() - embeddings.FLAGS if arguments.fragment else flags.keys() & FragmentOptions.model_fields
    ):
        reason = "is for an inversion, and not" if arguments.fragment else "is only"
        raise InputError(f"--{flag.replace('_', '-')} {reason} for an embedding, which --fragment asks for")
    if "total_energy" in flags and len(densities) > 1:
        raise InputError("--total-energy is of one density: give each input a case with its own total_energy")
    if arguments.reference_from is not None:
        raise InputError("--reference-from is for one case, and not for a batch")
    if flags and len(densities) < len(arguments.inputs):
        named = ", ".join(f"--{flag.replace('_', '-')}" for flag in flags)
        log.warning(f"a case file brings its own settings, so {named} does not apply to it")


def batch(arguments: Namespace, comm: Communicator) -> int:
    flags = case_flags(arguments)
    flags |= {
        key: value
        for key in ("fragment", *FragmentOptions.model_fields)
        if (value := getattr(arguments, key)) is not None
    }

    def case_of(path: Path) -> Case:
        if _is_case(path):
            return read_case(path)
        if arguments.fragment:
            return embeddings.embedding_case(path, arguments)
        return case_from_flags(Namespace(**vars(arguments), density=path, down=None))

    def tell(entry: Entry) -> None:
        if not arguments.quiet or entry.status != set_rows.CONVERGED:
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
        results = ResultSet(arguments.output)
        statuses = Batch(results, case_of, options, comm, tell).execute(arguments.inputs)
    if comm.rank == 0 and not arguments.quiet:
        print(f"{_counts(statuses)}. The table, with each result's warnings, is {results.summary}.")
    return CONVERGED if set(statuses) <= {set_rows.CONVERGED} else NOT_CONVERGED


def show(results: ResultSet, as_json: bool) -> None:
    entries = results.entries()
    if as_json:
        print(json.dumps([entry.columns() for entry in entries], indent=1))
        return
    for entry in entries:
        print(_line(entry))
        for name, reason in entry.values.get("withheld", {}).items():
            print(printable(f"  {name} is withheld: {reason}"))
        for warning in entry.values.get("warnings", ()):
            print(printable(f"  warning: {warning}"))
    print(_counts(entry.status for entry in entries))
