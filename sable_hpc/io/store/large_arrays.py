"""A large cell's orbitals on the disk: in a result file, or in the pieces that each rank has written."""

import uuid
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.runtime.comm import Communicator
from sable_hpc.runtime.stored_rows import PIECE_BYTES, OnDisk, Share, StoredRows, pieces


def changed_since_loading(path: Path | str) -> InputError:
    return InputError(f"{path} has changed since it was loaded: load it again")


def is_read_on_request(name: str, dataset: Any) -> bool:
    return name.endswith("orbitals") and dataset.nbytes > PIECE_BYTES


def _slabs(rows: range, bands: int) -> Iterator[tuple[tuple[slice, slice], slice]]:
    """The rows as a few boxes (blocks, bands), with their places, since each access to HDF5 is dear."""
    first = rows.start
    while first < rows.stop:
        block, band = divmod(first, bands)
        blocks = 1 if band else max(1, (rows.stop - first) // bands)
        width = min(bands - band, rows.stop - first)
        last = first + blocks * width
        yield (
            (slice(block, block + blocks), slice(band, band + width)),
            slice(first - rows.start, last - rows.start),
        )
        first = last


def copy_rows(source: OnDisk, rows: range, dataset: Any) -> None:
    for some, values in source.in_pieces(rows):
        for box, places in _slabs(some, source.shape[1]):
            dataset[box] = values[places].reshape(box[0].stop - box[0].start, -1, values.shape[1])


class InResultFile(OnDisk):
    """It keeps the file open, so it can be read even after that has been renamed or removed.

    A file can also be overwritten where it lies. So `sums` takes each row's checksum when that is first read,
    as the file is loaded, and every later reading is held to it.
    """

    def __init__(self, path: Path, dataset: Any, sums: dict[int, int]) -> None:
        self.shape, self._sums = dataset.shape, sums
        self._name = dataset.name
        self._stream = path.open("rb")
        weakref.finalize(self, self._stream.close)

    def read(self, rows: range) -> np.ndarray:
        values = np.empty((len(rows), self.shape[-1]), dtype=complex)
        try:
            with h5py.File(self._stream, "r") as file:
                for box, places in _slabs(rows, self.shape[1]):
                    values[places] = file[self._name][box].reshape(-1, self.shape[-1])
        except (OSError, LookupError, RuntimeError, ValueError, TypeError) as error:
            raise InputError(f"the orbitals in {self._stream.name} cannot be read ({error})") from None
        for row, each in zip(rows, values, strict=True):
            checksum = zlib.crc32(each.data)
            if self._sums.setdefault(row, checksum) != checksum:
                raise changed_since_loading(self._stream.name)
        return values


@dataclass(frozen=True, eq=False)
class InPieces(OnDisk):
    """The piece that begins at row R is the file STEM.R.piece."""

    folder: Path
    stem: str
    shape: tuple[int, ...]
    starts: list[int]

    def path(self, start: int) -> Path:
        return self.folder / f"{self.stem}.{start}.piece"

    def _piece(self, start: int) -> np.ndarray:
        try:
            with np.load(self.path(start)) as piece:
                return np.asarray(piece["rows"])
        except FileNotFoundError:
            raise InputError(
                f"{self.path(start)} is gone, as when its job has gone on: load the file again"
            ) from None
        except (zipfile.BadZipFile, OSError, ValueError, KeyError, EOFError):
            raise InputError(f"{self.path(start)} is damaged: run the case again with --force") from None

    def read(self, rows: range) -> np.ndarray:
        values = np.empty((len(rows), self.shape[-1]), dtype=complex)
        for start, stop in zip(self.starts, [*self.starts[1:], self.rows.stop], strict=True):
            first = max(start, rows.start)
            last = min(stop, rows.stop)
            if first < last:
                values[first - rows.start : last - rows.start] = self._piece(start)[
                    first - start : last - start
                ]
        return values


@dataclass(frozen=True, eq=False)
class Reordered(OnDisk):
    """With its columns in another order."""

    source: OnDisk
    columns: np.ndarray | slice

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.source.shape

    def read(self, rows: range) -> np.ndarray:
        return self.source.read(rows)[:, self.columns]


def put_on_disk(stored: StoredRows, folder: Path, name: str, comm: Communicator) -> StoredRows:
    """Each rank writes its share, under a name that is new. A small array stays as it is. Collective."""
    if isinstance(stored, OnDisk) or (isinstance(stored, np.ndarray) and stored.nbytes <= PIECE_BYTES):
        return stored
    if isinstance(stored, Share):
        rows, values = stored.rows, stored.values
    else:  # which every rank holds
        values = stored.reshape(-1, stored.shape[-1])
        rows = range(len(values) * (comm.rank == 0))
    mine = list(pieces(rows, values.shape[1] * values.itemsize))
    starts = sorted(start for own in comm.gather([each.start for each in mine]) for start in own)
    written = InPieces(folder, f"{name}.{comm.broadcast(uuid.uuid4().hex)}", stored.shape, starts)

    def write() -> None:
        for some in mine:
            with files.replacing(written.path(some.start)) as scratch, scratch.open("wb") as file:
                np.savez(file, rows=values[some.start - rows.start : some.stop - rows.start])

    comm.together(write)
    return written


def remove_other_pieces(folder: Path, name: str, kept: list[InPieces]) -> None:
    """Those that an earlier version of a record has left."""
    for path in folder.glob(f"{name}.*.piece"):
        if not any(path.name.startswith(each.stem) for each in kept):
            path.unlink(missing_ok=True)
