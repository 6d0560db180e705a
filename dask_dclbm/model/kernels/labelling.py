"""The loops of the search, in which each member has one label instead of a posterior.

A row's cells are first counted by their columns' clusters. Its scores are then a sum of rows of a
table (L, K), which stays in the CPU's cache however large the matrix is. The kernels speak of rows;
give them the transpose for columns. Tables are padded to a multiple of `TILE` clusters.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import TILE_LANES, count_event
from dask_dclbm.model.kernels.padding import TILE

# A row's noise begins at one of 2^NOISE_BITS places in a table of Gumbel values.
NOISE_BITS = 14

_NOISE_SHIFT = 64 - NOISE_BITS


@lean_kernel
def draw_labels(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    column_labels: ndarray,
    table: ndarray,
    log_prior: ndarray,
    inverse_counts: ndarray,
    smoothing: float32,
    noise: ndarray,
    seed: int,
    scale: float32,
    seen: ndarray,
    labels: ndarray,
    blocks: ndarray,
) -> None:
    """Replace each row's label by the cluster whose score plus Gumbel noise is the highest.

    That is a draw from the row's posterior. A row counts its degree as events in one more
    column cluster, so `table` is (L + 1, width). `inverse_counts` (K, L + 1) holds 1 over each
    block's count and over each cluster's; with them a row's own events are taken out of its
    present cluster, unless they are all 0. The events times `scale` are added to the integer
    `blocks` (K, L). `seen` is workspace for L + 1 numbers, and `log_prior` must be writable.
    """
    n_others = len(table) - 1
    counts, amounts = v.scratch(n_others), v.scratch(n_others + 1 + TILE)
    remaining, tiles = v.scratch(n_others + 1 + TILE), v.scratch(TILE)
    for row in range(len(labels)):
        start, stop = uint64(indptr[row]), uint64(indptr[row + 1])
        n_seen = uint64(0)
        if stop - start < uint64(2 * n_others):
            for cell in range(start, stop):
                other = column_labels[uint64(indices[cell])]
                n_seen = count_event(counts, seen, n_seen, other, weights[cell])
        else:
            for cell in range(start, stop):
                counts[column_labels[uint64(indices[cell])]] += weights[cell]
            for other in range(n_others):
                seen[n_seen] = other
                n_seen += uint64(counts[other] > 0)

        own, degree = labels[row], float32(0)
        for at in range(n_seen):
            other = seen[at]
            amounts[at], counts[other] = counts[other], 0
            remaining[at] = _share_left(amounts[at], inverse_counts[own, other], smoothing)
            degree += amounts[at]
        seen[n_seen], amounts[n_seen] = n_others, -degree
        remaining[n_seen] = _share_left(degree, inverse_counts[own, n_others], smoothing)
        n_terms = n_seen + uint64(1)
        v.store(amounts, n_terms, v.splat(0, TILE_LANES))
        change = v.splat(0, TILE_LANES)
        for at in range(uint64(0), n_terms, uint64(TILE)):
            logs = v.log(v.load(remaining, at, TILE_LANES))
            change = v.multiply_add(v.load(amounts, at, TILE_LANES), logs, change)

        bias = log_prior[min(row, len(log_prior) - 1)]
        usual_bias = bias[own]
        bias[own] += v.total(change)
        bits = (uint64(row) + uint64(seed)) * uint64(0x9E3779B97F4A7C15)
        offset = (bits ^ bits >> uint64(32)) * uint64(0xD6E8FEB86659FD93) >> uint64(_NOISE_SHIFT)
        best = _best_scores(seen, amounts, n_terms, table, bias, noise, offset, tiles)
        bias[own] = usual_bias
        lane = v.first_lane(v.lanes_reaching(best, v.largest(best)))
        label = uint64(tiles[lane]) + lane
        labels[row] = label
        for at in range(n_seen):
            blocks[label, seen[at]] += np.int64(amounts[at] * scale)


@lean_kernel
def count_blocks(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    column_labels: ndarray,
    scale: float32,
    labels: ndarray,
    blocks: ndarray,
) -> None:
    """Add the events times `scale` to the integer `blocks` (K, L)."""
    for row in range(len(labels)):
        own = labels[row]
        for cell in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            blocks[own, column_labels[uint64(indices[cell])]] += np.int64(weights[cell] * scale)


@inlined
def _share_left(amount: float32, inverse_count: float32, smoothing: float32) -> float32:
    share, least = float32(1) - amount * inverse_count, smoothing * inverse_count
    return share if share > least else least


@inlined
def _best_scores(
    seen: ndarray,
    amounts: ndarray,
    n_terms: np.uint64,
    table: ndarray,
    bias: ndarray,
    noise: ndarray,
    offset: np.uint64,
    tiles: ndarray,
) -> v.Vector:
    """Return the best score in each lane, and put where its tile begins in `tiles`."""
    width = uint64(len(bias))
    best, best_tiles = v.splat(-3e38, TILE_LANES), v.splat(0, TILE_LANES)
    # Two tiles at a time keep the CPU busy while each sum waits for its last term.
    for tile in range(uint64(0), width, uint64(2 * TILE)):
        twin = tile + uint64(TILE) if tile + uint64(TILE) < width else tile
        score = v.load(noise, offset + tile, TILE_LANES)
        twin_score = v.load(noise, offset + twin, TILE_LANES)
        for at in range(n_terms):
            amount, row = v.splat(amounts[at], TILE_LANES), uint64(seen[at]) * width
            score = v.multiply_add(amount, v.load(table, row + tile, TILE_LANES), score)
            twin_score = v.multiply_add(amount, v.load(table, row + twin, TILE_LANES), twin_score)
        for start, sums in ((tile, score), (twin, twin_score)):
            sums = v.add(sums, v.load(bias, start, TILE_LANES))
            best_tiles = v.where_greater(sums, best, v.splat(start, TILE_LANES), best_tiles)
            best = v.maximum(sums, best)
    v.store(tiles, 0, best_tiles)
    return best
