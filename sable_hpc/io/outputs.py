"""The one way to write a file that the user names, and how each kind of our own files is recognised.

A file is known by its content, so one that was moved or copied is still ours, and nothing is kept beside it.
"""

import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.text import digest_of


@dataclass(frozen=True)
class Kind:
    title: str
    suffixes: tuple[str, ...]
    is_ours: Callable[[Path], bool] = lambda _: False  # whether a repeated command may refresh that file
    streams: bool = False  # whether it may go to a pipe or a device

    def recognises(self, path: Path) -> bool:
        try:
            return self.is_ours(path)
        except (OSError, ValueError, zipfile.BadZipFile):
            return False


def starting_with(pattern: bytes) -> Callable[[Path], bool]:
    def matches(path: Path) -> bool:
        with path.open("rb") as file:
            return re.match(pattern, file.read(4096)) is not None

    return matches


_COLUMNS = re.compile(rb"(x|distance)(,([xyz]|(rho|v|u|b|determined|magnetisation|torque)(_\w+)?))+\r?\n")
_ROW = re.compile(rb"((-?\d\.\d{16}e[+-]\d+|nan|-?inf)(,|\r?\n))+")


def _is_table(path: Path) -> bool:
    """A CSV has no place for a mark, so every line must be as we write it."""
    with path.open("rb") as file:
        return bool(
            _COLUMNS.fullmatch(file.readline(2**16)) and _ROW.fullmatch(file.readline(2**16))
        ) and all(map(_ROW.fullmatch, file))


COUNT = "entries"  # an export says how many it has, so that one to which the user has added is theirs


def count_of(file: h5py.File) -> int:
    file.visit((names := list[str]()).append)
    return len(names)


def _is_arrays(path: Path) -> bool:
    with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
        names = set(file)
        if COUNT in names and file[COUNT] != len(names):
            return False
    return names >= {"lattice", "notes"} and (names >= {"m", "converged"} or names >= {"sigma", "v_xc_band"})


def _is_set_export(path: Path) -> bool:
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        is_ours = str(file.attrs.get("program")) == "sable_hpc export"
        return is_ours and (COUNT not in file.attrs or file.attrs[COUNT] == count_of(file))


RESULT = Kind("a result", (".h5", ".hdf5"))
CASE = Kind("a case", (".toml",))
TABLE = Kind("a table of fields", (".csv",), _is_table, streams=True)
ARRAYS = Kind("an export of arrays", (".npz",), _is_arrays)
VOLUME = Kind(
    "a field's grid", (".cube", ".cub", ".xsf"), starting_with(rb"(# )?sable_hpc \w+, in atomic units")
)
SET_EXPORT = Kind("a set's export", (".h5", ".hdf5"), _is_set_export)


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def kind_of(path: Path, *kinds: Kind) -> Kind:
    """The one that its suffix asks for."""
    with files.writing(path):
        for kind in kinds:
            if path.suffix.lower() in kind.suffixes or (
                kind.streams and _is_stream(path) and not path.suffix
            ):
                return kind
    known = ", ".join(suffix for kind in kinds for suffix in kind.suffixes)
    raise InputError(f"the output {path} has no suffix that is known here: choose one of {known}")


@dataclass(frozen=True)
class Writer:
    """It replaces only an earlier output of the same kind, and with `force` anything but its `inputs`."""

    force: bool = False
    inputs: Sequence[Path] = ()  # that this command reads
    sources: Collection[str] = ()  # the digests of the files that its results were computed from
    override: str = "--force"  # the user's word for `force`

    def check_place(self, path: Path, kind: Kind) -> None:
        """What no force overrides."""
        with files.writing(path):
            if path.is_dir() or (_is_stream(path) and not kind.streams):
                raise InputError(f"the output {path} is a folder or a device, not a file")
            if path.exists() and any(each.exists() and path.samefile(each) for each in self.inputs):
                raise InputError(f"the output {path} is also an input: choose another name")
            if not path.parent.is_dir():
                raise InputError(f"cannot write the output {path}: there is no folder {path.parent}")
        kind_of(path, kind)

    def check(self, path: Path, kind: Kind) -> None:
        """To be called before any long work, and before the first of several files is written."""
        self.check_place(path, kind)
        if self.force or not files.holds_data(path):
            return
        if not kind.recognises(path):
            reason = "exists" if kind in (RESULT, CASE) else f"exists, and is not {kind.title} of ours"
        elif self.sources and digest_of(path) in self.sources:
            reason = "is an input of this result"
        else:
            return
        raise InputError(
            f"{path} {reason}: move it, choose another output, or replace it with {self.override}"
        )

    @contextmanager
    def replacing(self, path: Path, kind: Kind) -> Iterator[Path]:
        """Yield a scratch path, which becomes `path` if all goes well."""
        self.check(path, kind)
        with files.replacing(path) as scratch:
            yield scratch

    def write_text(self, path: Path, kind: Kind, text: str) -> None:
        with self.replacing(path, kind) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
