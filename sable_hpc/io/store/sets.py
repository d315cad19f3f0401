"""A set: the folder of a batch, with one result for each input, a note on each, and their summary."""

import csv
import io
import json
import os
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.store.results import Results
from sable_hpc.io.text import unpacked_name

CONVERGED, NOT_CONVERGED, REFUSED, MISSING = "converged", "not converged", "refused", "missing"
NUMBERS = (
    "atoms",
    "gap",
    "gap_error",
    "epsilon",
    "v_xc_error",
    "non_interacting",
    "xc",
    "total",
    "energy_error",
)
_NOTES = ".inputs"


@dataclass(frozen=True)
class Entry:
    name: str
    input: str  # relative to the set, so that the two may move together
    status: str = MISSING
    message: str = ""
    numbers: dict[str, float | None] = field(default_factory=dict)
    settings: str = ""  # that it was run with
    stamps: dict[str, list[int]] = field(default_factory=dict)  # the size and time of each file that it read

    @property
    def has_inversion(self) -> bool:
        return self.status == CONVERGED and self.numbers.get("epsilon") is not None


def run_label(runs: list[dict[str, Any]], position: int) -> dict[str, Any]:
    """Which run of a sweep this is, and its values of the parameters that the sweep varies."""
    run = runs[position]
    varied = [key for key in run if any(other[key] != run[key] for other in runs)]
    return {
        "run": position % len(runs),
        "runs": len(runs),
        "sweep": " ".join(f"{key}={run[key]}" for key in varied),
    }


def stamp(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def _names_for(path: Path) -> Iterator[str]:
    """Its own, and then with more and more of its folders before that."""
    name = Path(unpacked_name(path)).stem.lstrip(".") or "input"
    yield name
    if path.suffix:
        yield f"{name}{path.suffix.replace('.', '-')}"
    for folder in reversed(path.parent.parts[1:]):
        yield (name := f"{folder.lstrip('.')}-{name}")


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        else value
    )


class ResultSet:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._notes = folder / _NOTES

    @classmethod
    def existing(cls, folder: Path) -> "ResultSet":
        if not (folder / _NOTES).is_dir():
            raise InputError(f"{folder} is a folder, but not one that sable-hpc batch has made")
        return cls(folder)

    def result_path(self, entry: Entry) -> Path:
        return self.folder / f"{entry.name}.h5"

    def load(self, entry: Entry) -> Results:
        return Results.verified(self.result_path(entry))

    def relative(self, path: Path) -> str:
        return os.path.relpath(path.resolve(), self.folder.resolve())

    def entries(self) -> list[Entry]:
        found = []
        for path in sorted(self._notes.glob("*.json")):
            with suppress(OSError, ValueError, TypeError):  # the next batch writes a lost note again
                found.append(Entry(**json.loads(path.read_text(encoding="utf-8"))))
        return found

    def save(self, entry: Entry) -> None:
        self._write(self._notes / f"{entry.name}.json", json.dumps(asdict(entry)))

    def _write(self, path: Path, text: str, only_if_new: bool = False) -> None:
        """Through a file of this process's own, since the tasks of an array write at the same time."""
        scratch = self._notes / f".{os.urandom(8).hex()}.writing"
        with files.writing(path):
            scratch.write_text(text, encoding="utf-8", errors="replace")
            if only_if_new and path.exists():
                scratch.unlink()
            else:
                files.publish(scratch, path)

    def enrol(self, inputs: Sequence[Path]) -> list[Entry]:
        """The entry of each input. A new one gets the shortest name that is its alone."""
        with files.writing(self.folder):
            self._notes.mkdir(parents=True, exist_ok=True)
        known = {entry.input: entry for entry in self.entries()}
        taken = {entry.name.lower() for entry in known.values()}
        paths = {self.relative(path): Path(os.path.abspath(path)) for path in inputs}
        wishes = {key: list(_names_for(path)) for key, path in paths.items()}
        rivals = Counter(name.lower() for names in wishes.values() for name in names)
        for key in (key for key in paths if key not in known):
            free = (name for name in wishes[key] if name.lower() not in taken and rivals[name.lower()] == 1)
            known[key] = entry = Entry(
                next(free, f"{wishes[key][0]}-{zlib.crc32(os.fsencode(key)):08x}"), key
            )
            taken.add(entry.name.lower())
            self._write(self._notes / f"{entry.name}.json", json.dumps(asdict(entry)), only_if_new=True)
        return [known[key] for key in paths]

    def is_current(self, entry: Entry, settings: str) -> bool:
        """Whether it has ended, and none of its files has been touched since."""
        if entry.status not in (CONVERGED, NOT_CONVERGED) or entry.settings != settings:
            return False
        return all(stamp(self.folder / path) == then for path, then in entry.stamps.items())

    def write_summary(self) -> list[Entry]:
        entries = self.entries()
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["name", "status", *NUMBERS, "input", "message"])
        for entry in entries:
            numbers = map(entry.numbers.get, NUMBERS)
            writer.writerow(map(_as_text, [entry.name, entry.status, *numbers, entry.input, entry.message]))
        self._write(self.folder / "summary.csv", text.getvalue())
        return entries
