"""Changing a store: take its lock, write segments, publish the manifest last, and clear up."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.store.format import blocklist, folder, segments
from dask_dclbm.store.format.manifest import (
    FORMAT_VERSION,
    PREVIOUS,
    UNFINISHED,
    Manifest,
    NewerFormatError,
    decode_manifest,
    encode_manifest,
    read_previous,
    write_manifest,
)
from dask_dclbm.store.format.segments import MANIFEST, Segment
from dask_dclbm.store.locks.locking import Hold, exclusive

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime


@dataclass(frozen=True)
class _Found:
    """What a store's folder holds: the bytes of its manifest, and their meaning if sound."""

    is_store: bool
    stored: bytes | None
    manifest: Manifest | None


class Change:
    """A locked store. `manifest` is its current version, or None if it has no sound one."""

    def __init__(self, root: str, hold: Hold, found: _Found) -> None:
        self.root, self.manifest = root, found.manifest
        self._hold, self._found = hold, found

    def find_blocklist(self) -> Segment | None:
        """Return the segment of the forgotten ids, which even a damaged store must keep out."""
        if self.manifest or not self._found.is_store:
            return self.manifest.forgotten if self.manifest else None
        previous = None
        with suppress(InputError):
            previous = read_previous(self.root)
        if previous:
            return previous.forgotten
        for name in folder.segment_names(self.root):
            if files.exists(files.join(self.root, segments.FOLDER, name, blocklist.KEY)):
                raise InputError(
                    f"The store {files.shown(self.root)} has forgotten some ids, and "
                    f"without a sound {MANIFEST} or {PREVIOUS} it cannot keep them out. Restore "
                    "one from a copy, or ingest into a new folder and run `dclbm forget` there."
                )
        return None

    def publish(self, manifest: Manifest, keep_previous: bool = True) -> None:
        """Make `manifest` the current version. What must leave the disk cannot `keep_previous`."""
        root, found = self.root, self._found
        if manifest == found.manifest:
            return
        manifest, previous = replace(manifest, format_version=FORMAT_VERSION), f"{root}/{PREVIOUS}"
        if manifest.n_appends == 1:
            folder.write_groups(root)
        self._hold()
        if not keep_previous:
            files.remove_file(previous)
        elif found.stored and found.manifest:
            files.write_atomically(previous, found.stored)
        write_manifest(root, manifest, found.stored)
        self.manifest = manifest
        if not keep_previous:  # A copy, which still serves if the manifest is lost.
            files.write_atomically(previous, encode_manifest(manifest))
        if not found.is_store:
            files.remove_file(files.join(root, UNFINISHED))

    def clear_up(self) -> None:
        """Delete the scratch files, and the segments that nobody needs any more."""
        folder.clear_scratch(self.root, self._hold, published=True)
        # Until the manifest changes, a writer whose lock was taken over could still publish.
        if self.manifest and (self.manifest != self._found.manifest or not self._hold.taken_over):
            folder.clear_segments(self.root, self._hold, self.manifest)


@contextmanager
def changing(root: str, runtime: Runtime, rebuild: bool = False) -> Iterator[Change]:
    """Lock the store at `root`, or a place for one. A failure leaves the old version or the new.

    Only for a `rebuild` may its manifest be damaged.
    """
    folder.check_claimable(root)
    existed = not files.is_local(root) or files.exists(root)
    with exclusive(root) as hold:
        found = _find(root, rebuild)
        try:
            if not found.is_store:
                files.write_atomically(files.join(root, UNFINISHED), b"")
            if files.is_local(root):  # What a killed append left may be filling the disk.
                with suppress(OSError):
                    _clear_unpublished(root, hold, found)
            yield Change(root, hold, found)
        except BaseException:
            with suppress(OSError, InputError):
                _withdraw(root, hold, existed, runtime)
            raise


def _find(root: str, rebuild: bool) -> _Found:
    stored = files.read_if_present(files.join(root, MANIFEST))
    try:
        return _Found(True, stored, decode_manifest(root, stored))
    except NewerFormatError:
        raise
    except InputError:
        is_store = folder.check_claimable(root)
        if is_store and not rebuild:
            raise
        return _Found(is_store, stored, None)


def _clear_unpublished(root: str, hold: Hold, found: _Found) -> None:
    """Delete what was never published. A store whose manifest is damaged keeps all its segments."""
    folder.clear_scratch(root, hold, published=found.manifest is not None)
    if found.manifest or not found.is_store:
        folder.clear_segments(root, hold, found.manifest or Manifest())


def _withdraw(root: str, hold: Hold, existed: bool, runtime: Runtime) -> None:
    """Delete what a failed append wrote, as far as it is sure never to be needed."""
    hold()
    # Read again, as the failure may have come just after the new manifest was in place.
    found = _find(root, rebuild=True)
    # A task on a cluster may yet write a segment, which must not lie there without the mark.
    keep_mark = found.is_store or (runtime.tasks_outlive_failure and folder.segment_names(root))
    if files.is_local(root):
        _clear_unpublished(root, hold, found)
    else:  # A manifest whose upload timed out may still arrive, so its segments stay.
        folder.clear_scratch(root, hold, published=False)
    if not keep_mark:
        folder.abandon(root, keep_folder=existed)
