"""Spread a chunk's events over the row clusters: qᵀA, as integer shares of each column's degree."""

from collections.abc import Iterable

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model import kernels
from dask_dclbm.model.kernels.padding import lanes_for, new_table, read_only, slices
from dask_dclbm.model.steps import scorers

# Measured nanoseconds: for a cell, and each cache line of a large table's row or each likely
# cluster of its own row; for a value that is handled alone, or as part of a vector.
_LINE_COST, _CELL_COST, _VALUE_COST, _VECTOR_COST = 10.0, 3.0, 1.0, 0.3
_ROWS_JUDGED = 1024


def add_shares(shares: np.ndarray, chunk: Chunk, posterior: np.ndarray, scales: np.ndarray) -> None:
    """Add qᵀA × `scales` (n,) to the int32 `shares` (K, n), for q = `posterior` (rows, width).

    The chunk alone decides how this is summed, so any worker gets the same bits.
    """
    scales, width = read_only(scales), posterior.shape[1]
    if _by_cluster_is_cheaper(chunk, posterior):
        add_shares_by_cluster(shares, chunk, _likely_rows(posterior), scales)
        return
    sums = new_table(chunk.n_columns, width)
    for rows, cells in slices(chunk):
        kernels.scatter(*cells, posterior[rows], sums, lanes_for(width))
    kernels.add_to_shares(sums, scales, shares)


def add_shares_by_cluster(
    shares: np.ndarray,
    chunk: Chunk,
    likely: Iterable[tuple[np.ndarray, np.ndarray]],
    scales: np.ndarray,
) -> None:
    """Like `add_shares`, from each cluster's likely rows (int32) and their posteriors."""
    cells = read_only(chunk.indptr), read_only(chunk.indices), read_only(chunk.weights)
    scales, sums = read_only(scales), np.zeros(chunk.n_columns, np.float32)
    for its_shares, (rows, posterior) in zip(shares, likely, strict=False):
        kernels.scatter_cluster(*cells, rows, posterior, scales, sums, its_shares)


def _likely_rows(posterior: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    shape = posterior.shape[1], len(posterior) + 1
    rows, shares = np.empty(shape, np.int32), np.empty(shape, np.float32)
    counts = np.zeros(len(rows), np.uint32)
    kernels.list_likely(posterior, rows, shares, counts)
    return [(rows[at, :count], shares[at, :count]) for at, count in enumerate(counts)]


def _by_cluster_is_cheaper(chunk: Chunk, posterior: np.ndarray) -> bool:
    """One cluster's sums fit in a cache that all do not, but a row is read for each cluster."""
    width = posterior.shape[1]
    if 4 * chunk.n_columns * width <= scorers.CACHED_TABLE or not chunk.nnz:
        return False
    some = slice(None, None, -(-chunk.n_rows // _ROWS_JUDGED))
    lengths = chunk.indptr[1:][some] - chunk.indptr[:-1][some]
    n_likely = lengths @ (posterior[some] > kernels.UNLIKELY).sum(1) / max(lengths.sum(), 1)
    rows, columns = (count * width / chunk.nnz for count in (chunk.n_rows, chunk.n_columns))
    by_cluster = _CELL_COST * n_likely + _VALUE_COST * rows + _VECTOR_COST * columns
    return bool(by_cluster < _LINE_COST * width / 16 + _VALUE_COST * columns)
