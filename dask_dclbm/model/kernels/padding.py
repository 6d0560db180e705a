"""How tables and chunks are laid out for the kernels."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk

# A tuple whose length, which is part of its Numba type, is the length of a kernel's vectors.
Lanes = tuple[int, ...]
Cells = tuple[np.ndarray, np.ndarray, np.ndarray]

# The kernels that work on labels score this many clusters at a time.
TILE = 32

_LINE_FLOATS = 16
_SLICE_WORK = 131_072


def padded_width(n_clusters: int) -> int:
    """Return the length of a table's row: a whole number of vectors."""
    if n_clusters <= 8:
        return 4 if n_clusters <= 4 else 8
    return -(-n_clusters // _LINE_FLOATS) * _LINE_FLOATS


def lanes_for(width: int) -> Lanes:
    """Return the longest vector that divides a padded width."""
    return (0,) * min(width & -width, 64)


def new_table(n_rows: int, width: int, *, zeroed: bool = True) -> np.ndarray:
    """Return a float32 table whose rows do not straddle cache lines."""
    room = (np.zeros if zeroed else np.empty)(n_rows * width + _LINE_FLOATS, np.float32)
    start = -room.__array_interface__["data"][0] // 4 % _LINE_FLOATS
    return room[start : start + n_rows * width].reshape(n_rows, width)


def padded(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Return `values` as float32, with the last axis filled up to its padded width."""
    count = values.shape[-1]
    wide = np.full((*values.shape[:-1], padded_width(count)), fill, np.float32)
    wide[..., :count] = values
    return wide


def tiled(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Like `padded`, for the kernels that work on labels. The result starts on a cache line."""
    count = values.shape[-1]
    wide = new_table(values.size // count, -(-count // TILE) * TILE, zeroed=False)
    wide[:, :count], wide[:, count:] = values, fill
    return wide.reshape(*values.shape[:-1], -1)


def aligned(table: np.ndarray) -> np.ndarray:
    """Return a table that starts on a cache line, which one that was unpickled may not."""
    if table.__array_interface__["data"][0] % (4 * _LINE_FLOATS) == 0 and table.flags.writeable:
        return table
    copy = new_table(len(table), table.shape[1], zeroed=False)
    copy[:] = table
    return copy


def slices(chunk: Chunk) -> Iterator[tuple[slice, Cells]]:
    """Yield runs of rows, with float32 weights.

    Chunks keep their exact, and mostly smaller, weights. A slice's copy stays in the CPU's cache.
    """
    if chunk.weights.dtype == np.float32:
        yield slice(0, chunk.n_rows), float_cells(chunk)
        return
    cuts = np.searchsorted(chunk.indptr, np.arange(_SLICE_WORK, chunk.nnz, _SLICE_WORK))
    for start, stop in pairwise(sorted({0, *cuts.tolist(), chunk.n_rows})):
        yield slice(start, stop), float_cells(chunk.rows(start, stop))


def float_cells(chunk: Chunk) -> Cells:
    """Return a chunk's arrays as the kernels take them, with float32 weights."""
    return (
        read_only(chunk.indptr),
        read_only(chunk.indices),
        read_only(chunk.weights.astype(np.float32, copy=False)),
    )
