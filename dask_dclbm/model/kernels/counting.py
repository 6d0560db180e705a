"""Degrees, and other sums outside an iteration."""

import numpy as np
from numpy import ndarray, uint64

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.model.kernels.common import add_cells


@lean_kernel
def count_cells(
    indices: ndarray,
    weights: ndarray,
    degrees: ndarray,
    errors: ndarray,
    cells: ndarray,
    amounts: ndarray,
) -> None:
    """Add Aᵀ1 to degrees, and count the cells and their weight by float32 exponent (256,).

    What rounding loses is added to `errors`, unless that is empty.
    """
    if len(errors):
        _add_exactly(degrees, errors, indices, weights)
    else:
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


@inlined
def _add_exactly(sums: ndarray, errors: ndarray, indices: ndarray, weights: ndarray) -> None:
    for cell in range(len(indices)):
        column, weight = uint64(indices[cell]), np.float64(weights[cell])
        before = sums[column]
        after = before + weight
        taken = after - before
        sums[column], lost = after, (before - (after - taken)) + (weight - taken)
        if lost != 0:
            errors[column] += lost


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
