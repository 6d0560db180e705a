"""The compiled loops of the pass that labels a result's rows."""

import numpy as np

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.compiling.intrinsics import AHEAD
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import ONE_LINE

_NEARLY_CERTAIN = 1 - 2.0**-20


@lean_kernel
def scan_cells(
    cells: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    row_bins: np.ndarray,
    column_bins: np.ndarray,
    log_lift: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    row_evidence: np.ndarray,
    column_evidence: np.ndarray,
) -> None:
    """Add each cell to both binned matrices, and to the evidence of its row and its column.

    Each cell has a fitted and a raw weight. A second layer of `after`, if it has one, gets the
    fitted weights.
    """
    indptr, indices, weights, raw = cells
    is_tempered = len(after) > 1
    last = np.uint64(len(indices) - 1)
    for row in range(len(row_bins)):
        row_before, row_after = row_bins[row, 0], row_bins[row, 1]
        total = 0.0
        # With unsigned indices, Numba leaves out its checks for negative ones.
        for cell in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            ahead = indices[min(cell + np.uint64(AHEAD), last)]
            v.prefetch(column_evidence, ahead, ONE_LINE)
            v.prefetch(column_bins, 2 * ahead, ONE_LINE)
            column, weight = np.uint32(indices[cell]), np.float64(weights[cell])
            column_after = column_bins[column, 1]
            before[row_before, column_bins[column, 0]] += raw[cell]
            after[0, row_after, column_after] += raw[cell]
            if is_tempered:
                after[1, row_after, column_after] += weight
            evidence = weight * log_lift[row_after, column_after]
            column_evidence[column] += evidence
            total += evidence
        row_evidence[row] = total


@lean_kernel
def count_reach(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    slots: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Count each cell in `counts` (K, slots), by its row's label and its column's slot (n,)."""
    for row in range(len(labels)):
        if labels[row] >= 0:
            label = np.uint64(labels[row])
            for cell in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                counts[label, slots[np.uint32(indices[cell])]] += weights[cell] > 0


@lean_kernel
def sum_by_merge(
    posterior: np.ndarray, labels: np.ndarray, meetings: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row's probabilities to `sums` (rows, depth), by the merge that joins its label.

    `meetings` is from `Tree.meetings`.
    """
    for row in range(len(labels)):
        label = labels[row]
        if label >= 0 and posterior[row, label] < _NEARLY_CERTAIN:
            for cluster in range(len(meetings)):
                if cluster != label and posterior[row, cluster] > 0:
                    sums[row, np.uint64(meetings[label, cluster] - 1)] += posterior[row, cluster]
