"""Parquet, by row groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from operator import add

import pyarrow as pa
import pyarrow.parquet as pq

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import BATCH_EVENTS, Events, Tally
from dask_dclbm.readers.fields.conversion import Batch, LogLayout, plan_log
from dask_dclbm.readers.fields.roles import FieldSample, Request
from dask_dclbm.readers.formats.reader import FileSpan, Reader
from dask_dclbm.readers.sources.content import Content, InputFile

SPAN_EVENTS = 4 * 10**6

_SAMPLE_ROWS = 200
_BUFFER_BYTES = 4 * 2**20
_A_TIME = "1970-01-01"


@dataclass(frozen=True, kw_only=True)
class ParquetReader(Reader):
    """A Parquet log. Spans count row groups, and positions count the rows of the file."""

    layout: LogLayout
    groups: tuple[FileSpan, ...]

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        return list(self.groups)

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        names = {index: self.layout.fields.names[index] for index in self.layout.wanted}
        with open_parquet(file) as parquet:
            first = sum(parquet.metadata.row_group(index).num_rows for index in range(span.start))
            for group in range(span.start, span.end or parquet.num_row_groups):
                for batch in parquet.iter_batches(
                    BATCH_EVENTS, [group], list(names.values()), use_threads=False
                ):
                    fields = {index: plain(batch[name]) for index, name in names.items()}
                    yield self.layout.events(Batch(fields, partial(add, first)), tally)
                    first += len(batch)


def inspect_parquet(request: Request) -> ParquetReader | None:
    """Return the reader of a Parquet file, or None if it has no rows."""
    with open_parquet(request.file) as parquet:
        if parquet.metadata.num_rows == 0:
            return None
        schema = parquet.schema_arrow
        sample = FieldSample(schema.names, _first_values(parquet, request))
        sizes = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
    layout = plan_log(sample, request)
    for index in layout.fields.stored:
        name, kind = schema.names[index], schema.types[index]
        if pa.types.is_nested(kind) or schema.names.count(name) > 1:
            raise InputError(
                f"{request.file.label}: the field '{printable(name, 60)}' holds more than one "
                "value in a row. Choose others with --row, --column and --weight."
            )
    groups, start, size = [], 0, 0
    for end, n_rows in enumerate(sizes, 1):
        size += n_rows
        if size >= SPAN_EVENTS or end == len(sizes):
            groups.append(FileSpan(start, end, size))
            start, size = end, 0
    return ParquetReader(
        notes=layout.notes,
        warnings=layout.warnings,
        precedent=layout.precedent,
        layout=layout,
        groups=tuple(groups),
    )


@contextmanager
def open_parquet(file: InputFile) -> Iterator[pq.ParquetFile]:
    """Yield a Parquet file, whose damage is reported as the file's."""
    with file.open_seekable() as stream:
        yield pq.ParquetFile(
            stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )


def _first_values(parquet: pq.ParquetFile, request: Request) -> list[list[str]]:
    """Return the first values of each field that could hold a time or a number as text."""
    schema = parquet.schema_arrow
    values = {field.name: [_A_TIME] for field in schema if pa.types.is_temporal(field.type)}
    telling = [
        field.name
        for field in schema
        if field.name not in values
        and not pa.types.is_nested(field.type)
        and schema.names.count(field.name) == 1
        and (request.options.time is not None or not pa.types.is_primitive(field.type))
    ]
    if telling:
        batch = next(parquet.iter_batches(_SAMPLE_ROWS, columns=telling, use_threads=False))
        for name in telling:
            array = plain(batch[name])
            values[name] = [arrays.value_at(array, i).strip() for i in range(len(array))]
    return [values.get(name, []) for name in schema.names]


def plain(array: pa.Array) -> pa.Array:
    """Return `array` in the simplest Arrow type that holds its values."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if array.type in (pa.large_string(), pa.string_view(), pa.null()):
        return array.cast(pa.string())
    if array.type in (pa.large_binary(), pa.binary_view()):
        return array.cast(pa.binary())
    return array
