"""Streaming a planted log and its true labels to files, a part at a time."""

from __future__ import annotations

import io
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Step
from dask_dclbm.simulation.planted import Part, PlantedLog, Sampler

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime

_ROW_GROUP = 1_000_000

MakeTable = Callable[[Sampler, Any], pa.Table]


def write_log(
    log: PlantedLog, path: files.PathLike, runtime: Runtime | None = None, overwrite: bool = False
) -> int:
    """Write the events as `user`, `item` (and `time`, for a day), and return their number.

    The suffix of `path` decides the form: `.parquet` is a folder of parts, `.csv` one file and
    `.zarr` a store. Memory does not grow with the rows or the events.
    """
    url, sampler = files.absolute(path), Sampler(log)
    if not url.endswith((".parquet", ".csv", ".zarr")):
        raise InputError(
            f"Cannot tell what to write at {files.redact(url)}. "
            "End the name with .parquet, .csv or .zarr."
        )
    _require_free(url, overwrite)
    with _connected(runtime) as connected, _drafted(url) as draft:
        if url.endswith(".zarr"):
            return _write_store(sampler, draft, connected)
        return _write_tables(_event_table, sampler.parts(), sampler, draft, connected)


def write_labels(
    log: PlantedLog,
    folder: files.PathLike,
    runtime: Runtime | None = None,
    csv: bool = False,
    overwrite: bool = False,
) -> None:
    """Write `row_labels` and `column_labels` (`id`, `label`) in `folder`, as Parquet or CSV."""
    sampler, suffix = Sampler(log), "csv" if csv else "parquet"
    rows, columns = (
        files.join(files.absolute(folder), f"{side}_labels.{suffix}") for side in ("row", "column")
    )
    for url in (rows, columns):
        _require_free(url, overwrite)
    with _connected(runtime) as connected:
        with _drafted(rows) as draft:
            _write_tables(_row_label_table, sampler.blocks(), sampler, draft, connected)
        with _drafted(columns) as draft:
            _write_tables(_column_label_table, [None], sampler, draft, connected)


def _event_table(sampler: Sampler, part: Part) -> pa.Table:
    rows, columns, times = sampler.events(part)
    return pa.table({"user": rows, "item": columns} | ({} if times is None else {"time": times}))


def _row_label_table(sampler: Sampler, block: int) -> pa.Table:
    span = sampler.span(block)
    return pa.table({"id": np.arange(span.start, span.stop), "label": sampler.rows(block)[0]})


def _column_label_table(sampler: Sampler, _: None) -> pa.Table:
    return pa.table({"id": np.arange(sampler.log.n_columns), "label": sampler.columns()[0]})


def _require_free(url: str, overwrite: bool) -> None:
    if not overwrite and files.exists(url):
        raise InputError(f"{files.redact(url)} exists. Choose another path, or pass --overwrite.")


@contextmanager
def _connected(runtime: Runtime | None) -> Iterator[Runtime]:
    from dask_dclbm.runtime import ClusterSettings, connect

    if runtime is not None:
        yield runtime
        return
    with connect(ClusterSettings()) as connected:
        yield connected


@contextmanager
def _drafted(url: str) -> Iterator[str]:
    """Yield where to write, such that a failure leaves no partial output at `url`."""
    local = files.is_local(url)
    folder, _, name = url.rpartition("/")
    # Object stores cannot rename, so there the output is written in place.
    draft = files.join(folder, f".{uuid.uuid4().hex[:8]}.{name}") if local else url
    files.remove(draft)
    try:
        files.make_folder(folder or "/")
        yield draft
        if local:
            files.remove(url)
            os.replace(files.locate(draft)[1], files.locate(url)[1])
    except BaseException:
        files.discard(draft)
        raise


def _write_tables(
    make: MakeTable, items: Sequence, sampler: Sampler, url: str, runtime: Runtime
) -> int:
    """Write a table for each item, as parts of a folder or as one CSV. Return the row count."""
    if not url.endswith(".csv"):
        shared = (make, sampler, url)
        return sum(runtime.map("simulate", _write_part, list(enumerate(items)), shared))
    lines = 0
    with files.replacing(url, durable=False) as file:
        for number, item in enumerate(items):
            table = make(sampler, item)
            if not number:
                file.write(",".join(table.column_names).encode() + b"\n")
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
            lines += len(table)
            runtime.progress(Step("simulate", number + 1, len(items)))
    return lines


def _write_part(numbered: tuple[int, Any], shared: tuple[MakeTable, Sampler, str]) -> int:
    (number, item), (make, sampler, url) = numbered, shared
    table, content = make(sampler, item), io.BytesIO()
    # Ids in random order gain little from a dictionary, which costs most of the time.
    pyarrow.parquet.write_table(table, content, row_group_size=_ROW_GROUP, use_dictionary=False)
    files.write_atomically(files.join(url, f"part-{number:06d}.parquet"), content.getvalue())
    return len(table)


def _write_store(sampler: Sampler, url: str, runtime: Runtime) -> int:
    from dask_dclbm.options.reading import ReadOptions
    from dask_dclbm.store import append

    scratch = f"{url}.{uuid.uuid4().hex[:8]}.parquet"
    try:
        n_events = _write_tables(_event_table, sampler.parts(), sampler, scratch, runtime)
        options = ReadOptions(row="user", column="item", time="time" if sampler.log.day else None)
        append([scratch], url, options, runtime)
    finally:
        files.discard(scratch)
    return n_events
