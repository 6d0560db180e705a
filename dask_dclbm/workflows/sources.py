"""Bring a user's sources into a store: one that is kept, or one that serves a single command."""

from __future__ import annotations

import os
import uuid
from collections.abc import Sequence
from typing import Any

from dask_dclbm import files
from dask_dclbm.chunks import token_of
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Note, Progress
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.readers.sources import stamp_sources
from dask_dclbm.runtime import ClusterSettings, Runtime, connect
from dask_dclbm.store import Ingested, Store, append, is_store, open_store
from dask_dclbm.version import __version__
from dask_dclbm.workflows.workspace import SOURCE_MARKER


def ingest(
    sources: Any,
    store: files.PathLike,
    *,
    rebuild: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Store:
    """Build a store, or add to it the events that it has not yet seen.

    An active `distributed.Client` is used. A failure leaves the store as it was, or complete.

    Parameters
    ----------
    sources : a path, glob, folder or URL, a pandas, Dask or Arrow table, or a list of these
    store : the store's path or fsspec URL
    rebuild : forget what the store holds, and keep `sources` alone
    threads : threads to use without a `Client`; by default, as many cores as fit in memory
    progress : called with each step, and with notes on the fields used and the lines skipped
    **options : the reading flags of `dclbm ingest`, such as `row="user"` or `skip_bad_lines=True`

    Returns
    -------
    The store, of shape (distinct row ids, distinct column ids).
    """
    reading = ReadOptions(**options)
    with connect(ClusterSettings(threads=threads), progress) as runtime:
        return add_to_store(sources, store, reading, runtime, rebuild=rebuild).store


def add_to_store(
    sources: Any,
    store: files.PathLike,
    reading: ReadOptions,
    runtime: Runtime,
    *,
    live: bool = False,
    rebuild: bool = False,
) -> Ingested:
    """Append to a store, and pass on what the readers have to say."""
    ingested = append(sources, store, reading, runtime, live=live, rebuild=rebuild)
    for note in ingested.report.notes:
        runtime.progress(Note(note))
    return ingested


def _store_among(sources: Sequence[Any], reading: ReadOptions) -> Store | None:
    """Return the store, if that is what `sources` name."""
    stores = [source for source in sources if _is_path(source) and _is_store(source)]
    if not stores:
        return None
    name = files.redact(stores[0])
    if len(sources) > 1:
        raise InputError(
            f"{name} is a store, which cannot be read with other sources. "
            "Add those to it with `dclbm ingest`, and then give the store alone."
        )
    if given := [key for key, value in vars(reading).items() if value != getattr(ReadOptions, key)]:
        raise InputError(
            f"{name} is a store, whose logs are read already. "
            f"Give --{given[0].replace('_', '-')} to `dclbm ingest` instead."
        )
    return open_store(stores[0])


def as_store(sources: Sequence[Any], reading: ReadOptions, scratch: str, runtime: Runtime) -> Store:
    """Open the store that `sources` name, or ingest them into one in the folder `scratch`.

    A store that an earlier attempt left there serves only if it has the same files and options.
    """
    if store := _store_among(sources, reading):
        runtime.require_visible(store.path)
        return store
    path, marker = files.join(scratch, "events.zarr"), files.join(scratch, SOURCE_MARKER)
    identity = _identity(sources, reading).encode()
    if files.read_if_present(marker) == identity and is_store(path):
        runtime.progress(Note("Using the events that an unfinished run has read already."))
        runtime.require_visible(path)
        return open_store(path)
    files.remove_file(marker)
    files.remove(path)
    store = add_to_store(sources, path, reading, runtime).store
    files.write_atomically(marker, identity)
    return store


def _is_store(source: files.PathLike) -> bool:
    try:
        return is_store(source)
    except (OSError, InputError):
        # A server may refuse any name below that of a file, such as a signed URL.
        if files.kind(source) != "file":
            raise
        return False


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _identity(sources: Sequence[Any], reading: ReadOptions) -> str:
    """Digest the options and each file's name, size and time. What flows by is never the same."""
    stamps = stamp_sources(sources) if all(map(_is_path, sources)) else None
    return uuid.uuid4().hex if stamps is None else token_of(__version__, reading, stamps)
