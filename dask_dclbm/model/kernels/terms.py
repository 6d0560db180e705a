"""Count the cells of some rows by their columns' labels. Each count that is not 0 is a *term*.

The terms of consecutive rows follow each other in flat arrays, from position 1. A row's last term
is minus its degree, in one more cluster.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import inlined
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import TILE_LANES
from dask_dclbm.model.kernels.padding import TILE

# Rows are counted until they have this many terms. The work on those is then one long loop, and
# not many short ones whose ends the CPU cannot foresee.
BATCH = 512
# A long row is counted in this many banks, so that a sum seldom waits for another.
BANKS = 4

# A chunk's `indptr`, `indices` and `weights`, and the labels of its columns.
LabelledCells = tuple[ndarray, ndarray, ndarray, ndarray]
# Each term's cluster, amount and row. The amounts of unused terms are 0.
Terms = tuple[ndarray, ndarray, ndarray]


def workspace(n_clusters: int) -> ndarray:
    """Return four integer arrays, each with room for a batch of terms."""
    return np.zeros((4, BATCH + n_clusters + 2 * TILE), np.uint32)


@inlined
def count_batch(
    cells: LabelledCells,
    rows: tuple[uint64, uint64],
    n_clusters: uint64,
    terms: Terms,
    work: tuple[ndarray, ndarray, ndarray],
) -> tuple[uint64, uint64]:
    """Count a batch from the start of the range `rows`. Returns the ends of its rows and terms.

    The first array of `work` gets the position of each row's last term.
    """
    (first, limit), (clusters, amounts, owners), (lasts, places, banks) = rows, terms, work
    for cluster in range(n_clusters):
        places[cluster] = 0
    row, end, one = first, uint64(1), uint64(1)
    while row < limit and end < BATCH:
        span, degree = (uint64(cells[0][row]), uint64(cells[0][row + one])), float32(0)
        if span[1] - span[0] >= n_clusters // uint64(2) + uint64(8):
            end, degree = _count_long(cells, span, banks, terms, row, end)
        elif span[1] > span[0]:
            end, degree = _count_short(cells, span, places, terms, row, end)
        clusters[end], amounts[end], owners[end], lasts[row - first] = n_clusters, -degree, row, end
        row, end = row + one, end + one
    return row, end


@inlined
def _count_short(
    cells: LabelledCells,
    span: tuple[uint64, uint64],
    places: ndarray,
    terms: Terms,
    row: uint64,
    first: uint64,
) -> tuple[uint64, float32]:
    """Append a row's terms from position `first`, and return their end and the row's degree.

    `places` has the position of each cluster's latest term, which may be an earlier row's.
    """
    (_, indices, weights, labels), (clusters, amounts, owners) = cells, terms
    end, degree, last = first, float32(0), span[1] - uint64(1)
    # The next label is read before this cell is written, for the reason given in `add_cells`.
    following = labels[uint64(indices[span[0]])]
    for cell in range(span[0], span[1]):
        cluster, following = following, labels[uint64(indices[min(cell + uint64(1), last)])]
        weight, is_new = weights[cell], places[cluster] < first
        place = end if is_new else uint64(places[cluster])
        places[cluster], clusters[end], owners[end] = place, cluster, row
        amounts[place] += weight
        end, degree = end + uint64(is_new), degree + weight
    return end, degree


@inlined
def _count_long(
    cells: LabelledCells,
    span: tuple[uint64, uint64],
    banks: ndarray,
    terms: Terms,
    row: uint64,
    end: uint64,
) -> tuple[uint64, float32]:
    """Do the same through `banks`, which each have a spare tile, and are zeros before and after."""
    (_, indices, weights, labels), (clusters, amounts, owners) = cells, terms
    (cell, stop), one, size = span, uint64(1), uint64(len(banks) // BANKS)
    while cell + uint64(3) < stop:
        a, b, c, d = cell, cell + one, cell + uint64(2), cell + uint64(3)
        first, second = labels[uint64(indices[a])], labels[uint64(indices[b])]
        third, fourth = labels[uint64(indices[c])], labels[uint64(indices[d])]
        values = weights[a], weights[b], weights[c], weights[d]
        banks[first] += values[0]
        banks[size + second] += values[1]
        banks[uint64(2) * size + third] += values[2]
        banks[uint64(3) * size + fourth] += values[3]
        cell += uint64(4)
    for last in range(cell, stop):
        banks[labels[uint64(indices[last])]] += weights[last]
    degree = zeros = v.splat(0, TILE_LANES)
    for tile in range(uint64(0), size - uint64(TILE), uint64(TILE)):
        counts = zeros
        for at in range(tile, uint64(len(banks) - TILE), size):
            counts = v.add(counts, v.load(banks, at, TILE_LANES))
            v.store(banks, at, zeros)
        v.store(banks, tile, counts)
        degree, lanes = v.add(degree, counts), v.lanes_reaching(counts, float32(1e-37))
        while lanes:
            cluster = tile + v.first_lane(lanes)
            clusters[end], amounts[end], owners[end] = cluster, banks[cluster], row
            end, lanes = end + one, lanes & (lanes - one)
        v.store(banks, tile, zeros)
    return end, v.total(degree)
