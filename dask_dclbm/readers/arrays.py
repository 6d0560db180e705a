"""Convert between Arrow and NumPy. PyArrow's conversions would import pandas in every worker."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.buffers import from_numpy


def to_numpy(array: pa.Array, dtype: type, missing: float = 0) -> np.ndarray:
    """Return the values of a numeric or boolean array as `dtype`, with `missing` for nulls."""
    if len(array) == 0:
        return np.empty(0, dtype)
    stored = np.uint8 if dtype is bool else dtype
    cast = array.cast(pa.from_numpy_dtype(stored), safe=False)
    values: np.ndarray = np.frombuffer(cast.buffers()[1], dtype, cast.offset + len(cast))[
        cast.offset :
    ]
    if array.null_count:
        values = np.where(to_numpy(array.is_null(), bool), missing, values).astype(dtype)
    return values


def from_bytes(values: Sequence[bytes]) -> pa.Array:
    """Return `values` as a binary array."""
    offsets = np.zeros(len(values) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, values), np.int32, len(values)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(values))]
    return pa.Array.from_buffers(pa.binary(), len(values), buffers)


def as_lists(values: pa.Array, lengths: np.ndarray) -> pa.Array:
    """Return `values` split into consecutive lists of these lengths."""
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return pa.ListArray.from_arrays(from_numpy(offsets), values)


def single(column: pa.ChunkedArray) -> pa.Array:
    """Return a table's column as one contiguous array."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def is_text(array: pa.Array) -> bool:
    """Tell whether `array` holds strings or bytes."""
    return array.type in (pa.string(), pa.binary())


def lengths(text: pa.Array) -> np.ndarray:
    """Return the length in bytes of each value of a string or binary array, with 0 for nulls."""
    return to_numpy(pc.binary_length(text), np.int32)


def characters(text: pa.Array) -> np.ndarray:
    """Return the concatenated bytes of all the values of a string or binary array."""
    _, offsets, data = text.buffers()
    if len(text) == 0 or data is None:
        return np.empty(0, np.uint8)
    bounds = np.frombuffer(offsets, np.int32, text.offset + len(text) + 1)
    return np.frombuffer(data, np.uint8)[bounds[text.offset] : bounds[-1]]


def ends(text: pa.Array) -> np.ndarray:
    """Return where each value of a string or binary array ends among its `characters`."""
    bounds = np.frombuffer(text.buffers()[1], np.int32, text.offset + len(text) + 1)
    return bounds[text.offset + 1 :] - bounds[text.offset]


def distinct(text: pa.Array) -> tuple[list[bytes], np.ndarray]:
    """Return the distinct values of `text` in order of appearance, and each value's index."""
    encoded = pc.dictionary_encode(text.view(pa.binary()), null_encoding="encode")
    values = [value or b"" for value in encoded.dictionary.to_pylist()]
    return values, to_numpy(encoded.indices, np.int32)


def parse_distinct(text: pa.Array, parse: Callable[[str], float]) -> np.ndarray:
    """Return `parse` of each value as float64, calling it once for each distinct value."""
    values, codes = distinct(text)
    return np.array([parse(to_text(value).strip()) for value in values], np.float64)[codes]


def to_text(value: object) -> str:
    """Return a value of any type as text, for heuristics and messages."""
    if not isinstance(value, bytes):
        return "" if value is None else str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("cp1252", "replace")


def value_at(array: pa.Array, index: int) -> str:
    """Return one value of `array` as text."""
    return to_text((array.view(pa.binary()) if is_text(array) else array)[index].as_py())
