"""The loops of the search, in which each member has one label instead of a posterior.

A row's cells are first counted by their columns' clusters. Its scores are then a sum of rows of a
table (L, K), which stays in the CPU's cache however large the matrix is. The kernels speak of rows;
give them the transpose for columns. Tables are padded to a multiple of `TILE` clusters.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import LOG_LANES, TILE_LANES
from dask_dclbm.model.kernels.padding import TILE
from dask_dclbm.model.kernels.terms import BANKS, Terms, count_batch

# A row's noise begins at one of 2^NOISE_BITS places in a table of Gumbel values.
NOISE_BITS = 14

_NOISE_SHIFT = 64 - NOISE_BITS
_TWO_TILES = 2 * TILE_LANES

# A table, the place in it where a row's values begin, and their factor.
_Addend = tuple[ndarray, uint64, float32]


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
    cluster, unless they are all 0. The rows' terms times `scale` are added to the integer `blocks`,
    which is (K, L + 1) made flat. `work` is from `terms.workspace`.
    """
    n_others, width, room = uint64(len(table)), uint64(table.shape[1]), work.shape[1]
    terms = work[0], v.scratch(room), work[1]
    counting = work[2], work[3], v.scratch(BANKS * (len(table) + TILE))
    changes, scores, one_hot = v.scratch(room), v.scratch(width), v.scratch(2 * width)
    one_hot[width], prior_step = 1, width if len(log_prior) > 1 else uint64(0)
    cells, first, n_rows = (indptr, indices, weights, column_labels), uint64(0), uint64(len(labels))
    while first < n_rows:
        stop, n_terms = count_batch(cells, (first, n_rows), n_others, terms, counting)
        _leave_out(terms, n_terms, labels, inverse_counts, smoothing, changes)
        start = uint64(1)
        for row in range(first, stop):
            last = uint64(counting[0][row - first])
            change = _score(terms, changes, start, last, table, scores)
            bits = (row + uint64(seed)) * uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ bits >> uint64(32)) * uint64(0xD6E8FEB86659FD93)
            prior = log_prior, row * prior_step, float32(1)
            chance = noise, bits >> uint64(_NOISE_SHIFT), temperature
            own = one_hot, width - uint64(labels[row]), change
            labels[row], start = _best(scores, prior, chance, own), last + uint64(1)
        _move_to_blocks(terms, n_terms, labels, n_others + uint64(1), scale, blocks)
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
def _leave_out(
    terms: Terms,
    n_terms: uint64,
    labels: ndarray,
    inverse_counts: ndarray,
    smoothing: float32,
    changes: ndarray,
) -> None:
    """Set `changes` to what each term adds to its row's present cluster once it is taken out."""
    clusters, amounts, owners = terms
    for at in range(uint64(1), n_terms):
        inverse = inverse_counts[labels[owners[at]], clusters[at]]
        changes[at] = max(float32(1) - abs(amounts[at]) * inverse, smoothing * inverse)
    for at in range(uint64(0), n_terms, uint64(len(LOG_LANES))):
        logs = v.log(v.load(changes, at, LOG_LANES))
        v.store(changes, at, v.multiply(v.load(amounts, at, LOG_LANES), logs))


@inlined
def _score(
    terms: Terms, changes: ndarray, start: uint64, last: uint64, table: ndarray, scores: ndarray
) -> float32:
    """Set `scores` to a row's terms times `table`, and return the sum of its changes."""
    clusters, amounts, _ = terms
    width, change = uint64(table.shape[1]), float32(0)
    paired = width & ~uint64(TILE)
    # Two tiles at a time keep the CPU busy while each sum waits for its last term.
    for tile in range(uint64(0), paired, uint64(2 * TILE)):
        pair, change = v.splat(0, _TWO_TILES), changes[last]
        for at in range(start, last):
            logs = v.load(table, uint64(clusters[at]) * width + tile, _TWO_TILES)
            pair = v.multiply_add(v.splat(amounts[at], _TWO_TILES), logs, pair)
            change += changes[at]
        v.store(scores, tile, pair)
    if paired < width:
        single, change = v.splat(0, TILE_LANES), changes[last]
        for at in range(start, last):
            rest = v.load(table, uint64(clusters[at]) * width + paired, TILE_LANES)
            single = v.multiply_add(v.splat(amounts[at], TILE_LANES), rest, single)
            change += changes[at]
        v.store(scores, paired, single)
    return change


@inlined
def _best(scores: ndarray, prior: _Addend, chance: _Addend, own: _Addend) -> uint64:
    """Return the cluster with the highest sum of all four. `scores` is overwritten."""
    best, best_tiles = v.splat(-3e38, TILE_LANES), v.splat(0, TILE_LANES)
    for tile in range(uint64(0), uint64(len(scores)), uint64(TILE)):
        score = _plus(v.load(scores, tile, TILE_LANES), prior, tile)
        score = _plus(_plus(score, chance, tile), own, tile)
        best_tiles = v.where_greater(score, best, v.splat(tile, TILE_LANES), best_tiles)
        best = v.maximum(score, best)
    v.store(scores, 0, best_tiles)
    lane = v.first_lane(v.lanes_reaching(best, v.largest(best)))
    return uint64(scores[lane]) + lane


@inlined
def _plus(score: v.Vector, addend: _Addend, tile: uint64) -> v.Vector:
    values = v.load(addend[0], addend[1] + tile, TILE_LANES)
    return v.multiply_add(v.splat(addend[2], TILE_LANES), values, score)


@inlined
def _move_to_blocks(
    terms: Terms, n_terms: uint64, labels: ndarray, stride: uint64, scale: float32, blocks: ndarray
) -> None:
    """Add the terms to their rows' blocks, four at a time as `add_cells` does, and clear them."""
    clusters, amounts, owners = terms
    for at in range(uint64(1), n_terms):
        owners[at] = labels[owners[at]] * stride + clusters[at]
    for a in range(uint64(1), n_terms, uint64(4)):
        b, c, d = a + uint64(1), a + uint64(2), a + uint64(3)
        places = owners[a], owners[b], owners[c], owners[d]
        values = amounts[a] * scale, amounts[b] * scale, amounts[c] * scale, amounts[d] * scale
        blocks[places[0]] += np.int64(values[0])
        blocks[places[1]] += np.int64(values[1])
        blocks[places[2]] += np.int64(values[2])
        blocks[places[3]] += np.int64(values[3])
    for at in range(n_terms):
        amounts[at], owners[at] = 0, 0
