"""A job's hold on its output: the lock, the choice to resume or refuse, and the gathering of the journal."""

import errno
import os
import socket
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io import files
from sable_hpc.io.outputs import RESULT, Writer
from sable_hpc.io.store.archive import Archive, parts_folder, remove_parts, write_file
from sable_hpc.io.store.records import Record
from sable_hpc.io.store.results import Results, comparisons
from sable_hpc.runtime.comm import Communicator
from sable_hpc.solvers.progress import log
from sable_hpc.workflow.resuming import another_case, open_output

# What file systems without locks answer. 524 is the kernel's own ENOTSUPP, which NFS and Lustre let out.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)
_SHARING_SECONDS = 10.0


def _try_lock(descriptor: int) -> bool:
    """The system drops this lock when its process dies, so a dead job never blocks a resume."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _check_shared(lock_path: Path, comm: Communicator) -> None:
    """Every rank must see what the root writes. A network file system may take a moment to show it."""
    token = comm.broadcast(uuid.uuid4().hex)
    mark = lock_path.with_name(f".{lock_path.name}.{token}")

    def look() -> None:
        deadline = time.monotonic() + _SHARING_SECONDS
        while not mark.exists():
            if time.monotonic() > deadline:
                raise InputError(
                    f"rank {comm.rank}, on {socket.gethostname()}, does not see the folder of the output, "
                    f"{lock_path.parent.resolve()}: choose one on a file system that all hosts share"
                )
            time.sleep(0.1)

    comm.on_root(lambda: files.write_text(mark, ""))
    try:
        comm.together(look)
    finally:
        if comm.rank == 0:
            mark.unlink(missing_ok=True)


@contextmanager
def locked(path: Path, comm: Communicator) -> Iterator[None]:
    """Locking libraries fall back on a file that marks the lock, which would outlive a killed job."""
    lock_path = path.with_name(path.name + ".lock")

    def remove() -> None:
        with suppress(OSError):  # Windows cannot remove an open file
            lock_path.unlink()

    def acquire() -> None:
        deadline = time.monotonic() + 1.0  # a job that has just been killed may take a moment to let go
        with files.writing(path):
            while True:
                descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o666)
                stack.callback(os.close, descriptor)
                try:
                    # The last holder may have removed the file as this job opened it.
                    if _try_lock(descriptor) and os.fstat(descriptor).st_nlink:
                        break
                except OSError as error:
                    if error.errno not in _NO_LOCKS:
                        raise
                    log.warning(f"this file system has no locks: nothing stops a second job on {path}")
                    break
                if time.monotonic() > deadline:
                    raise InputError(f"another job is writing {path}: wait for it, or choose another output")
                time.sleep(0.05)
        stack.callback(remove)

    with ExitStack() as stack:
        comm.on_root(acquire)
        if comm.size > 1:
            _check_shared(lock_path, comm)
        yield


def begin(path: Path, header: Record, records: Mapping[str, Any], comm: Communicator) -> None:
    """A new file. Its new job number disowns any journal that an earlier one left."""
    write_file(path, header | {"job": comm.broadcast(uuid.uuid4().hex)}, records, {}, comm)
    comm.on_root(lambda: remove_parts(path))


def open_journal(path: Path) -> Path:
    """Make the journal's folder, and in it a new one for this job's claims."""
    claims = parts_folder(path) / f"claims.{uuid.uuid4().hex}"
    with files.writing(path):
        claims.mkdir(parents=True)
    return claims


def gather(path: Path, comm: Communicator) -> Results:
    """Move the journal into the file. Collective. What it returns has a summary without reading that."""
    comm.gather(None)  # every group's last part is on the disk before any rank lists them
    results = comm.on_root(lambda: Results(path))
    archive, extras = results._archive, comm.on_root(lambda: comparisons(results))
    superseded = {
        "hartree_fock": "checkpoint",
        "reference": "checkpoint_reference",
        "baseline": "checkpoint_baseline",
    }
    names = archive.names - {
        superseded.get(name, name.replace("inversions/", "walk_") * ("/" in name)) for name in archive.names
    }
    sources: dict[str, Archive | Record] = {name: {} for name in extras} | dict.fromkeys(names, archive)
    write_file(path, archive.header, sources, extras, comm)
    comm.on_root(lambda: remove_parts(path))
    return results


def merge(inputs: Sequence[Path], path: Path, force: bool) -> Results:
    """Join the files of a job array's tasks. An output of the same case keeps the runs that it has."""
    comm, archives = Communicator(), [Archive(each) for each in inputs]
    header = archives[0].header
    for archive in archives:
        if archive.header["fingerprint"] != header["fingerprint"]:
            raise InputError(f"{archive.path} and {inputs[0]} are results of different cases")
    Writer(inputs=inputs).check_place(path, RESULT)
    with locked(path, comm):
        if files.holds_data(path) and not force:
            archives.append(open_output(path))
            if archives[-1].header["fingerprint"] != header["fingerprint"]:
                raise another_case(path)
        begin(path, header, {name: archive for archive in archives for name in archive.names}, comm)
        gather(path, comm)
    return Results(path)
