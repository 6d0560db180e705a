"""Change a store: take its lock, write segments, publish the manifest, and delete unused files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.store.format import blocklist, folder, segments
from dask_dclbm.store.format.manifest import (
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
class _FolderState:
    """What was in a store's folder: the manifest's bytes, and the manifest unless it is damaged."""

    is_store: bool
    stored: bytes | None
    manifest: Manifest | None


class Change:
    """A locked store. `manifest` is its current version, or None if that is missing or damaged."""

    def __init__(self, root: str, hold: Hold, found: _FolderState) -> None:
        self.root, self.manifest = root, found.manifest
        self._hold, self._found = hold, found

    def find_blocklist(self) -> Segment | None:
        """Return the blocklist's segment. Even a damaged store must keep forgotten ids out."""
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
        """Make `manifest` the current version.

        Without `keep_previous`, the version before is given up, so that removed data leaves the
        disk.
        """
        root, found = self.root, self._found
        if manifest == found.manifest:
            return
        manifest, previous = (
            replace(manifest, format_version=manifest.format_needed),
            f"{root}/{PREVIOUS}",
        )
        if manifest.n_appends == 1:
            folder.write_groups(root)
        self._hold()
        if not keep_previous:
            files.remove_file(previous)
        elif found.stored and found.manifest:
            files.write_atomically(previous, found.stored)
        write_manifest(root, manifest, found.stored)
        self.manifest = manifest
        if not keep_previous:  # Keep a copy of the new manifest, in case that is lost.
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
    """Lock the store at `root`, or the folder for a new one, and roll back if the block fails.

    A damaged manifest is an error, except with `rebuild`.
    """
    folder.check_claimable(root)
    existed = not files.is_local(root) or files.exists(root)
    with exclusive(root) as hold:
        found = _read_state(root, rebuild)
        try:
            if not found.is_store:
                files.write_atomically(files.join(root, UNFINISHED), b"")
            if files.is_local(root):  # What a killed append left may be filling the disk.
                with suppress(OSError):
                    _clear_unpublished(root, hold, found)
            yield Change(root, hold, found)
        except BaseException:
            with suppress(OSError, InputError):
                _roll_back(root, hold, existed, runtime)
            raise


def _read_state(root: str, rebuild: bool) -> _FolderState:
    stored = files.read_if_present(files.join(root, MANIFEST))
    try:
        return _FolderState(True, stored, decode_manifest(root, stored))
    except NewerFormatError:
        raise
    except InputError:
        is_store = folder.check_claimable(root)
        if is_store and not rebuild:
            raise
        return _FolderState(is_store, stored, None)


def _clear_unpublished(root: str, hold: Hold, found: _FolderState) -> None:
    """Delete what was never published. A store whose manifest is damaged keeps all its segments."""
    folder.clear_scratch(root, hold, published=found.manifest is not None)
    if found.manifest or not found.is_store:
        folder.clear_segments(root, hold, found.manifest or Manifest())


def _roll_back(root: str, hold: Hold, existed: bool, runtime: Runtime) -> None:
    """Delete those files of a failed change that can never be needed."""
    hold()
    # Read again, as the failure may have come just after the new manifest was in place.
    found = _read_state(root, rebuild=True)
    # A task on a cluster may still write a segment. Without the `UNFINISHED` marker, the folder
    # would then look like a store that has lost its manifest.
    keep_marker = found.is_store or (runtime.tasks_outlive_failure and folder.segment_names(root))
    if files.is_local(root):
        _clear_unpublished(root, hold, found)
    else:  # A manifest whose upload timed out may still arrive, so its segments stay.
        folder.clear_scratch(root, hold, published=False)
    if not keep_marker:
        folder.abandon(root, keep_folder=existed)
