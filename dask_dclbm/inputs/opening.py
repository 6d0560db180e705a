"""Open whatever a user gives as the events to fit or to predict."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix, token_of
from dask_dclbm.errors import InputError, printable
from dask_dclbm.inputs.ingesting import add_to_store
from dask_dclbm.inputs.workspace import SOURCE_MARKER
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Note
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.readers.fields.id_forms import sides_stored_as_text
from dask_dclbm.readers.fields.names import plain
from dask_dclbm.readers.sources.kinds import stamp_sources
from dask_dclbm.runtime import Runtime
from dask_dclbm.store import (
    Store,
    TimeView,
    condition_of,
    conventions_of,
    is_store,
    open_leased,
    open_store,
)
from dask_dclbm.version import __version__


@dataclass(frozen=True)
class ArrayEvents:
    """An array, with the methods of a `Store` that a fit or a prediction uses."""

    chunks: ChunkedMatrix
    newest_event: None = None

    def reading(self) -> AbstractContextManager[None]:
        return nullcontext()

    def matrix(self, view: TimeView) -> ChunkedMatrix:
        if view != TimeView():
            raise InputError("An array has no times. Leave out --window, --half-life and --as-of.")
        return self.chunks


def listed(sources: Any) -> list[Any]:
    """Return one source, or several, as a list."""
    if not isinstance(sources, list | tuple):
        return [sources]
    if not sources:
        raise InputError("The list of sources is empty. Give at least one.")
    return list(sources)


def open_events(
    sources: Sequence[Any],
    reading: ReadOptions,
    scratch: str,
    runtime: Runtime,
    fitted: Mapping[str, Any] | None = None,
) -> Store | ArrayEvents:
    """Open the array or the store that `sources` are, or ingest them into the folder `scratch`.

    A store that an earlier attempt left there is reused only for the same files and options.
    `fitted` is the summary of a result whose fields the sources are expected to have.
    """
    guide = Conventions() if fitted is None else Conventions.of_result(fitted)
    if any(map(_is_array, sources)):
        from dask_dclbm.inputs.array_chunks import from_array

        _require_alone(sources, reading, "An array is a whole matrix")
        with runtime.scheduling():
            return ArrayEvents(from_array(sources[0]))
    if store := _store_among(sources, reading):
        runtime.require_visible(store.path)
        _check_sides(conventions_of(store).describe(), guide.describe(), runtime)
        return store
    if fitted and "where" in fitted and reading.where is None:
        text = f"The fit kept only the events where {printable(fitted['where']['condition'], 200)}"
        runtime.progress(Note(f"{text}. Here all are read, unless you give --where."))
    path, marker = files.join(scratch, "events.zarr"), files.join(scratch, SOURCE_MARKER)
    identity = _identity(sources, reading, guide).encode()
    if files.read_if_present(marker) == identity and is_store(path):
        runtime.progress(Note("Using the events that an unfinished run has read already."))
        runtime.require_visible(path)
        return open_store(path)
    files.remove_file(marker)
    files.remove(path)
    store = add_to_store(sources, path, reading, runtime, guide=guide).store
    files.write_atomically(marker, identity)
    return store


@contextmanager
def reading_events(
    sources: Sequence[Any],
    reading: ReadOptions,
    scratch: str,
    runtime: Runtime,
    fitted: Mapping[str, Any] | None = None,
) -> Iterator[Store | ArrayEvents]:
    """Yield what `open_events` gives. A store's version is leased until the block ends.

    A `Store` object is read at its own version, and a store's path at the current version.
    """
    events = open_events(sources, reading, scratch, runtime, fitted)
    path = lasting_store(events, scratch) if _is_path(sources[0]) else None
    if path is None:
        with events.reading():
            yield events
    else:
        with open_leased(path) as store:
            yield store


def lasting_store(events: Store | ArrayEvents, scratch: str) -> str | None:
    """Return the path of `events` if they are a store of the user's, and not one in `scratch`."""
    if isinstance(events, Store) and not events.path.startswith(scratch):
        return events.path
    return None


def describe_reading(events: Store | ArrayEvents) -> dict[str, Any]:
    """Return what a summary holds of how the log was read."""
    if not isinstance(events, Store):
        return {"fields": Conventions().describe()}
    conventions = conventions_of(events)
    further = {
        "where": condition_of(events),
        "ids_stored_as_text": sides_stored_as_text(conventions),
    }
    return {"fields": conventions.describe()} | {key: own for key, own in further.items() if own}


def _check_sides(stored: Mapping[str, Any], fitted: Mapping[str, Any], runtime: Runtime) -> None:
    for side, other in (("row", "column"), ("column", "row")):
        if plain(stored[side] or "") == plain(fitted[other] or "") != "":
            text = (
                f"The {side}s of the store are '{printable(stored[side], 60)}', which were the "
                f"{other}s of the fit. Ingest it again with --row and --column."
            )
            runtime.progress(Note(text, warning=True))
            return


def _is_array(source: Any) -> bool:
    """Tell an array, of any of the four libraries, from a table, which has no single dtype."""
    is_table = any(hasattr(type(source), name) for name in ("iloc", "__arrow_c_stream__"))
    return not is_table and hasattr(source, "dtype") and hasattr(source, "ndim")


def _store_among(sources: Sequence[Any], reading: ReadOptions) -> Store | None:
    """Return the store, if that is what `sources` are or name."""
    for source in sources:
        if isinstance(source, Store) or (_is_path(source) and _is_store(source)):
            name = files.redact(source.path if isinstance(source, Store) else source)
            advice = "Logs are added to it, and their options given, by `ingest`."
            _require_alone(sources, reading, f"{name} is a store", advice)
            return source if isinstance(source, Store) else open_store(source)
    return None


def _require_alone(
    sources: Sequence[Any], reading: ReadOptions, what: str, advice: str = ""
) -> None:
    if len(sources) > 1:
        raise InputError(f"{what}, which cannot be read with other sources. {advice}".strip())
    if given := [key for key, value in vars(reading).items() if value != getattr(ReadOptions, key)]:
        flag = f"--{given[0].replace('_', '-')}"
        raise InputError(f"{what}, to which {flag} does not apply. {advice}".strip())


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


def _identity(sources: Sequence[Any], reading: ReadOptions, guide: Conventions) -> str:
    """Digest the options and each file's name, size and time.

    A stream or a table cannot be recognised again, so it gets a random digest.
    """
    stamps = stamp_sources(sources) if all(map(_is_path, sources)) else None
    return uuid.uuid4().hex if stamps is None else token_of(__version__, reading, guide, stamps)
