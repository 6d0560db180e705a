"""The compiled loops of an iteration.

Every table has one float32 row of `width` values for each matrix row or column, where `width`
is the number of clusters padded to whole vectors (see `layout`). Numba's cache does not notice
a change to `vectors`: after one, delete this package's `__pycache__` folders.
"""

import numba
import numpy as np
from numpy import ndarray, uint64

from dask_dclbm.model import vectors as v
from dask_dclbm.model.layout import Lanes

kernel = numba.njit(cache=True, nogil=True, error_model="numpy")

# Rows go through each stage in blocks, so that the CPU overlaps the work of neighbouring rows
# and float32 never adds up more than a block of them.
BLOCK = 64
# How many nonzeros ahead a table's row is asked for.
AHEAD = 24
# A posterior under this is lost in float32's rounding of the likeliest.
UNLIKELY = 3e-8
_HALF = np.float32(0.5)
ONE_LINE, _FOUR_LINES = (0,) * 16, (0,) * 64


@kernel
def gather(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    table: ndarray,
    bias: ndarray,
    scores: ndarray,
    degrees: ndarray,
    lanes: Lanes,
) -> None:
    """Set scores = A table + bias, and degrees = A 1."""
    width, last = uint64(len(bias)), uint64(len(indices) - 1)
    for row in range(len(indptr) - 1):
        for tile in range(uint64(0), width, uint64(len(lanes))):
            score, degree = v.splat(0, lanes), np.float32(0)
            for cell in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                soon = uint64(indices[min(cell + uint64(AHEAD), last)])
                v.prefetch(table, soon * width + tile, lanes)
                entry = v.load(table, uint64(indices[cell]) * width + tile, lanes)
                score = v.multiply_add(v.splat(weights[cell], lanes), entry, score)
                degree += weights[cell]
            v.store(scores, uint64(row) * width + tile, v.add(score, v.load(bias, tile, lanes)))
            degrees[row] = degree


@kernel
def scatter(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    values: ndarray,
    sums: ndarray,
    lanes: Lanes,
) -> None:
    """Add Aᵀ values to sums, two cells at a time for the reason given in `_add_cells`."""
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
                _add_scaled(sums, places[0] * width + tile, pair[0], value, lanes)
                _add_scaled(sums, places[1] * width + tile, pair[1], value, lanes)
                cell += uint64(2)
            if cell < stop:
                v.prefetch(
                    sums, uint64(indices[min(cell + uint64(AHEAD), last)]) * width + tile, lanes
                )
                _add_scaled(sums, uint64(indices[cell]) * width + tile, weights[cell], value, lanes)


@numba.njit(inline="always")
def _add_scaled(sums: ndarray, at: int, weight: float, value: v.Vector, lanes: Lanes) -> None:
    v.store(sums, at, v.multiply_add(v.splat(weight, lanes), value, v.load(sums, at, lanes)))


@kernel
def softmax(scores: ndarray, degrees: ndarray, totals: ndarray, lanes: Lanes) -> float:
    """Turn scores into posteriors in place, and return their entropy.

    Adds the clusters' sizes to `totals[0]` and their events to `totals[1]`. A row of degree 0
    becomes all zeros and counts for nothing.
    """
    width, step = scores.shape[1], len(lanes)
    partial = np.zeros((2, width), np.float32)
    entropy = 0.0
    for first in range(0, len(degrees), BLOCK):
        normalisers = 1.0  # Their product needs one logarithm, not one for each row.
        for row in range(first, min(first + BLOCK, len(degrees))):
            start = row * width
            best = v.load(scores, start, lanes)
            for at in range(start + step, start + width, step):
                best = v.maximum(best, v.load(scores, at, lanes))
            shift = v.splat(-v.largest(best), lanes)
            odds, weighted = v.splat(0, lanes), v.splat(0, lanes)
            for at in range(start, start + width, step):
                score = v.add(v.load(scores, at, lanes), shift)
                power = v.exp(score)
                odds, weighted = v.add(odds, power), v.multiply_add(power, score, weighted)
                v.store(scores, at, power)
            normaliser, scale = v.total(odds), np.float32(0)
            if degrees[row] > 0:
                scale = np.float32(1) / normaliser
                normalisers *= normaliser
                entropy -= v.total(weighted) * scale
            for tile in range(0, width, step):
                share = v.multiply(v.load(scores, start + tile, lanes), v.splat(scale, lanes))
                v.store(scores, start + tile, share)
                v.store(partial, tile, v.add(share, v.load(partial, tile, lanes)))
                events = v.load(partial, width + tile, lanes)
                events = v.multiply_add(share, v.splat(degrees[row], lanes), events)
                v.store(partial, width + tile, events)
        entropy += np.log(normalisers)
        for kind in range(2):
            for cluster in range(width):
                totals[kind, cluster] += partial[kind, cluster]
                partial[kind, cluster] = 0
    return entropy


@kernel
def row_posterior(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    table: ndarray,
    bias: ndarray,
    posterior: ndarray,
    totals: ndarray,
    lanes: Lanes,
) -> float:
    """Set posterior = softmax(A table + bias). See `softmax`."""
    degrees = np.empty(BLOCK, np.float32)
    entropy = 0.0
    for first in range(0, len(indptr) - 1, BLOCK):
        rows, scores = indptr[first : first + BLOCK + 1], posterior[first : first + BLOCK]
        gather(rows, indices, weights, table, bias, scores, degrees, lanes)
        entropy += softmax(scores, degrees[: len(rows) - 1], totals, lanes)
    return entropy


@numba.njit(inline="always")
def _add_cells(
    sums: ndarray, indices: ndarray, weights: ndarray, start: int, stop: int, factor: float
) -> None:
    """Add factor × weights[start:stop] to sums, at their indices.

    Reading four cells before writing any is much faster where a read waits for earlier writes.
    """
    whole = start + (stop - start) // 4 * 4
    for first in range(start, whole, 4):
        a, b, c, d = uint64(first), uint64(first + 1), uint64(first + 2), uint64(first + 3)
        places = uint64(indices[a]), uint64(indices[b]), uint64(indices[c]), uint64(indices[d])
        values = weights[a] * factor, weights[b] * factor, weights[c] * factor, weights[d] * factor
        sums[places[0]] += values[0]
        sums[places[1]] += values[1]
        sums[places[2]] += values[2]
        sums[places[3]] += values[3]
    for cell in range(uint64(whole), uint64(stop)):
        sums[uint64(indices[cell])] += weights[cell] * factor


@kernel
def scatter_by_cluster(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    posterior: ndarray,
    scales: ndarray,
    shares: ndarray,
) -> None:
    """Add posteriorᵀ A × scales to the integer shares, from each cluster's likely rows in turn."""
    n_rows, width = posterior.shape
    sums = np.zeros(len(scales), np.float32)
    members, counts = np.empty((width, n_rows + 1), np.uint32), np.zeros(width, np.uint32)
    for row in range(n_rows):
        for cluster in range(width):
            members[cluster, counts[cluster]] = row
            counts[cluster] += posterior[row, cluster] > UNLIKELY
    for cluster in range(len(shares)):
        rows, its_shares = members[cluster, : counts[cluster]], shares[cluster]
        for at in range(len(rows)):
            later = rows[min(at + 6, len(rows) - 1)]
            v.prefetch(indptr, later, ONE_LINE)
            v.prefetch(posterior, later * width + cluster, ONE_LINE)
            soon = indptr[rows[min(at + 3, len(rows) - 1)]]
            v.prefetch(indices, soon, _FOUR_LINES)
            v.prefetch(weights, soon, _FOUR_LINES)
            row = rows[at]
            share = posterior[row, cluster]
            _add_cells(sums, indices, weights, indptr[row], indptr[row + 1], share)
        for column in range(len(sums)):
            its_shares[column] += np.int32(sums[column] * scales[column] + _HALF)
            sums[column] = 0


@kernel
def add_to_shares(sums: ndarray, scales: ndarray, shares: ndarray) -> None:
    """Add sumsᵀ × scales to the integer shares (clusters, n)."""
    for first in range(0, len(sums), BLOCK):
        some_sums, some_scales = sums[first : first + BLOCK], scales[first : first + BLOCK]
        for cluster in range(len(shares)):
            some = shares[cluster, first : first + BLOCK]
            v.prefetch(shares, cluster * len(sums) + first + BLOCK, _FOUR_LINES)
            for column in range(len(some)):
                some[column] += np.int32(some_sums[column, cluster] * some_scales[column] + _HALF)


@kernel
def share_out(shares: ndarray, first: int, degrees: ndarray) -> ndarray:
    """Divide the degrees of the columns from `first` on among the clusters, by their shares."""
    events = np.empty((len(shares), len(degrees)), np.float32)
    wholes = np.zeros(len(degrees), np.float32)
    for cluster in range(len(shares)):
        some, its_events = shares[cluster, first : first + len(degrees)], events[cluster]
        for column in range(len(degrees)):
            its_events[column] = some[column]
            wholes[column] += its_events[column]
    for column in range(len(degrees)):
        wholes[column] = degrees[column] / max(wholes[column], np.float32(1))
    for its_events in events:
        for column in range(len(degrees)):
            its_events[column] *= wholes[column]
    return events


@kernel
def look_up(values: ndarray, indices: ndarray) -> ndarray:
    """Return values[indices] as int32. NumPy would first widen the indices."""
    found = np.empty(len(indices), np.int32)
    for at in range(len(indices)):
        found[at] = values[uint64(indices[at])]
    return found


@kernel
def certain_clusters(posterior: ndarray) -> ndarray:
    """Return the cluster whose posterior is 1 for each row, or −1."""
    clusters = np.empty(len(posterior), np.int32)
    for row in range(len(posterior)):
        found = 0
        for cluster in range(posterior.shape[1]):
            found += (cluster + 1) * (posterior[row, cluster] == 1)
        clusters[row] = found - 1
    return clusters


@kernel
def count_cells(
    indices: ndarray, weights: ndarray, degrees: ndarray, cells: ndarray, amounts: ndarray
) -> None:
    """Add Aᵀ1 to degrees, and count the cells and their weight by float32 exponent (256,)."""
    _add_cells(degrees, indices, weights, 0, len(indices), 1.0)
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


@kernel
def sum_rows(
    indptr: ndarray, indices: ndarray, weights: ndarray, wanted: ndarray
) -> tuple[ndarray, ndarray]:
    """Return A 1 in float64, and whether each row has an event in a `wanted` column."""
    degrees, found = np.empty(len(indptr) - 1), np.zeros(len(indptr) - 1, np.bool_)
    for row in range(len(degrees)):
        degree, start, stop = 0.0, uint64(indptr[row]), uint64(indptr[row + 1])
        for cell in range(start, stop):
            degree += weights[cell]
        degrees[row] = degree
        for cell in range(start, stop):
            if weights[cell] > 0 and wanted[uint64(indices[cell])]:
                found[row] = True
                break
    return degrees, found


@kernel
def shared_entropy(posterior: ndarray) -> ndarray:
    """Return, for each pair of clusters, the entropy that is lost if the two become one."""
    lost = np.zeros((posterior.shape[1], posterior.shape[1]))
    likely = np.empty(posterior.shape[1], np.int64)
    for shares in posterior:
        count = 0
        for cluster in range(len(shares)):
            if shares[cluster] > 1e-4:
                likely[count] = cluster
                count += 1
        for first in range(1, count):
            for second in range(first):
                a, b = shares[likely[first]], shares[likely[second]]
                entropy = a * np.log((a + b) / a) + b * np.log((a + b) / b)
                lost[likely[first], likely[second]] += entropy
                lost[likely[second], likely[first]] += entropy
    return lost
