"""Writing a file so that it is either whole or absent, whatever happens to the process or the disk.

A file that the user names goes through `outputs.Writer`, which first decides whether it may be replaced.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sable_hpc.errors import InputError

_DISK_IS_FULL = ". What was saved before is safe: free some space, and run the same command again"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into a message that names `path`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = _DISK_IS_FULL * full
        raise InputError(f"cannot write the output {path}: {error.strerror or error}{advice}") from None


def is_full_disk(error: InputError) -> bool:
    """By its message, which is all that reaches the other ranks."""
    return str(error).endswith(_DISK_IS_FULL)


def holds_data(path: Path) -> bool:
    """An empty file, such as mktemp leaves, has nothing to lose."""
    return path.is_file() and path.stat().st_size > 0


def make_folder(path: Path) -> None:
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)


def scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.writing")


def publish(scratch: Path, path: Path) -> None:
    """Put `scratch` in the place of `path`, with its contents on the disk first."""
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    scratch.replace(path)
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which becomes `path` if all goes well."""
    with writing(path):
        if path.exists() and not path.is_file():  # a device or a pipe must not be renamed over
            yield path
            return
        scratch = path.with_name(f".{os.urandom(8).hex()}.writing")  # two writers must not share one
        try:
            yield scratch
            publish(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def reserve(path: Path, size: int) -> None:
    """Fail now if `size` bytes will not fit: HDF5 recovers badly from a full disk."""
    try:
        with path.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise
    finally:
        path.unlink(missing_ok=True)
