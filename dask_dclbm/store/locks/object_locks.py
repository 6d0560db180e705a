"""Locks on object storage: an object that names its holder, who renews it while alive."""

from __future__ import annotations

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import psutil

from dask_dclbm import files
from dask_dclbm.errors import InputError

RENEWAL_SECONDS = 10.0
EXPIRY_SECONDS = 90.0

_log = logging.getLogger(__name__)
_ids_held_here: set[str] = set()


class LockedError(InputError):
    """Another live process holds the lock."""

    @classmethod
    def at(cls, url: str) -> LockedError:
        """Return the error for the lock file `url`."""
        return cls(
            f"Another run is writing to {_folder(url)} and holds its lock. "
            "Try again when it has finished."
        )


@dataclass(frozen=True)
class Hold:
    """A lock that this process holds. Calling it raises `LockedError` if it has been lost.

    Only a lock on object storage can be lost. `taken_over` means that it was taken from a holder
    who stopped renewing it, but who may still be running.
    """

    confirm: Callable[[], object] = lambda: None
    taken_over: bool = False

    def __call__(self) -> None:
        self.confirm()


@dataclass(frozen=True)
class _Holder:
    """The content of a lock, with times in seconds. Earlier releases wrote only some fields."""

    renewed: float
    id: str = ""
    machine: str = ""
    process: int = 0
    renewal: float = 0.0
    expiry: float = 300.0

    @classmethod
    def decode(cls, content: bytes) -> _Holder:
        try:
            record = json.loads(content)
            return cls(**{key.name: record[key.name] for key in fields(cls) if key.name in record})
        except (ValueError, TypeError):
            return cls(time.time())  # Its holder may be alive, so wait for it to expire.

    def renewed_now(self) -> bytes:
        return json.dumps(asdict(replace(self, renewed=time.time()))).encode()

    def seconds_left(self) -> float:
        return min(self.renewed + self.expiry - time.time(), self.expiry)

    def is_known_dead(self) -> bool:
        if self.machine != _machine_id():
            return False
        if self.process == os.getpid():  # An outage can keep a lock from being released.
            return self.id not in _ids_held_here
        return not psutil.pid_exists(self.process)


@contextmanager
def holding(url: str) -> Iterator[Hold]:
    """Hold the lock `url`, and renew it from a thread."""
    me = _Holder(0, uuid.uuid4().hex, _machine_id(), os.getpid(), RENEWAL_SECONDS, EXPIRY_SECONDS)
    released = threading.Event()

    def confirm() -> bytes:
        content = files.read_if_present(url)
        if content is None or _Holder.decode(content).id != me.id:
            raise LockedError(
                f"This run has lost its lock on {_folder(url)}, which another run may have taken "
                "over. Try again when that one has finished."
            )
        return content

    def renew() -> None:
        while not released.wait(me.renewal):
            with suppress(Exception):  # The next renewal may succeed.
                files.replace_if_unchanged(url, confirm(), me.renewed_now())

    renewer = threading.Thread(target=renew, name="dclbm-lock", daemon=True)
    _ids_held_here.add(me.id)
    try:
        taken_over = _acquire(url, me)
        renewer.start()
        yield Hold(confirm, taken_over)
    finally:
        released.set()
        if renewer.is_alive():
            renewer.join()
        with suppress(OSError, InputError):  # A lock that stays behind expires.
            confirm()
            files.remove_file(url)
        _ids_held_here.discard(me.id)


def is_held(url: str) -> bool:
    """Tell whether the lock `url` has a holder who may be alive."""
    content = files.read_if_present(url)
    if content is None:
        return False
    holder = _Holder.decode(content)
    return not holder.is_known_dead() and holder.seconds_left() > 0


def _acquire(url: str, me: _Holder) -> bool:
    """Take the lock. Return whether it was taken over from a holder who may still be alive."""
    with suppress(files.ConflictError):
        files.replace_if_unchanged(url, None, me.renewed_now())
        return False
    content, taken_over = files.read_if_present(url), False
    if content is not None and not _Holder.decode(content).is_known_dead():
        content = _wait_for_expiry(url, content)
        taken_over = content is not None
    try:
        files.replace_if_unchanged(url, content, me.renewed_now())
    except files.ConflictError:
        raise LockedError.at(url) from None
    return taken_over


def _wait_for_expiry(url: str, content: bytes) -> bytes | None:
    """Wait until a lock expires or is released, and return its content, if any.

    Raises `LockedError` if it is renewed meanwhile.
    """
    holder = _Holder.decode(content)
    if holder.id in _ids_held_here and holder.machine == _machine_id():
        raise LockedError.at(url)
    # The holder's clock may be behind ours, so always wait long enough to see one renewal.
    seconds = max(holder.seconds_left(), 1.5 * holder.renewal)
    if seconds > 0:
        _log.warning(
            f"{_folder(url)} is locked by a run that may have died. Waiting up to {seconds:.0f} "
            "seconds for its lock to expire."
        )
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        time.sleep(min(left, RENEWAL_SECONDS / 5))
        found = files.read_if_present(url)
        if found is None:
            return None
        if found != content:
            raise LockedError.at(url)
    return content


def _folder(url: str) -> str:
    return files.shown(url.rpartition("/")[0])


def _machine_id() -> str:
    """Identify this machine and its namespace of process ids. A host name may not be unique."""
    names = [socket.gethostname()]
    with suppress(OSError):
        names.append(os.readlink("/proc/self/ns/pid"))
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
    return " ".join(names)
