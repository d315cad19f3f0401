"""The result file, and the journal beside it that makes each finished record safe at once.

HDF5 does not survive a kill while it is being changed, so OUT.h5 is only ever replaced whole. In
between, each record is one file in OUT.h5.parts/, written beside its place and then renamed.
A large cell's orbitals lie there in pieces, which the ranks write before the record that names them.
"""

import json
import math
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.store import checksums, large_arrays
from sable_hpc.io.store.records import Record
from sable_hpc.io.text import read_bytes
from sable_hpc.runtime.comm import Communicator, shares
from sable_hpc.runtime.stored_rows import OnDisk
from sable_hpc.version import __version__

FORMAT_VERSION = 5
_PROGRAM = "sable_hpc"


def new_header(**entries: Any) -> Record:
    units = "hartree and bohr; a field is its Fourier coefficients at basis/field_m"
    return {
        "program": _PROGRAM,
        "version": __version__,
        "format_version": FORMAT_VERSION,
        "units": units,
    } | entries


def parts_folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value


def _in_pieces(part: Path, outline: dict[str, Any]) -> Record:
    listed = outline.get("pieces", {}).items()
    return {
        key: large_arrays.InPieces(part.parent, Path(stem).name, tuple(shape), starts)
        for key, (stem, shape, starts) in listed
    }


def _outline(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array's shape and type, without its memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def _outline_of(part: Path) -> dict[str, Any]:
    try:
        with part.open("rb") as file:
            return json.loads(np.load(file)["outline"].tobytes())
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}


def _header_checksum(header: Record) -> int:
    names = "text", "settings", "runs", "fingerprint", "job", "needs_hartree_fock", "version", "defaults"
    return zlib.crc32("\n".join(str(header.get(name)) for name in names).encode(errors="replace"))


class Archive:
    """The records of a result file and of its journal, by name: "basis", "inversions/3" and so on."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()  # since it is read later, perhaps from another working folder
        self._row_sums: dict[str, dict[int, int]] = {}  # of the large orbitals
        self._verified: set[str] = set()  # so that large orbitals are read through only once
        read_bytes(path, 1)
        # The journal first: a running job removes a part only after the file holds it.
        parts = {part.stem.replace("-", "/"): part for part in parts_folder(path).glob("*.npz")}
        with self._open() as file:
            if _plain(file.attrs.get("program")) != _PROGRAM:
                raise InputError(
                    f"{path} is not a result file of sable_hpc{', or is damaged' * ('case' in file)}"
                )
            self.header = {name: _plain(value) for name, value in file.attrs.items()}
            if self.header["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} is of format {self.header['format_version']}: upgrade sable_hpc")
            self.header |= {name: _plain(file["case"][name][()]) for name in file["case"]}
            names = [name for name in file if name not in ("case", "inversions")]
            names += [f"inversions/{index}" for index in file["inversions"]]
            self._checksums = self._read_checksums(names)
            self.header["runs"] = json.loads(self.header["runs"])
        # A part of another job, or one that the disk has lost, counts as work not done.
        outlines = {name: _outline_of(part) for name, part in parts.items()}
        self._parts = {
            name: (parts[name], each)
            for name, each in outlines.items()
            if each.get("job") == self.header["job"]
        }
        self.names = {*names, *self._parts}

    def _damaged(self, part: str) -> InputError:
        return InputError(
            f"{self.path} is damaged, or was edited: {part} does not match its checksum. Restore it from a "
            "copy, or run the case again with --force"
        )

    def _read_checksums(self, names: list[str]) -> dict[str, list[int]]:
        """By record: of its values, and of its arrays. Formats 1 and 2 have none."""
        if self.header["format_version"] in (1, 2) and "checksums" not in self.header:
            return {}
        found = json.loads(self.header.pop("checksums"))
        if found.pop("case") != _header_checksum(self.header) or not set(found) <= set(names):
            raise self._damaged("its header")
        return found

    @property
    def sources(self) -> dict[str, str]:
        """The digests of the files that it was computed from, by their names."""
        return json.loads(self.header.get("defaults", "{}")).get("files", {})

    def verify(self) -> None:
        """Read all of it, so that any damage is found now."""
        for name in sorted(self.names):
            self.read(name)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            # Through a Python file, which takes no lock, and does not clash with the user's own h5py.
            with self.path.open("rb") as stream, h5py.File(stream, "r") as file:
                yield file
        except InputError:
            raise
        except (OSError, LookupError, RuntimeError, ValueError, TypeError) as error:
            raise InputError(
                f"{self.path} is not a result file of sable_hpc, or is damaged ({error})"
            ) from None

    def _read_group(self, group: Any, arrays: bool, prefix: str = "") -> Record:
        record = {prefix + name: _plain(value) for name, value in group.attrs.items()}
        for name in group:
            item = group[name]  # which raises for a damaged link, where `items` gives None
            if isinstance(item, h5py.Group):
                record |= self._read_group(item, arrays, f"{prefix}{name}/")
            elif large_arrays.is_read_on_request(name, item):
                sums = self._row_sums.setdefault(item.name, {})
                record[prefix + name] = large_arrays.InResultFile(self.path, item, sums)
            else:
                record[prefix + name] = np.asarray(item[()]) if arrays else _outline(item.shape, item.dtype)
        return record

    def _check_job(self, job: Any) -> None:
        if job != self.header["job"]:
            raise large_arrays.changed_since_loading(self.path)

    def read(self, name: str, *, arrays: bool = True) -> Record:
        """Without `arrays`, each array is only an outline of the right shape and type."""
        if name in self._parts:
            path, outline = self._parts[name]
            if not arrays:
                outlines = {key: _outline(*of) for key, of in outline["arrays"].items()}
                return outline["values"] | outlines | _in_pieces(path, outline)
            try:
                with np.load(path) as part:  # a running job may have replaced a checkpoint since
                    outline = json.loads(part["outline"].tobytes())
                    self._check_job(outline.get("job"))
                    found = {key: part[key] for key in outline["arrays"]}
                    return outline["values"] | found | _in_pieces(path, outline)
            except FileNotFoundError:
                pass  # a running job has just moved it into the file
            except InputError:
                raise
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
                raise InputError(f"{path} is damaged: delete it, and run the case again") from None
        with self._open() as file:
            self._check_job(_plain(file.attrs.get("job")))
            record = self._read_group(file[name], arrays)
        if arrays and name not in self._checksums and self.header["format_version"] < 3:
            self._checksums[name] = [checksums.of_values(record), checksums.of_arrays(record)]
        if name in self._checksums:
            values, contents = self._checksums[name]
            is_large = any(isinstance(each, OnDisk) for each in record.values())
            checks_arrays = arrays and not (is_large and name in self._verified)
            if values != checksums.of_values(record):
                raise self._damaged(f"its record {name}")
            if checks_arrays and contents != checksums.of_arrays(record):
                raise self._damaged(f"its record {name}")
            if arrays:
                self._verified.add(name)
        return record


@dataclass(frozen=True)
class Renamed:
    """A record of an archive that is to be written under another name."""

    archive: Archive
    name: str

    def read(self, _: str, *, arrays: bool = True) -> Record:
        return self.archive.read(self.name, arrays=arrays)


def part_name(name: str) -> str:
    return name.replace("/", "-")


def save_part(path: Path, job: str, name: str, record: Record) -> None:
    """Large orbitals must be `InPieces` already."""
    arrays: dict[str, Any] = {key: value for key, value in record.items() if isinstance(value, np.ndarray)}
    pieces = {key: value for key, value in record.items() if isinstance(value, large_arrays.InPieces)}
    outline = {
        "job": job,
        "values": {key: value for key, value in record.items() if key not in arrays | pieces},
        "arrays": {key: (value.shape, value.dtype.str) for key, value in arrays.items()},
        "pieces": {key: (value.stem, value.shape, value.starts) for key, value in pieces.items()},
    }
    part = parts_folder(path) / f"{part_name(name)}.npz"
    with files.replacing(part) as scratch, scratch.open("wb") as file:
        np.savez(file, outline=np.frombuffer(json.dumps(outline).encode(), np.uint8), **arrays)
    large_arrays.remove_other_pieces(part.parent, part_name(name), list(pieces.values()))


def remove_parts(path: Path) -> None:
    shutil.rmtree(parts_folder(path), ignore_errors=True)


def _fixed_text(text: str) -> np.ndarray:
    """Parallel HDF5 cannot write strings of variable length."""
    data = text.encode(errors="replace")
    return np.array(data, dtype=h5py.string_dtype("utf-8", max(1, len(data))))


def _lay_out(file: Any, name: str, record: Record) -> None:
    holders = cache(file.require_group(name).require_group)
    for key, value in sorted(record.items()):
        folder, _, leaf = key.rpartition("/")
        holder = holders(folder or ".")
        if isinstance(value, np.ndarray | OnDisk):
            holder.create_dataset(leaf, value.shape, value.dtype)
        else:
            holder.attrs[leaf] = (
                _fixed_text(value[: checksums.LONGEST_TEXT]) if isinstance(value, str) else value
            )


def write_file(
    path: Path,
    header: Record,
    sources: Mapping[str, Archive | Renamed | Record],
    extras: Mapping[str, Record],
    comm: Communicator,
) -> None:
    """Replace `path` by a file of the named records, with `extras` added to them. Collective."""

    def read(name: str, arrays: bool) -> Record:
        source = sources[name]
        return {
            **(source.read(name, arrays=arrays) if isinstance(source, Archive | Renamed) else source),
            **extras.get(name, {}),
        }

    names, scratch = sorted(sources), files.scratch_beside(path)
    parallel = comm.size > 1 and h5py.get_config().mpi
    outlines = comm.together(lambda: {name: read(name, False) for name in names})
    texts = {"text": header["text"], "settings": header["settings"], "runs": json.dumps(header["runs"])}
    attributes = {key: value for key, value in header.items() if key not in texts} | {
        "format_version": FORMAT_VERSION
    }

    def share_of_checksums() -> dict[str, list[int]]:
        mine = names[comm.rank :: comm.size]
        return {
            name: [checksums.of_values(outlines[name]), checksums.of_arrays(read(name, True))]
            for name in mine
        }

    sums = {
        name: pair for share in comm.gather(comm.together(share_of_checksums)) for name, pair in share.items()
    }
    texts["checksums"] = json.dumps(sums | {"case": _header_checksum(header | texts)}, sort_keys=True)

    def make_room() -> None:
        values = [value for record in outlines.values() for value in record.values()]
        arrays = (value for value in values if isinstance(value, np.ndarray | OnDisk))
        sizes = (math.prod(each.shape) * each.dtype.itemsize for each in arrays)
        with files.writing(path):
            files.reserve(scratch, sum(sizes) + 600 * len(values) + sum(map(len, texts.values())) + 2**14)

    def write() -> None:
        options = {"driver": "mpio", "comm": comm.mpi} if parallel else {"locking": False}
        # From the layout of 1.8 on, HDF5 has checksums of its own structure, so damage does not crash it.
        with h5py.File(scratch, "w", libver=("v108", "v110"), **options) as file:
            # Every rank makes the same calls for the structure; only the raw data are divided.
            _lay_out(file, "/", attributes | {"driver": "mpio" if parallel else "serial"})
            file.create_group("inversions")
            for key, text in texts.items():
                dataset = file.create_dataset(f"case/{key}", (), _fixed_text(text).dtype)
                if comm.rank == 0:
                    dataset[()] = _fixed_text(text)
            for name in names:
                _lay_out(file, name, outlines[name])
            for name in names[comm.rank :: comm.size] if parallel else names:
                group = file[name]
                for key, value in read(name, True).items():
                    if isinstance(value, np.ndarray) and value.size:
                        group[key][...] = value
            for name in names:
                for key, value in outlines[name].items():
                    if isinstance(value, OnDisk):
                        mine = shares(len(value.rows), comm.size)[comm.rank] if parallel else slice(None)
                        large_arrays.copy_rows(value, value.rows[mine], file[name][key])

    def finish() -> None:
        try:
            with files.writing(path):
                if not parallel:
                    write()
                files.publish(scratch, path)
        finally:
            with suppress(OSError):
                scratch.unlink()

    comm.on_root(make_room)
    if parallel:
        write()
    comm.on_root(finish)
