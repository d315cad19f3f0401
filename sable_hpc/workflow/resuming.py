"""Whether an output that exists belongs to a case, and what of it can be kept."""

import hashlib
import json
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io.case.case import PATH_KEYS, Case
from sable_hpc.io.case.setup import Setup
from sable_hpc.io.store.archive import Archive, Renamed
from sable_hpc.io.store.records import Record
from sable_hpc.io.store.results import run_name
from sable_hpc.io.text import pieces_of
from sable_hpc.solvers.inversion.inverter import default_tolerance
from sable_hpc.solvers.scf.options import SCF_TOLERANCE

_SWEEP = ("method", "alpha", "xi", "gamma", "truncate", "noise", "seed", "coupling", "epsilon")
_FORMAT_1_DEFAULTS = {"inversion tolerance": 1e-7, "ground-state tolerance": 1e-9}
_ADVICE = "Choose another output, or replace it with --force"


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    for piece in pieces_of(path):
        digest.update(piece)
    return digest.hexdigest()


def _changed_files(before: dict[str, Any], now: dict[str, Any]) -> str:
    old, new = before.get("files", {}), now["files"]
    names = [name for name in old if new.get(name, old[name]) != old[name]]
    return f"what was read from {', '.join(names[:4])} has changed" if names else ""


def defaults(case: Case, setup: Setup) -> dict[str, Any]:
    """What the run takes for the keys that have no value in its settings; and a digest of each file."""
    basis = setup.basis
    found = {
        "inversion tolerance": default_tolerance(basis, "newton"),
        "ground-state tolerance": SCF_TOLERANCE,
        "files": {
            path.name: setup.digests.get(path) or _digest(path) for path in (*case.files, *setup.files)
        },
        "guide": getattr(case.settings.inversion, "guide", None) or "default",
    }
    return found | setup.occupations | {"strength": basis.system.strength, "density_cut": basis.density_cut}


def _differences(old: Any, new: Any, key: str = "") -> list[str]:
    """The keys that both have, with other values."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            each
            for name in old
            if name in new and (name not in PATH_KEYS or key == ".analysis")
            for each in _differences(old[name], new[name], f"{key}.{name}")
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [each for pair in zip(old, new, strict=True) for each in _differences(*pair, key)]
    return [] if old == new else [f"{key.lstrip('.')} was {old}, and is now {new}"]


def _what_differs(before: dict[str, Any], now: dict[str, Any]) -> str:
    def names(settings: dict[str, Any]) -> set[str]:
        return {f"{table}.{key}" for table, keys in settings.items() for key in keys}

    found = _differences(before, now)
    found += [f"{key} is given in only one of them" for key in sorted(names(before) ^ names(now))]
    return (
        found[0] if found else "a file that it reads, such as the density or a pseudopotential, has changed"
    )


def open_output(path: Path) -> Archive:
    try:
        return Archive(path)
    except InputError as error:
        raise InputError(f"{error}. {_ADVICE}") from None


def another_case(path: Path, detail: str = "") -> InputError:
    return InputError(f"{path} holds the results of another case{detail}. {_ADVICE}")


def kept_work(path: Path, case: Case, setup: Setup, header: Record, force: bool) -> dict[str, Any] | None:
    """None if the output is to be new; nothing if it resumes as it is; or the records for a longer sweep."""
    if force or not path.exists():
        return None
    archive = open_output(path)
    old, before, now = archive.header, json.loads(archive.header["settings"]), json.loads(header["settings"])
    taken = json.loads(old["defaults"]) if "defaults" in old else _FORMAT_1_DEFAULTS

    def matches(sweep: dict[str, Any] | None) -> bool:
        """Releases up to 0.3 took a calculation's files byte by byte."""
        return any(
            old["fingerprint"] == case.fingerprint(setup.files, sweep, before, each)
            for each in (setup.digests, {})
        )

    longer = not matches(None)
    if longer:
        sweep = {key: before.get("inversion", {}).get(key) for key in _SWEEP}
        if "inversion" not in before or not matches(sweep):
            changed_files = _changed_files(taken, json.loads(header["defaults"]))
            raise another_case(path, f": {changed_files or _what_differs(before, now)}")
        before["inversion"] = {key: value for key, value in before["inversion"].items() if key not in _SWEEP}
    done = {index: run for index, run in enumerate(old["runs"]) if run_name(index) in archive.names}
    if "guide" in taken and taken["guide"] != now.get("inversion", {}).get("guide", "default"):
        raise another_case(path, f": its guide was {taken['guide']}")
    changed = _differences(before, now) + _differences(taken, json.loads(header["defaults"]))
    # A finished file may stay as it is under new defaults, but not under another smearing.
    if changed and (
        longer or len(done) < max(1, len(old["runs"])) or any("temperature" in each for each in changed)
    ):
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
