"""Conversions between Arrow arrays and the NumPy arrays that kernels work on.

Every layer may import this module, so it imports nothing but NumPy and the core of PyArrow.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a contiguous read-only view, copying `array` only if it is not contiguous.

    Numba compiles a kernel again for each mix of writable and read-only arguments.
    """
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def from_numpy(values: np.ndarray) -> pa.Array:
    """Convert a one-dimensional array of numbers or booleans. `pa.array` would import pandas."""
    content = np.packbits(values, bitorder="little") if values.dtype == bool else values
    buffer = pa.py_buffer(np.ascontiguousarray(content))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def as_text(ids: pa.Array) -> pa.Array:
    """Return text or integer ids as large strings."""
    return ids.cast(pa.large_string())


def holds_text(array: pa.Array) -> bool:
    """Tell whether `array` is of strings, with offsets of either size."""
    return array.type in (pa.string(), pa.large_string())


def of_one_type(parts: Sequence[pa.Array]) -> list[pa.Array]:
    """Cast arrays to a common type: text if any is text, or else the type that NumPy would take."""
    if len({part.type for part in parts}) == 1:
        return list(parts)
    common = pa.large_string()
    if not any(map(holds_text, parts)):
        common = pa.from_numpy_dtype(np.result_type(*map(np.from_dlpack, parts)))
    return [part.cast(common) for part in parts]


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Return the int64 offsets (n + 1,) of consecutive runs with these lengths (n,)."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    offsets[1:] = lengths
    np.cumsum(offsets, out=offsets)
    return offsets


def text_buffers(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets (n + 1,) of ids as text, and the bytes that they point into."""
    ids, offset = (ids, np.int32) if ids.type == pa.string() else (as_text(ids), np.int64)
    _, offsets, text = ids.buffers()
    bounds = np.frombuffer(offsets, offset, ids.offset + len(ids) + 1)[ids.offset :]
    return read_only(bounds), read_only(np.frombuffer(text or b"", np.uint8))
