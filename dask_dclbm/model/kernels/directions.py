"""Find the direction in which a cluster's members differ most."""

import numpy as np
from numpy import float32, float64, ndarray, uint64

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import ONE_LINE


@lean_kernel
def copy_rows(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    members: ndarray,
    features: ndarray,
    places: ndarray,
    used: ndarray,
    starts: ndarray,
    columns: ndarray,
    amounts: ndarray,
    degrees: ndarray,
    column_degrees: ndarray,
) -> int:
    """Copy some rows into the CSR matrix (`starts`, `columns`, `amounts`), and sum both sides.

    Column j becomes `features[j]`. The copy numbers only the features that it has, and their count
    is returned. `places` is −1 for each feature before and after; `used` is workspace, one longer.
    `column_degrees` comes as zeros.
    """
    filled, n_used, last = 0, 0, len(members) - 1
    for at in range(len(members)):
        v.prefetch(indptr, members[min(at + 8, last)], ONE_LINE)
        soon = indptr[members[min(at + 4, last)]]
        v.prefetch(indices, soon, ONE_LINE)
        v.prefetch(weights, soon, ONE_LINE)
        starts[at], degree = filled, float32(0)
        for cell in range(uint64(indptr[members[at]]), uint64(indptr[members[at] + 1])):
            feature = uint64(features[uint64(indices[cell])])
            is_new = places[feature] < 0
            places[feature] += is_new * (n_used + 1)
            used[uint64(n_used)] = feature
            n_used += is_new
            columns[uint64(filled)], amounts[uint64(filled)] = places[feature], weights[cell]
            column_degrees[uint64(places[feature])] += weights[cell]
            degree += weights[cell]
            filled += 1
        degrees[at] = degree
    starts[len(members)] = filled
    for at in range(n_used):
        places[used[at]] = -1
    return n_used


@lean_kernel
def place_rows(
    starts: ndarray,
    columns: ndarray,
    amounts: ndarray,
    degrees: ndarray,
    column_degrees: ndarray,
    total: float,
    damping: float32,
    iterations: int,
    column_positions: ndarray,
    positions: ndarray,
) -> None:
    """Turn random `positions` into the main singular vector of the rows' regularised residuals.

    The residuals are the cells less what the degrees, which add up to `total`, predict. `damping`
    is added to each row's degree, and the mean to each column's. `column_positions` must be zeros.
    """
    column_damping = float32(total / len(column_degrees))
    for _ in range(iterations):
        mean, square = 0.0, 1e-60
        for row in range(len(degrees)):
            mean += positions[row] * (degrees[row] / total)
            square += float64(positions[row]) * positions[row]
        extent = np.sqrt(square)
        for row in range(len(degrees)):
            position = float32((positions[row] - mean) / extent)
            for cell in range(uint64(starts[row]), uint64(starts[row + 1])):
                column_positions[columns[cell]] += amounts[cell] * position
        mean = 0.0
        for column in range(len(column_degrees)):
            column_positions[column] /= column_degrees[column] + column_damping
            mean += column_positions[column] * (column_degrees[column] / total)
        for row in range(len(degrees)):
            pull = float32(0)
            for cell in range(uint64(starts[row]), uint64(starts[row + 1])):
                pull += amounts[cell] * column_positions[columns[cell]]
            positions[row] = (pull - degrees[row] * float32(mean)) / (degrees[row] + damping)
        for column in range(len(column_degrees)):
            column_positions[column] = 0
