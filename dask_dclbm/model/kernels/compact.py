"""The E step between posteriors that list only each member's likely clusters, in CSR form."""

import numpy as np
from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import TILE_LANES, count_event, score_clusters
from dask_dclbm.model.kernels.padding import TILE

MOST_CLUSTERS = 32
Csr = tuple[ndarray, ndarray, ndarray]


@lean_kernel
def update_rows(
    cells: Csr,
    others: Csr,
    table: ndarray,
    log_prior: ndarray,
    least_log_odds: float32,
    seen: ndarray,
    posterior: Csr,
    sums: ndarray,
) -> None:
    """Give each row its likely clusters, and add Σq, dᵀq and H(q) to `sums` (3, width).

    A cluster is likely if it has `least_log_odds` against the likeliest. That limit is raised for a
    row that would have more than `MOST_CLUSTERS`. `seen` is workspace for L + 1 numbers.
    """
    (indptr, indices, weights), (other_indptr, other_clusters, other_shares) = cells, others
    starts, clusters, shares = posterior
    counts, amounts, scores = (
        v.scratch(len(table)),
        v.scratch(len(table)),
        v.scratch(table.shape[1]),
    )
    for row in range(len(indptr) - 1):
        n_seen, degree = uint64(0), float32(0)
        for cell in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            column, weight = uint64(indices[cell]), weights[cell]
            degree += weight
            for at in range(uint64(other_indptr[column]), uint64(other_indptr[column + uint64(1)])):
                amount = weight * other_shares[at]
                n_seen = count_event(counts, seen, n_seen, other_clusters[at], amount)
        for at in range(n_seen):
            amounts[at], counts[seen[at]] = counts[seen[at]], 0
        first = stop = starts[row]
        if degree > 0:
            score_clusters(seen, amounts, n_seen, table, log_prior, row, scores)
            best, stop = _list_likely(scores, least_log_odds, clusters, first)
            total, weighted = float32(0), float32(0)
            for at in range(first, stop):
                log_odds = scores[clusters[at]] - best
                shares[at] = np.exp(log_odds)
                total, weighted = total + shares[at], weighted + shares[at] * log_odds
            sums[2, 0] += np.log(total) - weighted / total
            for at in range(first, stop):
                shares[at] /= total
                sums[0, clusters[at]] += shares[at]
                sums[1, clusters[at]] += shares[at] * degree
        starts[row + 1] = stop


@inlined
def _list_likely(
    scores: ndarray, least_log_odds: float32, clusters: ndarray, first: int
) -> tuple[float32, int]:
    """List the likely clusters from position `first`. Returns the best score and the list's end."""
    largest = v.splat(-3e38, TILE_LANES)
    for tile in range(0, len(scores), TILE):
        largest = v.maximum(largest, v.load(scores, tile, TILE_LANES))
    best, limit = v.largest(largest), first + MOST_CLUSTERS
    while True:
        stop = int(first)
        for tile in range(0, len(scores), TILE):
            lanes = v.lanes_reaching(v.load(scores, tile, TILE_LANES), best + least_log_odds)
            while lanes:
                if stop < limit:
                    clusters[stop] = tile + np.int64(v.first_lane(lanes))
                stop, lanes = stop + 1, lanes & (lanes - uint64(1))
        if stop <= limit or least_log_odds > -0.01:  # Of more equals than fit, the first are kept.
            return best, int(min(stop, limit))
        least_log_odds *= float32(0.8)
