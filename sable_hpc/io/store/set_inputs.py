"""A set's note on each of its inputs: the name that it has there, and which work it was last seen to be."""

import json
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

from sable_hpc.io import files
from sable_hpc.io.store.set_rows import MISSING, REFUSED
from sable_hpc.io.text import unpacked_name

_LONGEST_NAME = 200  # bytes, which leaves room for the suffixes


@dataclass(frozen=True)
class Note:
    name: str
    input: str  # relative to the set, so that the two may move together
    place: str = ""  # absolute, so that the set may move alone
    identity: str = ""  # empty until the input has been read
    status: str = MISSING  # of the last attempt, if that left no result
    message: str = ""


def place_of(path: Path) -> Path:
    """A link is an input of its own, since a case's paths are relative to where the link lies."""
    return Path(os.path.normpath(Path(os.path.realpath(path.parent), path.name)))


def names_for(path: Path) -> Iterator[str]:
    """Its own, and then with more and more of its folders before that."""

    def plain(text: str) -> str:
        return "".join(each if each.isprintable() else "_" for each in text.lstrip("."))

    name = plain(Path(unpacked_name(path)).stem).encode()[:_LONGEST_NAME].decode(errors="ignore") or "input"
    yield name
    if path.suffix:
        yield f"{name}-{plain(path.suffix)}"
    for folder in reversed(path.parent.parts[1:]):
        if len((name := f"{plain(folder)}-{name}").encode()) <= _LONGEST_NAME:
            yield name


class Notes:
    """One file for each. Whoever changes them holds the set's lock."""

    def __init__(self, folder: Path, identity_under: Callable[[str], str]) -> None:
        self.folder = folder
        self._base, self._identity_under = Path(os.path.realpath(folder.parent)), identity_under

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.json"

    def read(self, name: str) -> Note | None:
        with suppress(OSError, ValueError, TypeError, KeyError):  # the next batch writes a lost note again
            data = json.loads(self._path(name).read_text(encoding="utf-8"))
            if "identity" not in data:
                return self._of_earlier_release(name, data["input"], data["status"], data["message"])
            return Note(**{each.name: data[each.name] for each in fields(Note)} | {"name": name})
        return None

    def _of_earlier_release(self, name: str, path: str, status: str, message: str) -> Note:
        """0.4.0 did not note the identity. Its result stands, unless it had seen the input change."""
        is_edited = "has changed" in message or ("another case" in message and path.lower().endswith(".toml"))
        note = Note(name, path, identity="" if is_edited else self._identity_under(name))
        return replace(note, status=status, message=message) if status == REFUSED else note

    def all(self) -> dict[str, Note]:
        names = sorted(path.stem for path in self.folder.glob("*.json"))
        return {note.name: note for note in map(self.read, names) if note is not None}

    def save(self, note: Note) -> None:
        files.write_text(self._path(note.name), json.dumps(asdict(note)))

    def remove(self, name: str) -> None:
        with files.writing(self.folder):
            self._path(name).unlink(missing_ok=True)

    def located(self, note: Note) -> Path:
        beside = Path(os.path.normpath(self._base / note.input))
        has_moved_alone = os.path.exists(note.place) or (note.place and not beside.parent.exists())
        return Path(note.place) if has_moved_alone and not os.path.exists(beside) else beside

    def anchor(self, note: Note) -> None:
        """Where the set lies now, or a later move could make its old relative path lead to another file."""
        if (relative := self.relative(self.located(note))) != note.input:
            self.save(replace(note, input=relative))

    def relative(self, place: Path) -> str:
        return os.path.relpath(place, self._base)

    def is_there(self, note: Note) -> bool:
        return os.path.exists(self.located(note))

    def enrol(self, places: Sequence[Path], is_free: Callable[[str], bool]) -> dict[Path, str]:
        """The name of each input. A new one gets the shortest that is its alone, and that `is_free`."""
        notes, places_named = self.all().values(), set(places)

        def place_now(note: Note) -> Path:
            """Where the set has moved alone, other files of the same names may lie beside it."""
            return Path(note.place) if Path(note.place) in places_named else self.located(note)

        def merit(note: Note) -> tuple[bool, bool]:
            return Path(note.place) in places_named, bool(self._identity_under(note.name))

        known = {place_now(note): note for note in sorted(notes, key=merit)}
        for rival in notes:  # after several moves, an input may meet a note that had lost track of it
            if (place := place_now(rival)) in places_named and known[place] is not rival:
                self.remove(rival.name)
        taken = {note.name.lower() for note in notes}
        wishes = {place: list(names_for(place)) for place in places}
        rivals = Counter(name.lower() for names in wishes.values() for name in names)
        for place, names in wishes.items():
            if (note := known.get(place)) is None:
                free = (each for each in names if each.lower() not in taken and rivals[each.lower()] == 1)
                fallback = f"{names[0]}-{zlib.crc32(os.fsencode(place)):08x}"
                note = Note(next(filter(is_free, free), fallback), "")
                taken.add(note.name.lower())
            known[place] = replace(note, input=self.relative(place), place=str(place))
            if known[place] != note:
                self.save(known[place])
        return {place: known[place].name for place in wishes}
