"""Add a user's sources to a store."""

from __future__ import annotations

from typing import Any, Unpack

from dask_dclbm import files
from dask_dclbm.inputs.time_views import parse_span
from dask_dclbm.options.calls import public_call
from dask_dclbm.options.keywords import IngestKeywords, check_keywords
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Progress
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.runtime import ClusterSettings, Runtime, connect
from dask_dclbm.store import Ingested, Retention, Store, append


def ingest(sources: Any, store: files.PathLike, **options: Unpack[IngestKeywords]) -> Store:
    """Build a store, or add to it the events that it has not yet seen.

    A failure leaves the store as it was, or complete.

    Parameters
    ----------
    sources : a path, glob, folder or URL, a pandas, Polars, Dask or Arrow table, or a list of these
    store : the store's path or fsspec URL
    row, column, weight, time : the fields, by name or by position from 1
    time_format, skip_bad_lines, input_format, layout, separator, encoding, decimal, quote, escape,
    comment, header, skip_lines, sheet, rotated : as the flags of `dclbm ingest`
    rebuild : replace the store's events by those of `sources`
    live : let a last line with no line end wait for the next call
    retain : a span such as "400d". Older events leave the disk, with the ids that have no others
    scheduler, workers, threads, memory_limit : where to compute. By default on the active
        `distributed.Client`, or else on threads
    verbose, progress : show the progress; or pass each step and note to a function

    Returns
    -------
    The store, of shape (distinct row ids, distinct column ids).

    Warns
    -----
    InputWarning : for lines that were skipped, and for guesses on weak evidence
    """
    check_keywords("ingest", options, IngestKeywords)
    with public_call(options.get("progress"), options.get("verbose", False)) as progress:
        return ingest_and_count(sources, store, options, progress).store


def ingest_and_count(
    sources: Any, store: files.PathLike, options: IngestKeywords, progress: Progress
) -> Ingested:
    """Do the work of `ingest`, and also return what was added."""
    reading = ReadOptions.of(options)
    live, rebuild = options.get("live", False), options.get("rebuild", False)
    retain = options.get("retain")
    retention = Retention(None if retain is None else parse_span("span to retain", retain))
    with connect(ClusterSettings.of(options), progress) as runtime:
        return add_to_store(
            sources, store, reading, runtime, live=live, rebuild=rebuild, retention=retention
        )


def add_to_store(
    sources: Any,
    store: files.PathLike,
    reading: ReadOptions,
    runtime: Runtime,
    *,
    live: bool = False,
    rebuild: bool = False,
    guide: Conventions | None = None,
    retention: Retention | None = None,
) -> Ingested:
    """Append to a store, and report the readers' notes and warnings."""
    ingested = append(
        sources,
        store,
        reading,
        runtime,
        live=live,
        rebuild=rebuild,
        guide=guide,
        retention=retention,
    )
    ingested.report.tell(runtime.progress)
    return ingested
