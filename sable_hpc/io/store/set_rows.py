"""A set's rows: each derived from a result, and all written as summary.csv."""

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sable_hpc.io.outputs import Kind, Writer
from sable_hpc.records.errors import total_error

CONVERGED, NOT_CONVERGED, REFUSED, MISSING = "converged", "not converged", "refused", "missing"
UNITS = "hartree and bohr, per cell"
_OF_THE_RUN = ("fundamental_gap", "fundamental_gap_error", "gap", "gap_error", "epsilon")
_OF_RPA = ("discontinuity", "discontinuity_error", "quasiparticle_gap", "quasiparticle_gap_error")
_ENERGIES = ("non_interacting", "xc", "total")
_NUMBERS = ("atoms", *_OF_THE_RUN, "v_xc_error", *_ENERGIES, "energy_error", *_OF_RPA)
_LABELS = ("run", "runs", "sweep", "units", "version", "withheld", "warnings")
_OF_EMBEDDING = ("misplaced", "v_emb_rms", "v_emb_error")
COLUMNS = ["name", "status", *_NUMBERS, "input", "message", *_LABELS, *_OF_EMBEDDING, "fragment_energies"]


@dataclass(frozen=True)
class Entry:
    name: str
    input: str = ""  # relative to the set
    status: str = MISSING
    message: str = ""
    values: dict[str, Any] = field(default_factory=dict)  # the other columns, if it has a finished result
    identity: str = ""  # of that result

    @property
    def has_inversion(self) -> bool:
        return self.status == CONVERGED and self.values.get("run") is not None

    def columns(self) -> dict[str, Any]:
        texts = {key: printable(getattr(self, key)) for key in ("name", "input", "status", "message")}
        return texts | self.values


def printable(text: str) -> str:
    """With escapes for control characters, and for the bytes of a name that is not UTF-8."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def run_label(runs: list[dict[str, Any]], position: int) -> dict[str, Any]:
    """Which run of a sweep this is, and its values of the parameters that the sweep varies."""
    run = runs[position]
    varied = [key for key in run if any(other[key] != run[key] for other in runs)]
    return {
        "run": position % len(runs),
        "runs": len(runs),
        "sweep": " ".join(f"{key}={run[key]}" for key in varied),
    }


def _values_of_run(run: dict[str, Any]) -> dict[str, Any]:
    """From an inversion's entry in a result's summary."""
    energies, errors = run.get("decomposition") or {}, run.get("errors", {}).values()
    return {
        **{name: run.get(name) for name in (*_OF_THE_RUN, *_OF_RPA)},
        "v_xc_error": total_error(errors) if errors else None,
        **{name: energies.get(name) for name in _ENERGIES},
        "energy_error": energies.get("error"),
        "withheld": run.get("withheld") or {},
    }


def entry_of(name: str, identity: str, summary: dict[str, Any], runs: list[dict[str, Any]]) -> Entry:
    """The row of a finished result, with the last of its `runs`."""
    states, inversions = [summary["reference"], summary["hartree_fock"] or {}], summary["inversions"]
    states.append(embedding := summary.get("embedding") or {})
    notes = dict.fromkeys(note for each in (*states, *inversions[-1:]) for note in each.get("notes", ()))
    values = {"atoms": summary["atoms"], "units": UNITS, "version": summary["version"]}
    values["warnings"] = list(notes)
    if not summary["converged"]:
        failure = next((each["failure"] for each in (*states, *inversions) if "failure" in each), "")
        return Entry(name, "", NOT_CONVERGED, failure, values, identity)
    if embedding:
        values |= {name: embedding[name] for name in ("epsilon", *_OF_EMBEDDING)}
        values["total"] = embedding["total_energy"]
        values["fragment_energies"] = [each["energy"] for each in embedding["fragments"]]
    if inversions:
        values |= _values_of_run(inversions[-1]) | run_label(runs, -1)
    return Entry(name, "", CONVERGED, "", values, identity)


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        value = [f"{key}: {each}" for key, each in value.items()]
    if isinstance(value, list) and value and isinstance(value[0], float):
        return " | ".join(map(str, value))
    if isinstance(value, list):
        value = " | ".join(value)
    if not isinstance(value, str):
        return value
    # A spreadsheet would run text that begins like a formula.
    return "'" * value.startswith(("=", "+", "-", "@")) + printable(value)


def _is_summary(path: Path) -> bool:
    """Of any release, and without a column of the user's."""
    with path.open(encoding="utf-8") as file:
        names = set(file.readline(4096).rstrip("\n").split(","))
    return {"name", "status", "gap", "v_xc_error", "input", "message"} <= names <= set(COLUMNS)


SUMMARY = Kind("a set's summary", (".csv",), _is_summary)


def _write(path: Path, writer: Writer, rows: list[list[Any]], entries: Iterable[Entry]) -> None:
    rows = rows + [[_cell(each.get(key)) for key in COLUMNS] for each in map(Entry.columns, entries)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *sorted(rows, key=lambda row: row[0])])
    writer.write_text(path, SUMMARY, text.getvalue())


def write_summary(path: Path, writer: Writer, entries: Iterable[Entry]) -> None:
    _write(path, writer, [], entries)


def replace_row(path: Path, name: str, entry: Entry | None) -> bool:
    """Without opening every result again. It is False if the table is not as we left it."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header, *rows = filter(None, csv.reader(file))
    except (OSError, ValueError, csv.Error):
        return False
    if header == COLUMNS:
        own = _cell(name)
        _write(path, Writer(), [row for row in rows if row[0] != own], filter(None, [entry]))
    return header == COLUMNS
