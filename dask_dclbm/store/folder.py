"""A store's folder: claiming it, leases for readers, and clearing away what nobody needs."""

import json
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.store import locking, segments
from dask_dclbm.store.manifest import UNFINISHED, Manifest, is_store

SCRATCH = ".scratch"
GROUP_FILES = ("zarr.json", f"{segments.FOLDER}/zarr.json")

_LEASES = ".readers"
_LEFT_BY_THE_SYSTEM = {"lost+found", ".DS_Store"}
_DRAFT = re.compile(r"\..+\.[0-9a-f]{32}\.tmp")


def check_claimable(root: str) -> None:
    """Refuse a place that holds anything but a store, or what an ingest left of one."""
    if is_store(root):
        return
    filesystem, path = files.locate(root)
    names = {name for name in _names(root) if not _DRAFT.fullmatch(name)} - _LEFT_BY_THE_SYSTEM
    ours = {locking.LOCK, SCRATCH, segments.FOLDER}
    if UNFINISHED in names:
        ours |= {UNFINISHED, "zarr.json"}
    if filesystem.isfile(path) or names - ours:
        raise InputError(
            f"{printable(files.redact(root))} exists and is not a store. "
            "Give a new or empty folder for the store."
        )


def prepare(root: str) -> str:
    """Make the folder ready for an append, and return a new scratch folder in it."""
    if not is_store(root):
        files.write_atomically(files.join(root, UNFINISHED), b"")
    scratch = files.join(root, SCRATCH, uuid.uuid4().hex)
    if files.is_local(root):
        filesystem, path = files.locate(scratch)
        filesystem.makedirs(path)
    return scratch


def write_groups(root: str) -> None:
    """Make the folder a Zarr hierarchy."""
    for name in GROUP_FILES:
        files.write_atomically(files.join(root, name), segments.GROUP_METADATA)


@contextmanager
def lease(root: str, manifest: Manifest) -> Iterator[None]:
    """Keep the segments of `manifest` from `clean_up`, while this process lives."""
    name = files.join(root, _LEASES, uuid.uuid4().hex)
    with ExitStack() as stack:
        # A store must be readable where it is not writable, and each driver refuses in its own way.
        with suppress(Exception):
            stack.callback(_end_lease, name)
            stack.enter_context(locking.holding(f"{name}.lock"))
            held = [segment.name for segment in manifest.segments]
            files.write_atomically(f"{name}.json", json.dumps(held).encode())
        yield


def clean_up(root: str, kept: Iterable[Manifest]) -> None:
    """Delete scratch files, and segments that are neither in `kept` nor leased to a reader.

    The caller holds the store's lock.
    """
    needed = {segment.name for manifest in kept for segment in manifest.segments} | _leased(root)
    for name in _names(files.join(root, segments.FOLDER)):
        is_unused = segments.SEGMENT_NAME.fullmatch(name) and name not in needed
        if is_unused or _DRAFT.fullmatch(name):
            files.remove(files.join(root, segments.FOLDER, name))
    for name in _names(root):
        if name == SCRATCH or _DRAFT.fullmatch(name) or (name == UNFINISHED and is_store(root)):
            files.remove(files.join(root, name))


def abandon(root: str, keep_folder: bool) -> None:
    """Delete all that a failed first ingest wrote."""
    clean_up(root, [])
    for name in (*GROUP_FILES, UNFINISHED):
        files.remove(files.join(root, name))
    if files.is_local(root):
        filesystem, path = files.locate(root)
        with suppress(OSError):
            filesystem.rmdir(f"{path}/{segments.FOLDER}")
        with suppress(OSError):
            filesystem.rm_file(f"{path}/{locking.LOCK}")
            if not keep_folder:
                filesystem.rmdir(path)


def _leased(root: str) -> set[str]:
    leased: set[str] = set()
    for entry in _names(files.join(root, _LEASES)):
        if not entry.endswith(".json"):
            continue
        name = files.join(root, _LEASES, entry.removesuffix(".json"))
        if not locking.is_held(f"{name}.lock"):
            _end_lease(name)
        with suppress(FileNotFoundError):
            leased.update(json.loads(files.read_bytes(f"{name}.json")))
    return leased


def _end_lease(name: str) -> None:
    with suppress(Exception):
        files.remove(f"{name}.json")
        files.remove(f"{name}.lock")


def _names(folder: str) -> list[str]:
    filesystem, path = files.locate(folder)
    try:
        entries = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [entry.rpartition("/")[2] for entry in entries if entry != path]
