"""Parquet, by row groups. A member of a struct is named as `user.id`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from operator import add

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import BATCH_EVENTS, Events, Tally
from dask_dclbm.readers.fields.batches import Batch
from dask_dclbm.readers.fields.log_layout import LogLayout
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.fields.typed import (
    is_list,
    map_elements,
    plan_typed_log,
    simplify_type,
)
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader
from dask_dclbm.readers.formats.parquet.batches import open_parquet

SPAN_EVENTS = 4 * 10**6


@dataclass(frozen=True)
class _Leaf:
    """A field that is not a struct. Inside a list of structs, its `type` is a list too."""

    path: tuple[str, ...]
    type: pa.DataType
    column: str  # What must be read to get at it.


@dataclass(frozen=True, kw_only=True)
class ParquetReader(Reader):
    """A Parquet log. Spans count row groups, and positions count the rows of the file."""

    layout: LogLayout
    leaves: Mapping[int, _Leaf]  # Those that the layout wants, by index.
    groups: tuple[FileSpan, ...]

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        return list(self.groups)

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        types = [leaf.type for leaf in self.leaves.values()]
        with open_parquet(file) as parquet:
            groups = range(span.start, span.end or parquet.num_row_groups)
            read_fields = partial(_batches, parquet, self.leaves)
            for batch in read_groups(parquet, groups, types, read_fields):
                yield self.layout.events(batch, tally)


def inspect(request: Request) -> ParquetReader | None:
    """Return the reader of a Parquet file, or None if it has no rows."""
    with open_parquet(request.file) as parquet:
        metadata = parquet.metadata
        if metadata.num_rows == 0:
            return None
        # The first member of a struct takes its place, so that positions count the outer fields.
        nested = [list(_leaves((field.name,), field.type)) for field in parquet.schema_arrow]
        leaves = [some[0] for some in nested] + [leaf for some in nested for leaf in some[1:]]

        def first_rows(wanted: list[int], size: int) -> dict[int, pa.Array]:
            return next(_batches(parquet, {index: leaves[index] for index in wanted}, size))

        names, types = [".".join(leaf.path) for leaf in leaves], [leaf.type for leaf in leaves]
        layout = plan_typed_log(names, types, first_rows, request)
    wanted = {index: leaves[index] for index in layout.wanted}
    groups, start, size = [], 0, 0
    for end in range(1, metadata.num_row_groups + 1):
        size += _estimate_events(metadata.row_group(end - 1), [types[index] for index in wanted])
        if size >= SPAN_EVENTS or end == metadata.num_row_groups:
            groups.append(FileSpan(start, end, size))
            start, size = end, 0
    return ParquetReader(
        notes=layout.notes,
        warnings=layout.warnings,
        precedent=layout.precedent,
        layout=layout,
        leaves=wanted,
        groups=tuple(groups),
    )


def first_rows_of_groups(parquet: pq.ParquetFile) -> list[int]:
    """Return the position of each row group's first row, and then the number of rows."""
    groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
    return list(accumulate((group.num_rows for group in groups), initial=0))


def read_groups(
    parquet: pq.ParquetFile,
    groups: Iterable[int],
    types: Sequence[pa.DataType],
    read_fields: Callable[[int, list[int]], Iterator[dict[int, pa.Array]]],
) -> Iterator[Batch]:
    """Yield the rows of `groups` in batches of about `BATCH_EVENTS` events.

    `read_fields(batch_size, groups)` reads the wanted fields, which have these `types`.
    """
    starts = first_rows_of_groups(parquet)
    for index in groups:
        first, group = starts[index], parquet.metadata.row_group(index)
        size = max(BATCH_EVENTS * group.num_rows // max(_estimate_events(group, types), 1), 1)
        for fields in read_fields(size, [index]):
            yield (batch := Batch(fields, partial(add, first)))
            first += len(batch)


def _estimate_events(group: pq.RowGroupMetaData, types: Sequence[pa.DataType]) -> int:
    if not any(map(is_list, types)):
        return int(group.num_rows)
    return max(group.column(index).num_values for index in range(group.num_columns))


def _batches(
    parquet: pq.ParquetFile, leaves: Mapping[int, _Leaf], size: int, groups: list[int] | None = None
) -> Iterator[dict[int, pa.Array]]:
    columns = list(dict.fromkeys(leaf.column for leaf in leaves.values()))
    for batch in parquet.iter_batches(size, groups, columns, use_threads=False):
        yield {
            i: simplify_type(_member(leaf.path[1:], batch[leaf.path[0]]))
            for i, leaf in leaves.items()
        }


def _leaves(path: tuple[str, ...], kind: pa.DataType) -> Iterator[_Leaf]:
    if pa.types.is_struct(kind):
        for member in kind:
            yield from _leaves((*path, member.name), member.type)
    elif is_list(kind):
        for leaf in _leaves(path, kind.value_type):
            yield _Leaf(leaf.path, pa.list_(leaf.type), ".".join(path))
    else:
        yield _Leaf(path, kind, ".".join(path))


def _member(path: Sequence[str], array: pa.Array) -> pa.Array:
    if not path:
        return array
    if is_list(array.type):
        return map_elements(array, partial(_member, path))
    return _member(path[1:], pc.struct_field(array, [path[0]]))
