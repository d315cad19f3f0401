"""Locks that the system drops when their process dies, so that a dead job never blocks a resume.

Locking libraries fall back on a file that marks the lock, which would outlive a killed job.
"""

import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sable_hpc.io import files
from sable_hpc.solvers.progress import log

# What file systems without locks answer. 524 is the kernel's own ENOTSUPP, which NFS and Lustre let out.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, 524)


def _try_lock(descriptor: int) -> bool:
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


def lock_beside(path: Path) -> Path:
    return path.with_name(path.name + ".lock")


def _take(path: Path, stack: ExitStack) -> bool:
    def remove() -> None:
        with suppress(OSError):  # Windows cannot remove an open file
            lock_beside(path).unlink()

    with files.writing(path):
        descriptor = os.open(lock_beside(path), os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, descriptor)
        try:
            # The last holder may have removed the file as this job opened it.
            if not (_try_lock(descriptor) and os.fstat(descriptor).st_nlink):
                return False
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            log.warning(f"this file system has no locks: nothing stops a second job on {path}")
    stack.callback(remove)
    return True


@contextmanager
def holding(path: Path, give_up: Callable[[], bool] = bool) -> Iterator[bool]:
    """Wait for the lock of `path`, and yield whether it was taken before `give_up` said so."""
    while True:
        with ExitStack() as stack:
            if (is_taken := _take(path, stack)) or give_up():
                yield is_taken
                return
        time.sleep(0.02)


def is_abandoned(path: Path) -> bool:
    """Whether its lock was left by a job that is known to be dead."""
    with suppress(OSError), lock_beside(path).open("rb+") as file:
        return _try_lock(file.fileno())
    return False
