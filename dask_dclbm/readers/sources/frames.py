"""Data frames, Arrow streams and iterators of tables.

They are copied to Parquet a batch at a time, and so follow the rules of files. Nothing is added to
a store before the copy is complete.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sized
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.content.spool import Spool
from dask_dclbm.readers.events import BATCH_EVENTS, Fault
from dask_dclbm.readers.fields.durations import read_seconds
from dask_dclbm.readers.fields.ids import value_as_id
from dask_dclbm.readers.source_protocol import Planning, SourceKind

_BUFFER_BYTES = 32 * 2**20


def _copy(table: Any, planning: Planning) -> list[InputFile]:
    """Return files that hold a table of events. Each partition of a Dask table writes its own."""
    spool, as_text = planning.spool, str if planning.conventions.first_rules else value_as_id
    write = partial(_write, as_text=as_text)
    if isinstance(table, Iterator) and not hasattr(table, "__arrow_c_stream__"):
        tables = (_batches(one, as_text) for one in _noting_failure(table))
        return _copy_batches((batch for batches in tables for batch in batches), spool)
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


def _copy_batches(batches: Iterable[pa.RecordBatch], spool: Spool) -> list[InputFile]:
    """Return files that hold `batches`, each with a single schema.

    Schemas may differ: where one chunk of a query has a null, pandas gives its integers as floats.
    """
    copies: list[InputFile] = []
    for run in _runs(batches):
        by_schema: dict[pa.Schema, list[pa.RecordBatch]] = {}
        for batch in run:
            by_schema.setdefault(batch.schema, []).append(batch)
        for alike in by_schema.values():
            url, scope = spool.new_url(), f"part {len(copies) + 1}"
            size = _write(pa.Table.from_batches(alike).combine_chunks(), url, str)
            copies.append(InputFile(url, f"{scope} of the tables", size, scope=scope))
    return copies


def _write(table: Any, url: str, as_text: Callable[[Any], str]) -> int:
    import pyarrow.parquet as pq  # Slow to import, and reading text does not need it.

    reader = _batches(table, as_text)
    schema = pa.schema([field.with_type(_storable(field.type)) for field in reader.schema])
    batches = (_without_intervals(batch).cast(schema) for batch in _noting_failure(reader))
    # A driver may send a thousand rows at a time, and each row group costs memory until the end.
    groups = ([batch] for batch in batches) if isinstance(table, Sized) else _runs(batches)
    with files.replacing(url, durable=False) as file:
        with pq.ParquetWriter(file, schema) as writer:
            for group in groups:
                writer.write_table(pa.Table.from_batches(group), row_group_size=BATCH_EVENTS)
        return file.tell()


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    """Group consecutive batches into runs of about `_BUFFER_BYTES`."""
    run, size = [], 0
    for batch in batches:
        run.append(batch)
        size += batch.nbytes + 2**10 * batch.num_columns  # Even an empty batch takes memory.
        if size >= _BUFFER_BYTES:
            yield run
            run, size = [], 0
    if run:
        yield run


def _noting_failure(stream: Iterable[Any]) -> Iterator[Any]:
    """Yield the items of a user's stream. Its errors keep their type, and gain a note."""
    try:
        yield from stream
    except Exception as error:
        error.add_note("The stream of events failed before its end, so none of it was added.")
        raise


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
            f"Cannot read a {type(table).__name__} as a table. Give a path or a list of paths; a "
            "pandas, Polars, Dask or Arrow table; an Arrow stream; or an iterator of tables."
        )
    if isinstance(table, pa.RecordBatchReader):
        return table  # Through the C interface, its errors would lose their type.
    return pa.RecordBatchReader.from_stream(table)


def _from_series(series: Any, as_text: Callable[[Any], str]) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Numbers among text, or integers past 64 bits.
        return pa.array(series.astype(object).map(as_text, na_action="ignore"), from_pandas=True)
