"""Choose and simplify the fields of a log whose fields have Arrow types, as in Parquet."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.fields.durations import AS_SECONDS, is_duration
from dask_dclbm.readers.fields.log_layout import LogLayout, plan_log
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.limits import LongValueError

_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 1000
_EXAMPLE_TIME = "1970-01-01 00:00"
_FirstRows = Callable[[list[int], int], Mapping[int, pa.Array]]


def plan_typed_log(
    names: list[str], types: Sequence[pa.DataType], first_rows: _FirstRows, request: Request
) -> LogLayout:
    """Return how to read a log with these fields.

    `first_rows(indices, n_rows)` reads the first rows of the fields at `indices`.
    """
    values = {
        index: [_EXAMPLE_TIME] for index, kind in enumerate(types) if pa.types.is_temporal(kind)
    }
    # Numbers are sampled only if a time field is named. Text always is, since it may hold dates.
    sampled = [
        index
        for index, kind in enumerate(types)
        if index not in values
        and not pa.types.is_nested(kind)
        and names.count(names[index]) == 1
        and (request.options.time is not None or not pa.types.is_primitive(kind))
    ]
    values |= _first_values(first_rows, sampled) if sampled else {}
    lists = {index for index, kind in enumerate(types) if pa.types.is_nested(kind)}
    simple = {index: _simplest(kind) for index, kind in enumerate(types)}
    first = [values.get(index, []) for index in range(len(names))]
    sample = FieldSample(names, first, lists=lists, types=simple)
    layout = plan_log(sample, request)
    for index in layout.fields.stored:
        element = types[index].value_type if is_list(types[index]) else types[index]
        if pa.types.is_nested(element) or names.count(names[index]) > 1:
            raise InputError(
                f"{request.file.label}: the field '{printable(names[index], 60)}' is neither one "
                "value nor a list of plain values. Choose others with --row, --column and --weight."
            )
        if index == layout.fields.weight and is_duration(element):
            layout = replace(layout, notes=(*layout.notes, AS_SECONDS))
    return layout


def simplify_type(array: pa.Array) -> pa.Array:
    """Return `array` in the simplest Arrow type that holds its values."""
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if is_list(array.type):
        return map_elements(array, simplify_type)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    simple = _simplest(array.type)
    return array if simple == array.type else array.cast(simple)


def _simplest(kind: pa.DataType) -> pa.DataType:
    """Return the type that `simplify_type` gives to an array of type `kind`."""
    if isinstance(kind, pa.BaseExtensionType):
        return _simplest(kind.storage_type)
    if is_list(kind):
        return pa.list_(_simplest(kind.value_type))
    if pa.types.is_dictionary(kind):
        return _simplest(kind.value_type)
    if kind in (pa.large_string(), pa.string_view(), pa.null()):
        return pa.string()
    return pa.binary() if kind in (pa.large_binary(), pa.binary_view()) else kind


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


def map_elements(lists: pa.Array, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply `change` to the elements of an array of lists."""
    lengths = arrays.to_numpy(pc.list_value_length(lists), np.int64)
    return arrays.as_lists(change(pc.list_flatten(lists)), lengths)


def is_list(kind: pa.DataType) -> bool:
    """Tell whether `kind` is any of Arrow's list types."""
    return bool(
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )
