"""Locks that end with the process that holds them.

On a file system the operating system holds the lock. On object storage it is an object, made only
if absent and renewed while its holder lives.
"""

import json
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import filelock
import psutil

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable

LOCK = ".lock"

_RENEWAL_SECONDS = 30
_EXPIRY_SECONDS = 300


class LockedError(InputError):
    """Another live process holds the lock."""


def exclusive(url: files.PathLike) -> AbstractContextManager[Callable[[], None]]:
    """Hold the folder `url` against other writers, or raise `LockedError` at once.

    The context gives a function that raises `LockedError` if the lock has since been lost, as it
    can be on object storage. Call it just before publishing.
    """
    return holding(files.join(files.absolute(url), LOCK))


def holding(url: str) -> AbstractContextManager[Callable[[], None]]:
    """Hold the lock file `url`, as `exclusive` holds a folder."""
    return _holding_file(url) if files.is_local(url) else _holding_object(url)


def is_held(url: str) -> bool:
    """Tell whether a live process holds the lock file `url`."""
    if not files.is_local(url):
        return _is_alive(_holder(url))
    try:
        with _holding_file(url):
            return False
    except (LockedError, PermissionError):
        return True


def _locked(url: str) -> LockedError:
    folder = printable(files.redact(url.rpartition("/")[0]))
    expiry = f" If it died on another machine, its lock ends within {_EXPIRY_SECONDS} seconds."
    return LockedError(
        f"Another run is writing to {folder} and holds its lock. Try again when it has finished."
        + ("" if files.is_local(url) else expiry)
    )


@contextmanager
def _holding_file(url: str) -> Iterator[Callable[[], None]]:
    path = Path(files.locate(url)[1])
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _locked(url) from None
    try:
        yield lambda: None
    finally:
        lock.release()


@contextmanager
def _holding_object(url: str) -> Iterator[Callable[[], None]]:
    filesystem, path = files.locate(url)
    me = {"id": uuid.uuid4().hex, "machine": _machine(), "process": psutil.Process().pid}
    released = threading.Event()

    def write(mode: str) -> None:
        filesystem.pipe_file(path, json.dumps(me | {"renewed": time.time()}).encode(), mode=mode)

    def confirm() -> None:
        if _holder(url).get("id") != me["id"]:
            raise _locked(url)

    def renew() -> None:
        while not released.wait(_RENEWAL_SECONDS):
            with suppress(OSError, LockedError):
                confirm()
                write("overwrite")

    if holder := _holder(url):
        if _is_alive(holder):
            raise _locked(url)
        with suppress(FileNotFoundError):
            filesystem.rm_file(path)
    try:
        write("create")
    except FileExistsError:
        raise _locked(url) from None
    renewer = threading.Thread(target=renew, name="dclbm-lock", daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        released.set()
        renewer.join()
        with suppress(OSError, LockedError):
            confirm()
            filesystem.rm_file(path)


def _holder(url: str) -> dict:
    try:
        return dict(json.loads(files.read_bytes(url)))
    except FileNotFoundError:
        return {}
    except (ValueError, TypeError):
        return {"renewed": 0}


def _is_alive(holder: dict) -> bool:
    if holder.get("machine") == _machine() and not psutil.pid_exists(holder["process"]):
        return False
    return bool(time.time() - holder.get("renewed", 0) < _EXPIRY_SECONDS)


def _machine() -> str:
    """Name the processes whose ids this one can look up: containers may share a host name."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace.readlink() if namespace.exists() else ''}"
