"""Data frames and Arrow tables. They are copied to Parquet, and so follow the rules of files."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.events import BATCH_EVENTS, Fault
from dask_dclbm.readers.fields.durations import read_seconds
from dask_dclbm.readers.fields.ids import value_as_id
from dask_dclbm.readers.source_protocol import Planning, SourceKind


def _copy(table: Any, planning: Planning) -> list[InputFile]:
    """Return files that hold a table of events. Each partition of a Dask table writes its own."""
    spool = planning.spool
    write = partial(_write, as_text=str if planning.conventions.first_rules else value_as_id)
    if not (hasattr(table, "to_delayed") and hasattr(table, "columns")):
        url = spool.new_url()
        return [InputFile(url, "the table", write(table, url))]

    import dask

    urls = [spool.new_url() for _ in range(table.npartitions)]
    sizes = dask.compute(*map(dask.delayed(write), table.to_delayed(), urls))
    return [
        InputFile(url, f"partition {number} of the table", size, scope=f"partition {number}")
        for number, (url, size) in enumerate(zip(urls, sizes, strict=True))
    ]


FRAMES = SourceKind(
    accepts=lambda argument: not isinstance(argument, str | os.PathLike), copy=_copy
)


def _write(table: Any, url: str, as_text: Callable[[Any], str]) -> int:
    import pyarrow.parquet as pq  # Slow to import, and reading text does not need it.

    reader = _batches(table, as_text)
    schema = pa.schema([field.with_type(_storable(field.type)) for field in reader.schema])
    with files.replacing(url, durable=False) as file:
        with pq.ParquetWriter(file, schema) as writer:
            for batch in reader:
                writer.write_batch(
                    _without_intervals(batch).cast(schema), row_group_size=BATCH_EVENTS
                )
        return file.tell()


def _storable(kind: pa.DataType) -> pa.DataType:
    """Return a type that Parquet can store in place of one that it cannot, such as a view."""
    if pa.types.is_interval(kind):
        return pa.duration("us")
    if pa.types.is_dictionary(kind):
        values = _storable(kind.value_type)
        return values if pa.types.is_duration(values) else pa.dictionary(kind.index_type, values)
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return plain.get(kind, kind)


def _without_intervals(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return `batch` with durations for its intervals, which Arrow can neither write nor cast."""
    for index, field in enumerate(batch.schema):
        if pa.types.is_interval(field.type):
            try:
                ticks = np.round(read_seconds(batch.column(index)) * 1e6)
            except Fault as fault:
                name = printable(field.name, 60)
                raise InputError(f"In the table's field '{name}', {fault.problem}.") from None
            durations = pa.array(ticks, from_pandas=True).cast(pa.int64()).cast(pa.duration("us"))
            batch = batch.set_column(index, field.name, durations)
    return batch


def _batches(table: Any, as_text: Callable[[Any], str]) -> pa.RecordBatchReader:
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        named = [name for name in table.index.names if name not in (None, *table.columns)]
        frame = table.reset_index(named) if named else table
        columns = [_from_series(series, as_text) for _, series in frame.items()]
        table = pa.table(columns, names=[str(name) for name in frame.columns])
    elif hasattr(table, "collect_schema") and hasattr(table, "collect"):  # A lazy Polars table.
        table = table.collect()
    if not hasattr(table, "__arrow_c_stream__") or hasattr(table, "iloc"):
        raise InputError(
            f"Cannot read a {type(table).__name__}. Give paths, or a pandas, Polars, Dask "
            "or Arrow table."
        )
    return pa.RecordBatchReader.from_stream(table)


def _from_series(series: Any, as_text: Callable[[Any], str]) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Numbers among text, or integers past 64 bits.
        return pa.array(series.astype(object).map(as_text, na_action="ignore"), from_pandas=True)
