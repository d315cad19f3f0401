"""A job's hold on its output: the lock, the choice to resume or refuse, and the gathering of the journal."""

import socket
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from sable_hpc.errors import InputError
from sable_hpc.io import files, locks
from sable_hpc.io.case import identity
from sable_hpc.io.outputs import RESULT, Writer
from sable_hpc.io.store import embeddings
from sable_hpc.io.store.archive import Archive, parts_folder, remove_parts, write_file
from sable_hpc.io.store.records import Record
from sable_hpc.io.store.results import Results, comparisons
from sable_hpc.runtime.comm import Communicator
from sable_hpc.workflow.resuming import another_case, open_output

_SHARING_SECONDS = 10.0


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
    def acquire() -> None:
        deadline = time.monotonic() + 1.0  # a job that has just been killed may take a moment to let go
        if not stack.enter_context(locks.holding(path, lambda: time.monotonic() > deadline)):
            raise InputError(f"another job is writing {path}: wait for it, or choose another output")

    with ExitStack() as stack:
        comm.on_root(acquire)
        if comm.size > 1:
            _check_shared(locks.lock_beside(path), comm)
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
        embeddings.NAME: embeddings.HISTORY,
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
        if identity.of_result(archive.header) != identity.of_result(header):
            raise InputError(f"{archive.path} and {inputs[0]} are results of different cases")
    Writer(inputs=inputs).check_place(path, RESULT)
    with locked(path, comm):
        if files.holds_data(path) and not force:
            archives.append(open_output(path))
            if identity.of_result(archives[-1].header) != identity.of_result(header):
                raise another_case(path)
        begin(path, header, {name: archive for archive in archives for name in archive.names}, comm)
        gather(path, comm)
    return Results(path)
