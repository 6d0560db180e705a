"""NumPy's .npy files, which hold one dense matrix. Pickled objects are never loaded."""

import math
from collections.abc import Iterator
from typing import IO

import numpy as np

from dask_dclbm.readers.events import BATCH_EVENTS
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.matrices.entries import (
    Entries,
    MatrixReader,
    Shape,
    require_real,
)


def inspect(request: Request) -> MatrixReader:
    """Return the reader of a .npy file."""
    with request.file.open_for_library() as stream:
        shape = read_header(stream, request.file.label)[0]
    return MatrixReader.of(dense_entries, shape, math.prod(shape), request)


def read_header(stream: IO[bytes], label: str) -> tuple[Shape, bool, np.dtype]:
    """Return the shape, whether the order is Fortran's, and the type of a .npy array."""
    layout = np.lib.format
    old = layout.read_magic(stream) == (1, 0)
    header = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(stream)
    require_real(header[2], label)
    return header


def dense_entries(stream: IO[bytes], label: str) -> Iterator[Entries]:
    """Yield the nonzero entries of a .npy array in batches."""
    shape, by_column, dtype = read_header(stream, label)
    size = math.prod(shape)
    for start in range(0, size, BATCH_EVENTS):
        count = min(BATCH_EVENTS, size - start)
        values = np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)
        found = np.flatnonzero(values)
        rows, columns = np.unravel_index(start + found, shape, "F" if by_column else "C")
        yield rows, columns, values[found]
