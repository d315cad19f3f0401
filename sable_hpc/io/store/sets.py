"""A set: the folder of a batch, with one finished result for each piece of work.

Every number comes from those results. The folder .inputs holds a note on each input, and unfinished work
under its identity, which takes a result's place only once it has ended.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io import files, locks
from sable_hpc.io.case import identity as identities
from sable_hpc.io.outputs import Writer
from sable_hpc.io.store import set_rows
from sable_hpc.io.store.archive import parts_folder, remove_parts
from sable_hpc.io.store.results import Results
from sable_hpc.io.store.set_inputs import Note, Notes, names_for, place_of
from sable_hpc.io.store.set_rows import CONVERGED, MISSING, NOT_CONVERGED, REFUSED, Entry


def _entry_in(path: Path) -> Entry:
    """Only a finished result has values, and only one that can be read has an identity."""
    try:
        results = Results(path)
        summary, identity = results.summary(), identities.of_result(results._archive.header)
    except InputError as error:
        return Entry(path.stem, status=REFUSED, message=str(error))
    if not summary["complete"] or parts_folder(path).exists():
        return Entry(path.stem, identity=identity)
    return set_rows.entry_of(path.stem, identity, summary, results.runs)


class ResultSet:
    def __init__(self, folder: Path) -> None:
        self.folder, self.hidden, self.summary = folder, folder / ".inputs", folder / "summary.csv"
        self._notes = Notes(self.hidden, lambda name: self._held(name).identity)
        self._names: dict[Path, str] = {}  # by the inputs' places
        self._read: dict[str, tuple[tuple[int, ...], Entry]] = {}  # so that a command opens each result once
        self._is_locked = False

    @classmethod
    def existing(cls, folder: Path) -> "ResultSet":
        if not (results := cls(folder)).hidden.is_dir():
            raise InputError(f"{folder} is a folder, but not one that sable-hpc batch has made")
        return results

    def result_path(self, entry: Entry | Note) -> Path:
        return self.folder / f"{entry.name}.h5"

    def unfinished_path(self, identity: str) -> Path:
        return self.hidden / f"{identity}.h5"

    def load(self, entry: Entry) -> Results:
        results = Results.verified(self.result_path(entry))
        if (now := self._held(entry.name)).identity != entry.identity or now.status != entry.status:
            raise InputError(f"{results.path} was replaced while the set was being read: try again")
        return results

    def _held(self, name: str) -> Entry:
        """What the file of that name holds."""
        path = self.result_path(Entry(name))
        try:
            status = path.stat()
        except OSError:
            return Entry(name)
        stamp = status.st_ino, status.st_size, status.st_ctime_ns
        if name not in self._read or self._read[name][0] != stamp:
            self._read[name] = stamp, _entry_in(path)
        return self._read[name][1]

    def _row(self, note: Note, held: Entry | None) -> Entry:
        source = self._notes.relative(self._notes.located(note))
        if held is not None:
            failure = f"the last attempt failed: {note.message}" if note.message else ""
            return replace(held, input=source, message=held.message or failure)
        if note.status == MISSING and (own := self._held(note.name)).status == REFUSED:
            return replace(own, input=source)
        return Entry(note.name, source, note.status, note.message)

    def _standing(self, notes: dict[str, Note]) -> dict[str, Entry]:
        """By identity, the one finished result that stands for it."""

        def merit(held: Entry) -> tuple[bool, ...]:
            note = notes[held.name]
            return held.status == CONVERGED, note.identity == held.identity, self._notes.is_there(note)

        finished = (held for held in map(self._held, reversed(notes)) if held.values)
        return {held.identity: held for held in sorted(finished, key=merit)}

    def _claims(self, notes: dict[str, Note]) -> dict[str, Note]:
        """By identity, an input of that work: one that is still there, and that has the result's name."""

        def merit(note: Note) -> tuple[bool, bool]:
            return self._notes.is_there(note), self._held(note.name).identity == note.identity

        return {note.identity: note for note in sorted(notes.values(), key=merit) if note.identity}

    def entries(self) -> list[Entry]:
        """One for each finished result that some input was last seen to ask for, and each input with none."""
        notes = self._notes.all()
        standing, claims = self._standing(notes), self._claims(notes)
        rows = {name: self._row(note, None) for name, note in notes.items() if note.identity not in standing}
        rows |= {held.name: self._row(claims[key], held) for key, held in standing.items() if key in claims}
        return [rows[name] for name in sorted(rows)]

    def _pointer(self, identity: str) -> Path:
        """To the result of that work, so that none need open them all. What it says is checked."""
        return self.hidden / f"{identity}.name"

    def result_of(self, *candidates: str) -> Entry | None:
        """The finished result that has any of these identities."""
        for identity in filter(None, candidates):
            with suppress(OSError, ValueError):
                held = self._held(os.fsdecode(self._pointer(identity).read_bytes()))
                if held.identity == identity and held.values and self._notes.read(held.name):
                    return held
        return None

    def _point_to(self, held: Entry) -> None:
        with files.replacing(self._pointer(held.identity)) as scratch:
            scratch.write_bytes(os.fsencode(held.name))

    def _enrol(self, places: Sequence[Path]) -> None:
        inputs = set(map(os.path.realpath, places))

        def is_free(name: str) -> bool:
            """A result of that name may be of this very work, and is replaced only by force."""
            path = self.result_path(Entry(name))
            is_result = bool(self._held(name).identity) and os.path.realpath(path) not in inputs
            return is_result or not os.path.lexists(path)

        self._names |= self._notes.enrol(places, is_free)

    def _note(self, path: Path) -> Note:
        """Read afresh, since another batch may have changed it."""
        place = place_of(path)
        note = self._notes.read(self._names[place]) if place in self._names else None
        if note is None or note.place != str(place):
            self._enrol([place])
            note = self._notes.read(self._names[place])
        assert note is not None
        return note

    @contextmanager
    def locked(self) -> Iterator[None]:
        """No other batch changes the set meanwhile. It may be nested."""
        with ExitStack() as stack:
            if not self._is_locked:
                stack.enter_context(locks.holding(self.hidden / "set"))
                stack.callback(setattr, self, "_is_locked", False)
                self._is_locked = True
            yield

    def note(self, path: Path) -> Note:
        with self.locked():
            return self._note(path)

    def open(self, inputs: Sequence[Path], force: bool) -> dict[Path, str]:
        """Enrol the inputs of a batch. Other ranks need to be told the names that this returns."""
        writer, places = Writer(force, inputs), list(map(place_of, inputs))
        files.make_folder(self.folder)
        writer.check(self.summary, set_rows.SUMMARY)
        files.make_folder(self.hidden)
        with self.locked():
            self._enrol(places)
            for note in self._notes.all().values():
                is_idle = note.status == MISSING and not self.result_path(note).exists()
                if is_idle and Path(note.place) not in self._names and not self._notes.is_there(note):
                    self._notes.remove(note.name)
                else:
                    self._notes.anchor(note)
            self._settle(writer)
        return self._names

    def join(self, names: dict[Path, str]) -> None:
        self._names = names

    def _update(self, note: Note) -> Entry:
        self._notes.save(note)
        row = self._row(note, self.result_of(note.identity))
        if not set_rows.replace_row(self.summary, note.name, row if row.name == note.name else None):
            set_rows.write_summary(self.summary, Writer(), self.entries())
        return row

    def record(self, path: Path, **changes: Any) -> Note:
        """Change the note on an input, and its row."""
        with self.locked():
            if (new := replace(old := self._note(path), **changes)) != old:
                self._update(new)
            return new

    def publish(self, path: Path, identity: str, replaced: Entry | None) -> Entry:
        """Put an input's finished work into the set, in the place of the result `replaced` if there is one.

        A converged result never gives way to one that is not.
        """
        finished = self.unfinished_path(identity)
        new = _entry_in(finished)
        if not new.values:
            raise InputError(new.message or f"{finished} is unfinished")
        with self.locked():
            note = self._note(path)
            # Another batch may have renamed that result meanwhile.
            old = self.result_of(replaced.identity if replaced else "") or self._held(note.name)
            target = self.result_path(old)
            if files.holds_data(target) and (replaced is None or replaced.identity != old.identity):
                raise InputError(f"another job has written {target} meanwhile")
            if old.status == CONVERGED != new.status:
                kept = f"{target.name} is kept as it was, and this attempt is {finished}"
                message = f"{new.message or 'it did not converge'}. {kept}"
                self._update(replace(note, status=NOT_CONVERGED, message=message))
                return Entry(note.name, note.input, NOT_CONVERGED, message)
            self._point_to(replace(new, name=old.name))
            self._move(finished, target)
            return self._update(replace(note, identity=identity, status=MISSING, message=""))

    def discard_unfinished(self, identity: str) -> None:
        with suppress(OSError):
            self.unfinished_path(identity).unlink()
        remove_parts(self.unfinished_path(identity))

    def held_for(self, note: Note) -> Entry | None:
        """What the file under an input's name holds, if there is one."""
        return self._held(note.name) if files.holds_data(self.result_path(note)) else None

    def _move(self, source: Path, target: Path) -> None:
        with files.writing(target):
            files.publish(source, target)
        remove_parts(target)

    def _follow_inputs(self) -> None:
        """A result whose input was renamed takes the new name."""
        notes = self._notes.all()
        claims, standing, moves = self._claims(notes), self._standing(notes), {}
        for name, note in notes.items():
            # An input has become another's work. What it was before is kept, in case that comes back.
            if (
                note.identity in standing
                and (held := self._held(name)).values
                and held.identity not in claims
            ):
                self._move(self.result_path(note), self.unfinished_path(held.identity))
        for identity, held in standing.items():
            former, heir = notes[held.name], claims.get(identity)
            if heir is None or heir is former:
                continue
            is_only_moved = not self._notes.is_there(former) and held.name in names_for(Path(heir.input))
            if is_only_moved and self.held_for(heir) is None:
                self._notes.remove(heir.name)
                self._notes.save(replace(heir, name=held.name))
            else:
                moves[held.name] = heir
        while blocked := [name for name, to in moves.items() if self.held_for(to) and to.name not in moves]:
            moves = {name: heir for name, heir in moves.items() if name not in blocked}
        waiting = []  # as when two inputs have swapped their names
        for name, heir in moves.items():
            target = self.unfinished_path(heir.identity) if self.held_for(heir) else self.result_path(heir)
            self._move(self.result_path(notes[name]), target)
            waiting += [heir] * (target != self.result_path(heir))
        for heir in waiting:
            self._move(self.unfinished_path(heir.identity), self.result_path(heir))
        for name in moves:
            if not self._notes.is_there(notes[name]) and self.held_for(notes[name]) is None:
                self._notes.remove(name)

    def _settle(self, writer: Writer) -> None:
        self._follow_inputs()
        for identity, held in self._standing(self._notes.all()).items():
            if self.result_of(identity) != held:
                self._point_to(held)
        set_rows.write_summary(self.summary, writer, self.entries())

    def settle(self) -> None:
        """Bring the results' names and the whole summary up to date."""
        with self.locked():
            self._settle(Writer())
