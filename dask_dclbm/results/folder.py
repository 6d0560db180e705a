"""Put a result in its folder so that the folder always holds one whole result, or none.

A result is built in a hidden draft folder inside its destination. Once the draft has its
summary.json it is linked or copied up, and only then deleted. If that last step is cut short,
readers use the draft and the next writer completes the move.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.results import layout
from dask_dclbm.results.checksums import read_listing, shown

_DRAFT_PREFIX = ".incoming-"
_COPIES_AT_ONCE = 16


def is_result(path: files.PathLike) -> bool:
    """Tell whether there is a finished result at `path`."""
    return finished_folder(files.absolute(path)) is not None


def finished_folder(folder: str) -> str | None:
    """Return where the files of the result at `folder` are, or None if there is no result."""
    entries = _entries(folder)
    if layout.SUMMARY in entries and entries & {layout.CHECKSUMS, layout.MODEL}:
        return folder
    return next((draft for draft in _drafts(folder) if layout.SUMMARY in _entries(draft)), None)


def check_writable(path: files.PathLike, overwrite: bool, csv: bool = False) -> None:
    """Refuse a destination where writing a result would fail, or replace what it should not."""
    folder = files.absolute(path)
    check_can_create(folder)
    finished = finished_folder(folder)
    if finished not in (None, folder):
        _move_up(str(finished), folder)
    if finished and not overwrite:
        raise InputError(
            f"{shown(path)} already holds a result. Add --overwrite to replace it, "
            "or choose another --out."
        )
    wanted = layout.STANDARD_ENTRIES | ({layout.ROWS_CSV, layout.COLUMNS_CSV} if csv else set())
    _refuse_clashes(folder, wanted)


def check_can_create(folder: str) -> None:
    """Refuse a folder that cannot be made or written to."""
    filesystem, path = files.locate(folder)
    if not files.is_local(folder):
        if filesystem.isfile(path):
            raise InputError(f"{shown(folder)} is a file, not a folder. Choose another --out.")
        return
    nearest = next(place for place in (Path(path), *Path(path).parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"{shown(nearest)} is a file, not a folder. Choose another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"No permission to write in {shown(nearest)}. Choose another --out.")


@contextmanager
def drafting(folder: str) -> Iterator[str]:
    """Yield a draft folder, which replaces the result in `folder` if the block succeeds.

    The block writes checksums.json, and summary.json last.
    """
    existed = files.exists(folder)
    for abandoned in _drafts(folder):
        _discard(abandoned)
    draft = files.join(folder, _DRAFT_PREFIX + uuid.uuid4().hex[:12])
    try:
        yield draft
        _refuse_clashes(folder, _entries(draft))
    except BaseException:
        _discard(draft)
        if not existed and files.is_local(folder):
            with suppress(OSError):
                os.rmdir(files.locate(folder)[1])
        raise
    _move_up(draft, folder)


def files_below(folder: str) -> list[str]:
    """Return the relative paths of all files below `folder`, except hidden ones."""
    filesystem, path = files.locate(folder)
    names = (name[len(path.rstrip("/")) + 1 :] for name in filesystem.find(path))
    return sorted(name for name in names if name and "/." not in "/" + name)


def _entries(folder: str) -> set[str]:
    filesystem, path = files.locate(folder)
    try:
        listed = filesystem.ls(path, detail=False) if filesystem.isdir(path) else []
    except FileNotFoundError:
        return set()
    return {name.rstrip("/").rpartition("/")[2] for name in listed}


def _drafts(folder: str) -> list[str]:
    names = sorted(name for name in _entries(folder) if name.startswith(_DRAFT_PREFIX))
    return [files.join(folder, name) for name in names]


def _own_entries(folder: str) -> frozenset[str]:
    """Return the names in `folder` that a result put there, as opposed to the user."""
    try:
        return layout.STANDARD_ENTRIES | {name.split("/")[0] for name in read_listing(folder)}
    except InputError:
        is_ours = {layout.MODEL, layout.PROFILE} <= _entries(folder)
        return layout.STANDARD_ENTRIES if is_ours else frozenset()


def _refuse_clashes(folder: str, wanted: frozenset[str] | set[str]) -> None:
    if clashes := sorted((_entries(folder) & wanted) - _own_entries(folder)):
        raise InputError(
            f"{shown(folder)} holds {', '.join(clashes)}, which is not part of a result and "
            "would be replaced. Move it away, or choose another --out."
        )


def _move_up(draft: str, folder: str) -> None:
    # checksums.json says which files are ours, so it is the last to go and the first to come.
    old = _own_entries(folder) - {layout.SUMMARY, layout.CHECKSUMS}
    new = [name for name in files_below(draft) if name not in (layout.SUMMARY, layout.CHECKSUMS)]
    for name in (layout.SUMMARY, *old):
        files.remove(files.join(folder, name))
    _copy_whole(draft, folder, layout.CHECKSUMS)
    # On object storage each copy is a round trip.
    with ThreadPoolExecutor(1 if files.is_local(folder) else _COPIES_AT_ONCE) as pool:
        list(pool.map(lambda name: _link(files.join(draft, name), files.join(folder, name)), new))
    _copy_whole(draft, folder, layout.SUMMARY)
    _discard(draft)


def _copy_whole(draft: str, folder: str, name: str) -> None:
    files.write_atomically(files.join(folder, name), files.read_bytes(files.join(draft, name)))


def _link(source_url: str, target_url: str) -> None:
    (filesystem, source), (_, target) = files.locate(source_url), files.locate(target_url)
    if not files.is_local(source_url):
        filesystem.cp_file(source, target)
        return
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:  # Not every file system has hard links.
        shutil.copyfile(source, target)


def _discard(draft: str) -> None:
    files.remove(files.join(draft, layout.SUMMARY))
    files.remove(draft)
