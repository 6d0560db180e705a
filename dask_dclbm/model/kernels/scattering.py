"""From posteriors to each column's events in each cluster."""

import numpy as np
from numpy import ndarray, uint64

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.compiling.intrinsics import AHEAD
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import BLOCK, FOUR_LINES, ONE_LINE, add_cells
from dask_dclbm.model.kernels.padding import Lanes

# A posterior under this is lost in float32's rounding of the likeliest.
UNLIKELY = 3e-8
_HALF = np.float32(0.5)


@lean_kernel
def scatter(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    values: ndarray,
    sums: ndarray,
    lanes: Lanes,
) -> None:
    """Add Aᵀ values to sums, two cells at a time for the reason given in `add_cells`."""
    width, last, one = uint64(sums.shape[1]), uint64(len(indices) - 1), uint64(1)
    for row in range(len(indptr) - 1):
        start, stop = uint64(indptr[row]), uint64(indptr[row + 1])
        for tile in range(uint64(0), width, uint64(len(lanes))):
            value, cell = v.load(values, uint64(row) * width + tile, lanes), start
            while cell + one < stop:
                soon = min(cell + uint64(AHEAD), last - one)
                later = uint64(indices[soon]), uint64(indices[soon + one])
                places = uint64(indices[cell]), uint64(indices[cell + one])
                pair = weights[cell], weights[cell + one]
                v.prefetch(sums, later[0] * width + tile, lanes)
                v.prefetch(sums, later[1] * width + tile, lanes)
                v.add_scaled(sums, places[0] * width + tile, pair[0], value)
                v.add_scaled(sums, places[1] * width + tile, pair[1], value)
                cell += uint64(2)
            if cell < stop:
                v.prefetch(
                    sums, uint64(indices[min(cell + uint64(AHEAD), last)]) * width + tile, lanes
                )
                v.add_scaled(sums, uint64(indices[cell]) * width + tile, weights[cell], value)


@lean_kernel
def list_likely(posterior: ndarray, rows: ndarray, shares: ndarray, counts: ndarray) -> None:
    """List the likely rows of each cluster with their posteriors, in tables (width, rows + 1)."""
    for row in range(len(posterior)):
        for cluster in range(posterior.shape[1]):
            at, share = counts[cluster], posterior[row, cluster]
            rows[cluster, at], shares[cluster, at] = row, share
            counts[cluster] += share > UNLIKELY


@lean_kernel
def scatter_cluster(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    rows: ndarray,
    posterior: ndarray,
    scales: ndarray,
    sums: ndarray,
    shares: ndarray,
) -> None:
    """Add posteriorᵀ A[rows] × scales to one cluster's integer shares (n,).

    `sums` (n,) is workspace, and is all zeros before and after.
    """
    for at in range(len(rows)):
        v.prefetch(indptr, rows[min(at + 6, len(rows) - 1)], ONE_LINE)
        soon = indptr[rows[min(at + 3, len(rows) - 1)]]
        v.prefetch(indices, soon, FOUR_LINES)
        v.prefetch(weights, soon, FOUR_LINES)
        row = rows[at]
        add_cells(sums, indices, weights, indptr[row], indptr[row + 1], posterior[at])
    for column in range(len(sums)):
        shares[column] += np.int32(sums[column] * scales[column] + _HALF)
        sums[column] = 0


@lean_kernel
def add_to_shares(sums: ndarray, scales: ndarray, shares: ndarray) -> None:
    """Add sumsᵀ × scales to the integer shares (clusters, n)."""
    for first in range(0, len(sums), BLOCK):
        stop = min(first + BLOCK, len(sums))
        for cluster in range(len(shares)):
            v.prefetch(shares, cluster * len(sums) + first + BLOCK, FOUR_LINES)
            for column in range(uint64(first), uint64(stop)):
                shares[cluster, column] += np.int32(sums[column, cluster] * scales[column] + _HALF)


def share_out(shares: ndarray, first: int, degrees: ndarray) -> ndarray:
    """Divide the degrees of the columns from `first` on among the clusters, by their shares."""
    events = np.empty((len(shares), len(degrees)), np.float32)
    _share_out(shares, first, degrees, np.zeros(len(degrees), np.float32), events)
    return events


@lean_kernel
def _share_out(
    shares: ndarray, first: int, degrees: ndarray, totals: ndarray, events: ndarray
) -> None:
    for cluster in range(len(shares)):
        some = shares[cluster, first:]
        for column in range(len(degrees)):
            events[cluster, column] = some[column]
            totals[column] += events[cluster, column]
    for column in range(len(degrees)):
        totals[column] = degrees[column] / max(totals[column], np.float32(1))
    for cluster in range(len(shares)):
        for column in range(len(degrees)):
            events[cluster, column] *= totals[column]
