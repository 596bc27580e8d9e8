"""One writer at a time for a result folder."""

import contextlib
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from wpcn_jax.io.files import UNFINISHED_SUFFIX


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """A block that holds a folder's lock. The system drops it however the process ends."""
    lock = filelock.FileLock(path, timeout=0)
    if not _acquired(lock):
        if _has_locks(path.parent):
            raise ValueError(
                f"Another run is writing to {path.parent}. Wait, or use another --out."
            )
        warnings.warn(
            f"The file system of {path.parent} has no locks, so nothing stops a second run from "
            "writing there. Start only one, or use a folder on a file system with flock.",
            RuntimeWarning,
            stacklevel=1,
        )
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Whether the file system has locks. Some versions of filelock report none as a busy one."""
    path = folder / f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}"
    path.touch()  # A folder that cannot be written is another fault.
    unused = filelock.FileLock(path, timeout=0)
    try:
        return _acquired(unused)
    finally:
        unused.release()
        path.unlink(missing_ok=True)


def _acquired(lock: filelock.BaseFileLock) -> bool:
    try:
        lock.acquire()
    except PermissionError:
        raise
    except (OSError, NotImplementedError):  # filelock.Timeout is an OSError.
        return False
    return True
