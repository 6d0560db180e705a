"""The E step between packed posteriors (see `posteriors`). It speaks of rows, but serves any side.

A row's cells are first counted by *slot*: the other side's L clusters, then its background, and
then its unknown members. A node of a network has several kinds of cells: each kind is a row of the
chunk, and has slots of its own.
"""

import numpy as np
from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import ONE_LINE, TILE_LANES, score_clusters
from dask_dclbm.model.kernels.padding import TILE
from dask_dclbm.model.posteriors.packed import CERTAIN, UNKNOWN

_NEVER = -1e37
# A member's posterior is prefetched this many cells ahead. That is more than a row, so it arrives
# while the row before is scored.
_AHEAD = 96


@lean_kernel
def score_rows(
    cells: tuple[ndarray, ndarray, ndarray],
    others: ndarray,
    table: ndarray,
    log_prior: ndarray,
    counts: ndarray,
    seen: ndarray,
    scores: ndarray,
) -> None:
    """Fill `scores` (rows, width).

    `table` is (slots, width). `counts` (slots,) are float64 zeros, and `seen` is workspace.
    """
    amounts, own = v.scratch(len(table)), v.scratch(table.shape[1])
    for row in range(len(scores)):
        n_seen = _count(cells, others, row, 1, counts, seen, amounts)
        score_clusters(seen, amounts, n_seen, table, log_prior, row, own)
        for cluster in range(scores.shape[1]):
            scores[row, cluster] = own[cluster]


@lean_kernel
def update_rows(
    cells: tuple[ndarray, ndarray, ndarray],
    others: ndarray,
    table: ndarray,
    log_prior: ndarray,
    counts: ndarray,
    seen: ndarray,
    background: ndarray,
    moving: ndarray,
    packed: ndarray,
    sums: ndarray,
) -> float:
    """Give the `moving` rows the packed posterior that raises the bound most. Returns H(q).

    `background` (2, width) holds the rows' background b, and b log b. All rows'
    events by slot, and last their number, are added to `sums` (K + 1, slots + 1), whose last row
    is the background's. A row with no events becomes unknown, and is in no sum.
    """
    amounts, scores = v.scratch(len(table)), v.scratch(table.shape[1])
    tiles, rest_row, entropy = v.scratch(TILE), len(sums) - 1, 0.0
    n_kinds = (len(cells[0]) - 1) // max(len(packed), 1)
    shares, terms, all_terms = background[0], background[1], 0.0
    for term in terms:
        all_terms += term
    for row in range(len(packed)):
        n_seen = _count(cells, others, row, n_kinds, counts, seen, amounts)
        if not n_seen:
            packed[row, 0], packed[row, 1] = UNKNOWN, UNKNOWN
            packed[row, 2], packed[row, 3] = CERTAIN, 0
            continue
        if moving[row]:
            score_clusters(seen, amounts, n_seen, table, log_prior, row, scores)
            _pack(scores, shares, terms, all_terms, tiles, packed, row)
        first, second = uint64(packed[row, 0]), uint64(packed[row, 1])
        if first == UNKNOWN:
            continue
        a, b = packed[row, 2] / CERTAIN, packed[row, 3] / CERTAIN
        rest = (CERTAIN - packed[row, 2] - packed[row, 3]) / CERTAIN
        _add(sums, first, a, seen, amounts, n_seen)
        _add(sums, second, b, seen, amounts, n_seen)
        _add(sums, uint64(rest_row), rest, seen, amounts, n_seen)

        outside, outside_terms = 1.0 - shares[first], all_terms - terms[first]
        if second == first:
            a += b
        else:
            outside, outside_terms = outside - shares[second], outside_terms - terms[second]
            entropy -= _x_log_x(b + rest * shares[second])
        entropy -= _x_log_x(a + rest * shares[first])
        entropy -= outside * _x_log_x(rest) + rest * outside_terms
    return entropy


@inlined
def _count(
    cells: tuple[ndarray, ndarray, ndarray],
    others: ndarray,
    row: int,
    n_kinds: int,
    counts: ndarray,
    seen: ndarray,
    amounts: ndarray,
) -> np.uint64:
    """List the slots in which a row has events, in rising order, and return how many they are."""
    indptr, indices, weights = cells
    n_slots, last = uint64(len(counts) // n_kinds), uint64(len(indices) - 1)
    unknown = n_slots - uint64(1)
    for kind in range(n_kinds):
        start, at, rest = uint64(kind) * n_slots, row * n_kinds + kind, 0.0
        for cell in range(uint64(indptr[at]), uint64(indptr[at + 1])):
            v.prefetch(others, 4 * np.int64(indices[min(cell + uint64(_AHEAD), last)]), ONE_LINE)
            other, weight = uint64(indices[cell]), np.float64(weights[cell])
            a, b = others[other, 2], others[other, 3]
            counts[start + min(uint64(others[other, 0]), unknown)] += weight * a
            counts[start + min(uint64(others[other, 1]), unknown)] += weight * b
            rest += weight * (CERTAIN - a - b)
        counts[start + unknown - uint64(1)] = rest
    n_seen = uint64(0)
    for slot in range(len(counts)):
        count, counts[slot] = counts[slot], 0
        seen[n_seen], amounts[n_seen] = slot, count * (1 / CERTAIN)
        n_seen += uint64(count > 0)
    return n_seen


@inlined
def _take_best(scores: ndarray, tiles: ndarray) -> tuple[np.uint64, float32]:
    """Return the cluster with the highest score and that score, which is then removed."""
    best, best_tiles = v.splat(-3e38, TILE_LANES), v.splat(0, TILE_LANES)
    for tile in range(uint64(0), uint64(len(scores)), uint64(TILE)):
        score = v.load(scores, tile, TILE_LANES)
        best_tiles = v.where_greater(score, best, v.splat(tile, TILE_LANES), best_tiles)
        best = v.maximum(score, best)
    v.store(tiles, 0, best_tiles)
    highest = v.largest(best)
    lane = v.first_lane(v.lanes_reaching(best, highest))
    cluster = uint64(tiles[lane]) + lane
    scores[cluster] = _NEVER
    return cluster, highest


@inlined
def _pack(
    scores: ndarray,
    shares: ndarray,
    terms: ndarray,
    all_terms: float,
    tiles: ndarray,
    packed: ndarray,
    row: int,
) -> None:
    """Keep the two best clusters. All others count as one, in the background's proportions."""
    first, best = _take_best(scores, tiles)
    second, next_best = _take_best(scores, tiles)
    scores[first], scores[second] = best, best
    shift, mean = v.splat(-best, TILE_LANES), v.splat(0, TILE_LANES)
    for tile in range(0, len(scores), TILE):
        below = v.add(v.load(scores, tile, TILE_LANES), shift)
        mean = v.multiply_add(v.load(shares, tile, TILE_LANES), below, mean)
    odds, rest = np.exp(np.float64(next_best - best)), 0.0
    outside = 1.0 - shares[first] - shares[second]
    if outside > 1e-4:
        rest = np.exp((v.total(mean) - all_terms + terms[first] + terms[second]) / outside)
    # The background has parts in the two clusters as well, which their own shares leave out.
    a, b = max(1 - rest * shares[first], 0.0), max(odds - rest * shares[second], 0.0)
    scale = CERTAIN / (a + b + rest)
    in_second, in_rest = int(b * scale + 0.5), int(rest * scale + 0.5)
    in_second = min(in_second, CERTAIN - in_rest)
    packed[row, 0], packed[row, 1] = first, second if in_second else first
    packed[row, 2], packed[row, 3] = CERTAIN - in_second - in_rest, in_second


@inlined
def _add(
    sums: ndarray, row: np.uint64, share: float, seen: ndarray, amounts: ndarray, count: np.uint64
) -> None:
    if share > 0:
        for at in range(count):
            sums[row, seen[at]] += share * amounts[at]
        sums[row, uint64(sums.shape[1] - 1)] += share


@inlined
def _x_log_x(x: float) -> float:
    return x * np.log(x) if 0 < x < 1 else 0.0
