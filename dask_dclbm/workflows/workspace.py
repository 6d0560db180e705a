"""Folders for work in progress. They lie beside the output, where the workers can see them."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.store.locking import exclusive

CHECKPOINT = ".checkpoint"


@contextmanager
def resumable(out: str) -> Iterator[str]:
    """Yield `<out>/.checkpoint`, locked. It outlives a kill or a failure, but not success.

    Bad input leaves nothing behind, and does not cost an earlier attempt its work either.
    """
    folder = files.join(out, CHECKPOINT)
    resumed = files.exists(folder)
    with _leaving_no_empty_folders(out), exclusive(folder):
        try:
            yield folder
        except InputError:
            if not resumed:
                files.remove(folder)
            raise
        files.remove(folder)


@contextmanager
def temporary(parent: str) -> Iterator[str]:
    """Yield the name of a new hidden folder in `parent`, and delete that folder afterwards."""
    folder = files.join(parent, f".dclbm-{uuid.uuid4().hex[:12]}")
    with _leaving_no_empty_folders(parent):
        try:
            yield folder
        finally:
            files.remove(folder)


@contextmanager
def _leaving_no_empty_folders(url: str) -> Iterator[None]:
    path = Path(files.locate(url)[1])
    ancestry = (path, *path.parents) if files.is_local(url) else ()
    missing = list(takewhile(lambda folder: not folder.exists(), ancestry))
    try:
        yield
    finally:
        for folder in missing:
            with suppress(OSError):
                folder.rmdir()
