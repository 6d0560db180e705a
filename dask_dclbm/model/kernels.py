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
    """Add Aᵀ values to sums."""
    width, last = uint64(sums.shape[1]), uint64(len(indices) - 1)
    for row in range(len(indptr) - 1):
        for tile in range(uint64(0), width, uint64(len(lanes))):
            value = v.load(values, uint64(row) * width + tile, lanes)
            for cell in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                soon = uint64(indices[min(cell + uint64(AHEAD), last)])
                v.prefetch(sums, soon * width + tile, lanes)
                at = uint64(indices[cell]) * width + tile
                weight = v.splat(weights[cell], lanes)
                v.store(sums, at, v.multiply_add(weight, value, v.load(sums, at, lanes)))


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
def row_step(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    entries: ndarray,
    table: ndarray,
    bias: ndarray,
    sums: ndarray,
    totals: ndarray,
    lanes: Lanes,
) -> float:
    """Add Aᵀq to sums for q = softmax(A table + bias), which is never kept. See `softmax`.

    `entries` (nnz,) is the row of the table that each cell reads.
    """
    posterior = np.empty((BLOCK, len(bias)), np.float32)
    degrees = np.empty(BLOCK, np.float32)
    entropy = 0.0
    for first in range(0, len(indptr) - 1, BLOCK):
        rows = indptr[first : first + BLOCK + 1]
        gather(rows, entries, weights, table, bias, posterior, degrees, lanes)
        entropy += softmax(posterior, degrees[: len(rows) - 1], totals, lanes)
        scatter(rows, indices, weights, posterior, sums, lanes)
    return entropy


@kernel
def move_to_shares(sums: ndarray, scales: ndarray, shares: ndarray, lanes: Lanes) -> None:
    """Add sums × scales to the integer shares, and zero the sums. The two may be one buffer."""
    width = sums.shape[1]
    for row in range(len(sums)):
        for at in range(row * width, (row + 1) * width, len(lanes)):
            scaled = v.multiply(v.load(sums, at, lanes), v.splat(scales[row], lanes))
            v.store(sums, at, v.splat(0, lanes))
            v.add_rounded(shares, at, scaled)


@kernel
def share_out(shares: ndarray, degrees: ndarray, sums: ndarray, lanes: Lanes) -> None:
    """Divide each degree among the clusters in proportion to its integer shares."""
    width = shares.shape[1]
    for row in range(len(shares)):
        whole = v.splat(0, lanes)
        for at in range(row * width, (row + 1) * width, len(lanes)):
            whole = v.add(whole, v.load(shares, at, lanes))
        scale = v.splat(degrees[row] / max(v.total(whole), np.float32(1)), lanes)
        for at in range(row * width, (row + 1) * width, len(lanes)):
            v.store(sums, at, v.multiply(v.load(shares, at, lanes), scale))


@kernel
def count_cells(
    indices: ndarray, weights: ndarray, degrees: ndarray, cells: ndarray, amounts: ndarray
) -> None:
    """Add Aᵀ1 to degrees, and count the cells and their weight by float32 exponent (256,)."""
    for cell in range(len(indices)):
        weight = np.float64(weights[cell])
        degrees[uint64(indices[cell])] += weight
        octave = np.float32(weight).view(np.uint32) >> 23 & 255
        cells[octave] += 1
        amounts[octave] += weight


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
