"""Whether an output that exists belongs to a case, and what of it can be kept."""

import json
from pathlib import Path
from typing import Any

from sable_hpc.dual.maximiser import default_tolerance
from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.case import identity
from sable_hpc.io.store.archive import Archive, Renamed
from sable_hpc.io.store.records import Record
from sable_hpc.io.store.results import Results, run_name
from sable_hpc.solvers.scf.options import SCF_TOLERANCE
from sable_hpc.version import __version__
from sable_hpc.workflow.work import Work

_SWEEP = ("method", "alpha", "xi", "gamma", "truncate", "noise", "seed", "coupling", "epsilon")
_PATH_KEYS = ("path", "vmc", "pseudopotentials")
_ADVICE = "Choose another output, or replace it with --force"


def changed_files(before: dict[str, str], work: Work) -> str:
    """What to say of those that have kept their names, and not their content."""
    now = work.sources
    names = [name for name in before if now.get(name, before[name]) != before[name]]
    return f"what was read from {', '.join(sorted(names)[:4])} has changed" if names else ""


def defaults(work: Work) -> dict[str, Any]:
    """What the run takes for the keys that have no value in its settings; and a digest of each file."""
    setup, basis = work.setup, work.setup.basis
    found = {
        "inversion tolerance": default_tolerance(basis, "newton"),
        "ground-state tolerance": SCF_TOLERANCE,
        "files": work.sources,
    }
    return found | setup.occupations | {"strength": basis.system.strength, "density_cut": basis.density_cut}


def _differences(old: Any, new: Any, key: str = "") -> list[str]:
    """The keys that both have, with other values."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            each
            for name in old
            if name in new and (name not in _PATH_KEYS or key == ".analysis")
            for each in _differences(old[name], new[name], f"{key}.{name}")
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and ".embedding" not in key:
        return [each for pair in zip(old, new, strict=True) for each in _differences(*pair, key)]
    return [] if old == new else [f"{key.lstrip('.')} was {old}, and is now {new}"]


def _what_differs(before: dict[str, Any], now: dict[str, Any]) -> str:
    def names(settings: dict[str, Any]) -> set[str]:
        return {f"{table}.{key}" for table, keys in settings.items() for key in keys}

    found = _differences(before, now)
    found += [f"{key} is given in only one of them" for key in sorted(names(before) ^ names(now))]
    return found[0] if found else ""


def open_output(path: Path) -> Archive:
    try:
        return Archive(path)
    except InputError as error:
        raise InputError(f"{error}. {_ADVICE}") from None


def another_case(path: Path, detail: str = "") -> InputError:
    return InputError(f"{path} holds the results of another case{detail}. {_ADVICE}")


def _why_other(archive: Archive, work: Work, now: dict[str, Any]) -> str:
    unnamed = (
        "a file that it reads, such as the density or a pseudopotential, has changed"
        if identity.is_recorded(archive.header)
        else "an earlier release wrote it, with too little record of its inputs to tell them from these"
    )
    before = json.loads(archive.header["settings"])
    return changed_files(archive.sources, work) or _what_differs(before, now) or unnamed


def kept_work(path: Path, work: Work, header: Record) -> dict[str, Any] | None:
    """None if the output is to be new; nothing if it resumes as it is; or the records for a longer sweep."""
    if not files.holds_data(path):
        return None
    archive = open_output(path)
    old, before, now = archive.header, json.loads(archive.header["settings"]), json.loads(header["settings"])
    longer = not work.is_in(old)
    if longer:
        sweep = {key: before.get("inversion", {}).get(key) for key in _SWEEP}
        if "inversion" not in before or not work.is_in(old, sweep):
            raise another_case(path, f": {_why_other(archive, work, now)}")
        before["inversion"] = {key: value for key, value in before["inversion"].items() if key not in _SWEEP}
    done = {index: run for index, run in enumerate(old["runs"]) if run_name(index) in archive.names}
    has_work_left = longer or not Results(path).summary()["complete"]
    if has_work_left and not (identity.is_recorded(old) and old["version"] == __version__):
        raise InputError(
            f"{path} was begun by another release, {old['version']}, whose work this one does not continue. "
            f"{_ADVICE}"
        )
    taken = json.loads(old.get("defaults", "{}")) | {"files": {}}
    changed = _differences(before, now) + _differences(taken, json.loads(header["defaults"]))
    # A finished file may stay as it is under new defaults, but not under another smearing.
    if changed and (has_work_left or any("temperature" in each for each in changed)):
        raise another_case(path, f", or was begun under other defaults: {changed[0]}")
    if not longer:
        return {}
    places = {repr(sorted(run.items())): index for index, run in enumerate(header["runs"])}
    moved = {index: places.get(repr(sorted(run.items()))) for index, run in done.items()}
    if None in moved.values():
        raise another_case(path, ", with finished runs that this one lacks: keep their values in its lists")
    records = {
        name: archive
        for name in archive.names
        if not name.startswith(("inversions/", "walk_", "comparisons"))
    }
    return records | {run_name(new or 0): Renamed(archive, run_name(index)) for index, new in moved.items()}
