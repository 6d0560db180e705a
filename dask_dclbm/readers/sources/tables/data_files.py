"""Read a table's Parquet files as the table sees them: its fields, less the deleted rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_dclbm.readers import arrays
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import Events, Tally
from dask_dclbm.readers.fields.log_layout import Batch, LogLayout
from dask_dclbm.readers.fields.roles import Request
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader
from dask_dclbm.readers.formats.parquet import reading as plain_parquet
from dask_dclbm.readers.sources.tables.snapshots import DataFile, StoredName, TableField

_TYPICAL_ROW_BYTES = 8


@dataclass(frozen=True, kw_only=True)
class DataFileReader(Reader):
    """One data file. Spans count equal shares of its rows, so planning need not open it.

    A share has the row groups that begin in it. Positions count the rows of the file.
    """

    layout: LogLayout
    fields: Mapping[int, TableField]  # Those that the layout wants, by index.
    data: DataFile

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        size = self._estimated_rows // self._n_shares
        return [FileSpan(share, share + 1, size) for share in range(self._n_shares)]

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        deleted = np.unique(np.concatenate([[], *(find() for find in self.data.deletions)]))
        with plain_parquet.open_parquet(file) as parquet:
            first, metadata = 0, parquet.metadata
            for group in range(metadata.num_row_groups):
                size = metadata.row_group(group).num_rows
                if size and first * self._n_shares // metadata.num_rows == span.start:
                    yield from self._read_group(parquet, group, first, deleted, tally)
                first += size

    def _read_group(
        self, parquet: pq.ParquetFile, group: int, first: int, deleted: np.ndarray, tally: Tally
    ) -> Iterator[Events]:
        types = [field.type for field in self.fields.values()]
        n_rows = plain_parquet.batch_rows(parquet.metadata.row_group(group), types)
        for fields in _batches(parquet, self.data, self.fields, n_rows, [group]):
            batch = Batch(fields, partial(add, first))
            start, stop = np.searchsorted(deleted, [first, first + len(batch)])
            gone, size = deleted[start:stop].astype(np.int64) - first, len(batch)
            if len(gone):
                kept = np.delete(np.arange(size), gone)
                left = {i: values.take(arrays.from_numpy(kept)) for i, values in fields.items()}
                batch = Batch(left, (first + kept).item)
            if len(batch):
                yield self.layout.events(batch, tally)
            first += size

    @property
    def _estimated_rows(self) -> int:
        return self.data.n_rows or self.data.file.size // _TYPICAL_ROW_BYTES + 1

    @property
    def _n_shares(self) -> int:
        return math.ceil(self._estimated_rows / plain_parquet.SPAN_EVENTS)


def plan_table_log(fields: Sequence[TableField], data: DataFile, request: Request) -> LogLayout:
    """Return how to read a table with these fields, going by the first rows of one of its files."""

    def first_rows(wanted: list[int], size: int) -> dict[int, pa.Array]:
        with plain_parquet.open_parquet(data.file) as parquet:
            return next(_batches(parquet, data, {i: fields[i] for i in wanted}, size), {})

    names, types = [field.name for field in fields], [field.type for field in fields]
    return plain_parquet.plan_typed_log(names, types, first_rows, request)


def _batches(
    parquet: pq.ParquetFile,
    data: DataFile,
    fields: Mapping[int, TableField],
    size: int,
    groups: list[int] | None = None,
) -> Iterator[dict[int, pa.Array]]:
    """Yield the values of `fields`, from the file, its partition or the field's default."""
    schema = parquet.schema_arrow
    paths = {
        index: path
        for index, field in fields.items()
        if field.key not in data.partition and (path := _path_in(schema, field.path))
    }
    columns = [".".join(path) for path in paths.values()] or schema.names[:1]
    for batch in parquet.iter_batches(size, groups, columns, use_threads=False):
        values = {}
        for index, field in fields.items():
            if index in paths:
                outer, *inner = paths[index]
                found = pc.struct_field(batch[outer], inner) if inner else batch[outer]
                values[index] = plain_parquet.plain(found)
            elif (constant := data.partition.get(field.key, field.default)) is not None:
                everywhere = arrays.from_numpy(np.zeros(len(batch), np.int32))
                values[index] = plain_parquet.plain(constant).take(everywhere)
            else:
                values[index] = pa.nulls(len(batch), pa.string())
        yield values


def _path_in(schema: pa.Schema, path: Sequence[StoredName]) -> list[str]:
    """Return the names that lead to a field in one file. There are none if the file lacks it."""
    names, members = [], list(schema)
    for step in path:
        numbers = [(member.metadata or {}).get(b"PARQUET:field_id") for member in members]
        if step.number is not None and any(numbers):
            found = [m for m, n in zip(members, numbers, strict=True) if n == b"%d" % step.number]
        else:  # Spark takes no notice of case.
            found = [member for member in members if member.name in step.names] or [
                member for member in members if member.name.lower() in map(str.lower, step.names)
            ]
        if not found:
            return []
        names.append(found[0].name)
        members = list(found[0].type) if pa.types.is_struct(found[0].type) else []
    return names
