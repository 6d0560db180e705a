"""Parquet, by row groups. A member of a struct is named as `user.id`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import BATCH_EVENTS, Events, Tally
from dask_dclbm.readers.fields.durations import AS_SECONDS, is_duration
from dask_dclbm.readers.fields.log_layout import Batch, LogLayout, plan_log
from dask_dclbm.readers.fields.roles import FieldSample, Request
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader
from dask_dclbm.readers.formats.parquet.batches import BoundedParquetFile, LongValueError

SPAN_EVENTS = 4 * 10**6

_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 1000
_A_TIME = "1970-01-01 00:00"

_FirstRows = Callable[[list[int], int], Mapping[int, pa.Array]]


@dataclass(frozen=True)
class _Leaf:
    """A field that is no struct. Within a list of structs, its `type` is a list too."""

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
            first = sum(parquet.metadata.row_group(index).num_rows for index in range(span.start))
            for group in range(span.start, span.end or parquet.num_row_groups):
                size = batch_rows(parquet.metadata.row_group(group), types)
                for fields in _batches(parquet, self.leaves, size, [group]):
                    batch = Batch(fields, partial(add, first))
                    yield self.layout.events(batch, tally)
                    first += len(batch)


def inspect_parquet(request: Request) -> ParquetReader | None:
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


def plan_typed_log(
    names: list[str], types: Sequence[pa.DataType], first_rows: _FirstRows, request: Request
) -> LogLayout:
    """Return how to read fields of these types. `first_rows` reads so many rows of some of them."""
    values = {index: [_A_TIME] for index, kind in enumerate(types) if pa.types.is_temporal(kind)}
    # Only text can look like a time without being the time field.
    telling = [
        index
        for index, kind in enumerate(types)
        if index not in values
        and not pa.types.is_nested(kind)
        and names.count(names[index]) == 1
        and (request.options.time is not None or not pa.types.is_primitive(kind))
    ]
    values |= _first_values(first_rows, telling) if telling else {}
    lists = {index for index, kind in enumerate(types) if pa.types.is_nested(kind)}
    sample = FieldSample(names, [values.get(i, []) for i in range(len(names))], lists=lists)
    layout = plan_log(sample, request)
    for index in layout.fields.stored:
        element = types[index].value_type if _is_list(types[index]) else types[index]
        if pa.types.is_nested(element) or names.count(names[index]) > 1:
            raise InputError(
                f"{request.file.label}: the field '{printable(names[index], 60)}' is neither one "
                "value nor a list of plain values. Choose others with --row, --column and --weight."
            )
        if index == layout.fields.weight and is_duration(element):
            layout = replace(layout, notes=(*layout.notes, AS_SECONDS))
    return layout


@contextmanager
def open_parquet(file: InputFile) -> Iterator[pq.ParquetFile]:
    """Yield a Parquet file, whose damage is reported as the file's."""
    with file.open_seekable() as stream:
        yield BoundedParquetFile(stream, file.label)


def batch_rows(group: pq.RowGroupMetaData, types: Sequence[pa.DataType]) -> int:
    """Return how many rows of fields of these types make a batch of events."""
    return max(BATCH_EVENTS * group.num_rows // max(_estimate_events(group, types), 1), 1)


def plain(array: pa.Array) -> pa.Array:
    """Return `array` in the simplest Arrow type that holds its values."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if _is_list(array.type):
        return _map_elements(array, plain)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if array.type in (pa.large_string(), pa.string_view(), pa.null()):
        return array.cast(pa.string())
    if array.type in (pa.large_binary(), pa.binary_view()):
        return array.cast(pa.binary())
    return array


def _first_values(first_rows: _FirstRows, wanted: list[int]) -> dict[int, list[str]]:
    """Return the first values of some fields as text. A field of huge values gives none."""
    try:
        found = first_rows(wanted, _SAMPLE_ROWS)
    except LongValueError:  # The field may well be unused. If it is not, reading it fails again.
        apart = [_first_values(first_rows, [index]) for index in wanted if len(wanted) > 1]
        return {index: texts for one in apart for index, texts in one.items()}
    return {
        index: [
            arrays.value_at(array, row)[:_SAMPLE_CHARACTERS].strip()
            for row in range(min(len(array), _SAMPLE_ROWS))
        ]
        for index, array in found.items()
    }


def _estimate_events(group: pq.RowGroupMetaData, types: Sequence[pa.DataType]) -> int:
    if not any(map(_is_list, types)):
        return int(group.num_rows)
    return max(group.column(index).num_values for index in range(group.num_columns))


def _batches(
    parquet: pq.ParquetFile, leaves: Mapping[int, _Leaf], size: int, groups: list[int] | None = None
) -> Iterator[dict[int, pa.Array]]:
    columns = list(dict.fromkeys(leaf.column for leaf in leaves.values()))
    for batch in parquet.iter_batches(size, groups, columns, use_threads=False):
        yield {i: plain(_member(leaf.path[1:], batch[leaf.path[0]])) for i, leaf in leaves.items()}


def _leaves(path: tuple[str, ...], kind: pa.DataType) -> Iterator[_Leaf]:
    if pa.types.is_struct(kind):
        for member in kind:
            yield from _leaves((*path, member.name), member.type)
    elif _is_list(kind):
        for leaf in _leaves(path, kind.value_type):
            yield _Leaf(leaf.path, pa.list_(leaf.type), ".".join(path))
    else:
        yield _Leaf(path, kind, ".".join(path))


def _member(path: Sequence[str], array: pa.Array) -> pa.Array:
    if not path:
        return array
    if _is_list(array.type):
        return _map_elements(array, partial(_member, path))
    return _member(path[1:], pc.struct_field(array, [path[0]]))


def _map_elements(lists: pa.Array, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    lengths = arrays.to_numpy(pc.list_value_length(lists), np.int64)
    return arrays.as_lists(change(pc.list_flatten(lists)), lengths)


def _is_list(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )
