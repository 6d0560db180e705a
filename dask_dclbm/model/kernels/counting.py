"""Degrees, and other sums outside an iteration."""

import numpy as np
from numpy import ndarray, uint64

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.model.kernels.common import add_cells


@lean_kernel
def count_cells(
    indices: ndarray, weights: ndarray, degrees: ndarray, cells: ndarray, amounts: ndarray
) -> None:
    """Add Aᵀ1 to degrees, and count the cells and their weight by float32 exponent (256,)."""
    add_cells(degrees, indices, weights, 0, len(indices), 1.0)
    ones = 0
    for weight in weights:
        if weight == 1:
            ones += 1
        else:
            octave = uint64(np.float32(weight).view(np.uint32) >> 23 & 255)
            cells[octave] += 1
            amounts[octave] += weight
    cells[127] += ones
    amounts[127] += ones


def sum_rows(
    indptr: ndarray, indices: ndarray, weights: ndarray, wanted: ndarray
) -> tuple[ndarray, ndarray]:
    """Return A 1 in float64, and whether each row has an event in a `wanted` column."""
    degrees, found = np.empty(len(indptr) - 1), np.zeros(len(indptr) - 1, np.bool_)
    _sum_rows(indptr, indices, weights, wanted, degrees, found)
    return degrees, found


@lean_kernel
def _sum_rows(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    wanted: ndarray,
    degrees: ndarray,
    found: ndarray,
) -> None:
    for row in range(len(degrees)):
        degree, start, stop = 0.0, uint64(indptr[row]), uint64(indptr[row + 1])
        for cell in range(start, stop):
            degree += weights[cell]
        degrees[row] = degree
        for cell in range(start, stop):
            if weights[cell] > 0 and wanted[uint64(indices[cell])]:
                found[row] = True
                break


def shared_entropy(posterior: ndarray) -> ndarray:
    """Return, for each pair of clusters, the entropy that is lost if the two become one."""
    lost = np.zeros((posterior.shape[1], posterior.shape[1]))
    _add_shared_entropy(posterior, np.empty(len(lost), np.uint64), lost)
    return lost + lost.T


@lean_kernel
def _add_shared_entropy(posterior: ndarray, likely: ndarray, lost: ndarray) -> None:
    """Add to the lower triangle of `lost`. `likely` is room for one number a cluster."""
    for row in range(len(posterior)):
        count = 0
        for cluster in range(len(likely)):
            if posterior[row, cluster] > 1e-4:
                likely[count] = cluster
                count += 1
        for first in range(1, count):
            for second in range(first):
                a, b = posterior[row, likely[first]], posterior[row, likely[second]]
                entropy = a * np.log((a + b) / a) + b * np.log((a + b) / b)
                lost[likely[first], likely[second]] += entropy
