"""The loops of the search, in which each member has one label instead of a posterior.

A row's cells are first counted by their columns' clusters, which gives its terms. Its scores are
then a sum of rows of a table (L, K), which stays in the CPU's cache however large the matrix is.
The kernels speak of rows; give them the transpose for columns. Tables are padded to a multiple of
`TILE` clusters.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import TILE_LANES
from dask_dclbm.model.kernels.padding import TILE

# A row's noise begins at one of 2^NOISE_BITS places in a table of Gumbel values.
NOISE_BITS = 14
# Rows go through each stage together until they have this many terms. Most stages are then one
# long loop, and not many short ones whose ends the CPU cannot foresee.
_TERMS = 512

_NOISE_SHIFT = 64 - NOISE_BITS
_TWO_TILES = 2 * TILE_LANES
_Terms = tuple[ndarray, ndarray, ndarray]


def workspace(n_column_clusters: int) -> ndarray:
    """Return the integer workspace of `draw_labels`."""
    return np.zeros((4, _TERMS + n_column_clusters + 2 * TILE), np.uint32)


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
    temperature: float32,
    seed: int,
    scale: float32,
    work: ndarray,
    labels: ndarray,
    blocks: ndarray,
) -> None:
    """Replace each row's label by the cluster whose score plus Gumbel noise is the highest.

    That is a draw from the row's posterior. `inverse_counts` (K, L + 1) holds 1 over each block's
    count and over each cluster's; with them a row's own events are taken out of its present
    cluster, unless they are all 0. The events times `scale` are added to the integer `blocks`
    (K, L + 1), whose last column gets minus their sum.
    """
    n_others, width, room = uint64(len(table)), uint64(table.shape[1]), work.shape[1]
    clusters, owners, ends, places = work[0], work[1], work[2], work[3]
    amounts, changes = v.scratch(room), v.scratch(room)
    banks, scores, one_hot = (
        v.scratch(4 * (len(table) + TILE)),
        v.scratch(width),
        v.scratch(2 * width),
    )
    one_hot[width] = 1
    first = uint64(0)
    while first < len(labels):
        stop, n_terms = first, uint64(1)
        while stop < len(labels) and n_terms < _TERMS:
            cells = uint64(indptr[stop]), uint64(indptr[stop + uint64(1)])
            terms = clusters, amounts, owners, stop, n_terms
            if cells[1] - cells[0] < n_others // uint64(2) + uint64(8):
                n_terms, degree = _count_few(indices, weights, column_labels, cells, places, terms)
            else:
                n_terms, degree = _count_many(indices, weights, column_labels, cells, banks, terms)
            # The last term is the degree, which is counted in one more cluster.
            clusters[n_terms], amounts[n_terms], owners[n_terms] = n_others, -degree, stop
            ends[stop - first] = n_terms
            stop, n_terms = stop + uint64(1), n_terms + uint64(1)

        for at in range(uint64(1), n_terms):
            inverse = inverse_counts[labels[owners[at]], clusters[at]]
            changes[at] = max(float32(1) - abs(amounts[at]) * inverse, smoothing * inverse)
        for at in range(uint64(0), n_terms, uint64(TILE)):
            logs = v.log(v.load(changes, at, TILE_LANES))
            v.store(changes, at, v.multiply(v.load(amounts, at, TILE_LANES), logs))

        start = uint64(1)
        for row in range(first, stop):
            bits = (row + uint64(seed)) * uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ bits >> uint64(32)) * uint64(0xD6E8FEB86659FD93)
            end, noise_at = uint64(ends[row - first]), bits >> uint64(_NOISE_SHIFT)
            change = v.splat(
                _score((clusters, amounts, changes), start, end, table, scores), TILE_LANES
            )
            own_at, prior_at = (
                width - uint64(labels[row]),
                min(row, uint64(len(log_prior) - 1)) * width,
            )
            best, best_tiles = v.splat(-3e38, TILE_LANES), v.splat(0, TILE_LANES)
            for tile in range(uint64(0), width, uint64(TILE)):
                score = v.add(
                    v.load(scores, tile, TILE_LANES), v.load(log_prior, prior_at + tile, TILE_LANES)
                )
                score = v.multiply_add(
                    v.splat(temperature, TILE_LANES),
                    v.load(noise, noise_at + tile, TILE_LANES),
                    score,
                )
                score = v.multiply_add(change, v.load(one_hot, own_at + tile, TILE_LANES), score)
                best_tiles = v.where_greater(score, best, v.splat(tile, TILE_LANES), best_tiles)
                best = v.maximum(score, best)
            v.store(scores, 0, best_tiles)
            lane = v.first_lane(v.lanes_reaching(best, v.largest(best)))
            labels[row], start = uint64(scores[lane]) + lane, end + uint64(1)

        for at in range(uint64(1), n_terms):
            owners[at] = labels[owners[at]] * (n_others + uint64(1)) + clusters[at]
        for at in range(uint64(1), n_terms, uint64(4)):
            a, b, c, d = at, at + uint64(1), at + uint64(2), at + uint64(3)
            spots = owners[a], owners[b], owners[c], owners[d]
            four = amounts[a] * scale, amounts[b] * scale, amounts[c] * scale, amounts[d] * scale
            blocks[spots[0]] += np.int64(four[0])
            blocks[spots[1]] += np.int64(four[1])
            blocks[spots[2]] += np.int64(four[2])
            blocks[spots[3]] += np.int64(four[3])
        for at in range(n_terms):
            amounts[at], owners[at] = 0, 0
        for at in range(n_others):
            places[at] = 0
        first = stop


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
def _count_few(
    indices: ndarray,
    weights: ndarray,
    column_labels: ndarray,
    cells: tuple[uint64, uint64],
    places: ndarray,
    terms: tuple[ndarray, ndarray, ndarray, uint64, uint64],
) -> tuple[uint64, float32]:
    """Append a short row's terms, and return their end and the row's degree.

    `places` has the position of each cluster's latest term, which may be an earlier row's.
    """
    clusters, amounts, owners, row, first = terms
    end, degree = first, float32(0)
    last = uint64(len(indices) - 1)
    following = column_labels[uint64(indices[min(cells[0], last)])]
    for cell in range(cells[0], cells[1]):
        cluster, following = following, column_labels[uint64(indices[min(cell + uint64(1), last)])]
        weight = weights[cell]
        is_new = places[cluster] < first
        place = end if is_new else uint64(places[cluster])
        places[cluster], clusters[end], owners[end] = place, cluster, row
        amounts[place] += weight
        end, degree = end + uint64(is_new), degree + weight
    return end, degree


@inlined
def _count_many(
    indices: ndarray,
    weights: ndarray,
    column_labels: ndarray,
    cells: tuple[uint64, uint64],
    banks: ndarray,
    terms: tuple[ndarray, ndarray, ndarray, uint64, uint64],
) -> tuple[uint64, float32]:
    """Do that for a long row. It counts in four banks, so that a sum seldom waits for another."""
    clusters, amounts, owners, row, end = terms
    (cell, stop), one, size = cells, uint64(1), uint64(len(banks) // 4)
    while cell + uint64(3) < stop:
        a, b, c, d = cell, cell + one, cell + uint64(2), cell + uint64(3)
        first, second = column_labels[uint64(indices[a])], column_labels[uint64(indices[b])]
        third, fourth = column_labels[uint64(indices[c])], column_labels[uint64(indices[d])]
        values = weights[a], weights[b], weights[c], weights[d]
        banks[first] += values[0]
        banks[size + second] += values[1]
        banks[uint64(2) * size + third] += values[2]
        banks[uint64(3) * size + fourth] += values[3]
        cell += uint64(4)
    for last in range(cell, stop):
        banks[column_labels[uint64(indices[last])]] += weights[last]
    degree = zeros = v.splat(0, TILE_LANES)
    for tile in range(uint64(0), size - uint64(TILE), uint64(TILE)):
        counts = zeros
        for at in range(tile, uint64(4) * size - uint64(TILE), size):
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


@inlined
def _score(terms: _Terms, start: uint64, stop: uint64, table: ndarray, scores: ndarray) -> float32:
    """Set `scores` to the sum of a row's terms times `table`, and return the sum of its changes."""
    clusters, amounts, changes = terms
    width, zeros, change = uint64(table.shape[1]), v.splat(0, TILE_LANES), float32(0)
    # Two tiles at a time keep the CPU busy while each sum waits for its last term.
    for tile in range(uint64(TILE), width, uint64(2 * TILE)):
        score, change = v.splat(0, _TWO_TILES), changes[stop]
        for at in range(start, stop):
            logs = v.load(table, uint64(clusters[at]) * width + tile - uint64(TILE), _TWO_TILES)
            score = v.multiply_add(v.splat(amounts[at], _TWO_TILES), logs, score)
            change += changes[at]
        v.store(scores, tile - uint64(TILE), score)
    if width & uint64(TILE):
        last, change = zeros, changes[stop]
        for at in range(start, stop):
            some = v.load(table, uint64(clusters[at]) * width + width - uint64(TILE), TILE_LANES)
            last = v.multiply_add(v.splat(amounts[at], TILE_LANES), some, last)
            change += changes[at]
        v.store(scores, width - uint64(TILE), last)
    return change
