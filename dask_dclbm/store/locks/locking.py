"""Locks that end with the process that holds them.

On a file system the operating system holds the lock. On object storage it is an object, made only
if absent and renewed while its holder lives.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import filelock

from dask_dclbm import files
from dask_dclbm.store.locks import object_locks
from dask_dclbm.store.locks.object_locks import Hold, LockedError

__all__ = ["LOCK", "Hold", "LockedError", "exclusive", "holding", "is_held"]

LOCK = ".lock"


def exclusive(url: files.PathLike) -> AbstractContextManager[Hold]:
    """Lock the folder `url` against other writers, or raise `LockedError` if a live one has it.

    On object storage, this waits for the lock to expire if its holder has stopped renewing it.
    """
    return holding(files.join(files.absolute(url), LOCK))


def holding(url: str) -> AbstractContextManager[Hold]:
    """Hold the lock file `url`, as `exclusive` holds a folder."""
    return _holding_file(url) if files.is_local(url) else object_locks.holding(url)


def is_held(url: str) -> bool:
    """Tell whether a process that may be alive holds the lock file `url`."""
    if not files.is_local(url):
        return object_locks.is_held(url)
    try:
        with _holding_file(url):
            return False
    except (LockedError, PermissionError):
        return True


@contextmanager
def _holding_file(url: str) -> Iterator[Hold]:
    files.make_folder(files.parent(url))
    lock = filelock.FileLock(files.locate(url)[1], thread_local=False)

    def acquire() -> None:
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise LockedError.at(url) from None

    files.retrying(url, acquire)
    try:
        yield Hold()
    finally:
        with suppress(OSError):
            lock.release()
