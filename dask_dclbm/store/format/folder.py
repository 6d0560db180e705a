"""A store's folder: claiming it, leases for readers, and clearing away what nobody needs."""

import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError
from dask_dclbm.store.format import segments
from dask_dclbm.store.format.manifest import (
    PREVIOUS,
    UNFINISHED,
    Manifest,
    is_store,
    read_manifest,
    read_previous,
)
from dask_dclbm.store.locks import locking

SCRATCH = ".scratch"
GROUP_FILES = ("zarr.json", f"{segments.FOLDER}/zarr.json")

_LEASES = ".readers"
_CLEAR_UP = "clear-up"
_LEFT_BY_THE_SYSTEM = re.compile(r"lost\+found|\.DS_Store|\.nfs[0-9a-f]+")
_DRAFT = re.compile(r"\..+\.[0-9a-f]{32}\.tmp")


def check_claimable(root: str) -> bool:
    """Refuse a place that holds anything but a store, or what an unfinished ingest left of one.

    Returns whether it is a store.
    """
    if is_store(root):
        return True
    shown = files.shown(root)
    names = {
        name
        for name in files.names(root)
        if not (_DRAFT.fullmatch(name) or _LEFT_BY_THE_SYSTEM.fullmatch(name))
    }
    ours = {locking.LOCK, SCRATCH, segments.FOLDER}
    if UNFINISHED in names:
        ours |= {UNFINISHED, "zarr.json"}
    elif segments.FOLDER in names and segment_names(root):
        if is_store(root):  # A first ingest has just finished.
            return True
        raise InputError(
            f"{shown} holds the segments of a store, but no readable {segments.MANIFEST}, so it "
            f"is left as it is. Restore that file from a copy or from {PREVIOUS}, or give a new "
            "folder for the store."
        )
    if names - ours or (not names and files.kind(root) == "file"):
        raise InputError(
            f"{shown} exists and is not a store. Give a new or empty folder for the store."
        )
    return False


def new_scratch(root: str) -> str:
    """Return a new scratch folder in the store's."""
    scratch = files.join(root, SCRATCH, uuid.uuid4().hex)
    files.make_folder(scratch)
    return scratch


def write_groups(root: str) -> None:
    """Make the folder a Zarr hierarchy."""
    for name in GROUP_FILES:
        files.write_atomically(files.join(root, name), segments.GROUP_METADATA)


def segment_names(root: str) -> set[str]:
    """Return the names of the segments that are in the folder, whether in use or not."""
    names = files.names(files.join(root, segments.FOLDER))
    return set(filter(segments.SEGMENT_NAME.fullmatch, names))


@contextmanager
def lease(root: str, manifest: Manifest) -> Iterator[None]:
    """Keep the segments of `manifest` from `clear_segments`, while this process lives."""
    name = files.join(root, _LEASES, uuid.uuid4().hex)
    with ExitStack() as stack:
        try:
            stack.callback(_finish_reading, root, name)
            stack.enter_context(locking.holding(f"{name}.lock"))
            held = [segment.name for segment in manifest.segments]
            files.write_atomically(f"{name}.json", json.dumps(held).encode())
        except TransientError:
            raise
        except Exception:
            pass  # A store must be readable where it is not writable. Each driver refuses its way.
        yield


def clear_scratch(root: str, hold: locking.Hold, published: bool) -> None:
    """Delete scratch files, and the mark of an unfinished ingest if the store is `published`."""
    for name in files.names(root):
        if name == SCRATCH or _DRAFT.fullmatch(name) or (name == UNFINISHED and published):
            hold()
            files.remove(files.join(root, name))


def clear_segments(root: str, hold: locking.Hold, current: Manifest) -> None:
    """Delete the segments that neither `current`, nor the manifest before, nor a reader needs."""
    names = files.names(files.join(root, segments.FOLDER))
    drafts = set(filter(_DRAFT.fullmatch, names))
    unused = set(filter(segments.SEGMENT_NAME.fullmatch, names)) - _names_in(current)
    try:
        unused -= _names_in(read_previous(root)) if unused else set()
        unused -= _leased(root) if unused or files.is_local(root) else set()
    except ValueError:
        unused.clear()  # What a damaged manifest or lease needs is not known.
    if unused or drafts:
        hold()  # After the listing, which therefore has nothing of a later holder of the lock.
    for name in sorted(unused | drafts):
        files.remove(files.join(root, segments.FOLDER, name))


def unused_segments(root: str, current: Manifest) -> set[str]:
    """Return the segments in the folder that neither `current` nor a sound manifest before has."""
    unused = segment_names(root) - _names_in(current)
    with suppress(InputError):
        unused -= _names_in(read_previous(root)) if unused else set()
    return unused


def ask_readers_to_clear_up(root: str) -> None:
    """Have each present reader delete the replaced segments that it holds, as its lease ends."""
    for entry in files.names(files.join(root, _LEASES)):
        if entry.endswith(".json"):
            name = files.join(root, _LEASES, entry.removesuffix(".json"))
            files.write_atomically(f"{name}.{_CLEAR_UP}", b"")


def abandon(root: str, keep_folder: bool) -> None:
    """Delete the rest of a failed first ingest, unless it has left segments. The mark goes last."""
    if segment_names(root):
        return
    for name in (*GROUP_FILES, UNFINISHED):
        files.remove_file(files.join(root, name))
    if files.is_local(root):
        path = files.locate(root)[1]
        with suppress(OSError):
            os.rmdir(f"{path}/{segments.FOLDER}")
        with suppress(OSError):
            files.remove_file(f"{path}/{locking.LOCK}")
            if not keep_folder:
                os.rmdir(path)


def _names_in(manifest: Manifest | None) -> set[str]:
    return {segment.name for segment in manifest.segments} if manifest else set()


def _leased(root: str) -> set[str]:
    leased: set[str] = set()
    for entry in files.names(files.join(root, _LEASES)):
        if not entry.endswith((".json", _CLEAR_UP)):
            continue
        name = files.join(root, _LEASES, entry.rpartition(".")[0])
        if not locking.is_held(f"{name}.lock"):
            _end_lease(name)
        elif (content := files.read_if_present(f"{name}.json")) is not None:
            leased.update(json.loads(content))
    return leased


def _finish_reading(root: str, name: str) -> None:
    """End a lease, and clear up if asked to. What this cannot do, the next writer does."""
    is_asked = False
    with suppress(Exception):
        is_asked = files.read_if_present(f"{name}.{_CLEAR_UP}") is not None
    _end_lease(name, is_asked)
    with suppress(Exception):
        if is_asked and not locking.is_held(files.join(root, locking.LOCK)):
            with locking.exclusive(root) as hold:
                if not hold.taken_over:
                    clear_segments(root, hold, read_manifest(root))


def _end_lease(name: str, is_asked: bool = True) -> None:
    with suppress(Exception):
        for ending in ("json", "lock", _CLEAR_UP)[: 2 + is_asked]:
            files.remove_file(f"{name}.{ending}")
