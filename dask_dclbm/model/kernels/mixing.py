"""The loop that divides each row among the row clusters."""

from numpy import float32, ndarray, uint64

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import TILE_LANES, score_clusters
from dask_dclbm.model.kernels.padding import TILE


@lean_kernel
def mix_rows(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    column_labels: ndarray,
    table: ndarray,
    log_prior: ndarray,
    profiles: ndarray,
    usual_shares: ndarray,
    smoothing: float32,
    n_iterations: int,
    seen: ndarray,
    shares: ndarray,
) -> None:
    """Iterate s ∝ s ⊙ P (c / Pᵀs) + αq for each row of `shares` (rows, width).

    c is the row's events by `column_labels`, where L means no label. Its posterior q comes from
    `table` (L, width) and `log_prior`. `profiles` (L, width) is Pᵀ; `seen` (L,) is workspace.
    """
    n_others, width = len(table), uint64(table.shape[1])
    counts, amounts = v.scratch(n_others + 1), v.scratch(n_others)
    posterior, now, pull = v.scratch(width), v.scratch(width), v.scratch(width)
    zero, least = v.splat(0, TILE_LANES), v.splat(1e-12, TILE_LANES)
    for row in range(len(shares)):
        for cell in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            counts[column_labels[uint64(indices[cell])]] += weights[cell]
        n_seen, degree = 0, float32(0)
        for other in range(n_others):
            if counts[other] > 0:
                seen[n_seen], amounts[n_seen] = other, counts[other]
                n_seen, degree, counts[other] = n_seen + 1, degree + counts[other], 0

        score_clusters(seen, amounts, uint64(n_seen), table, log_prior, row, posterior)
        best = v.splat(-3e38, TILE_LANES)
        for tile in range(uint64(0), width, uint64(TILE)):
            best = v.maximum(best, v.load(posterior, tile, TILE_LANES))
        shift, sums = v.splat(-v.largest(best), TILE_LANES), zero
        for tile in range(uint64(0), width, uint64(TILE)):
            odds = v.exp(v.add(v.load(posterior, tile, TILE_LANES), shift))
            v.store(posterior, tile, odds)
            sums = v.add(sums, odds)
        scale = float32(1) / v.total(sums)
        for cluster in range(width):
            now[cluster] = (posterior[cluster] * scale + usual_shares[cluster]) * float32(0.5)

        by_event = float32(1) / (degree + smoothing)
        prior = v.splat(smoothing * by_event * scale, TILE_LANES)
        for _ in range(n_iterations):
            for at in range(n_seen):
                start, sums = uint64(seen[at]) * width, zero
                for tile in range(uint64(0), width, uint64(TILE)):
                    profile = v.load(profiles, start + tile, TILE_LANES)
                    sums = v.multiply_add(profile, v.load(now, tile, TILE_LANES), sums)
                ratio = amounts[at] * by_event / v.total(sums)
                for tile in range(uint64(0), width, uint64(TILE)):
                    v.add_scaled(pull, tile, ratio, v.load(profiles, start + tile, TILE_LANES))
            for tile in range(uint64(0), width, uint64(TILE)):
                # The least share keeps clear of subnormal numbers, which are slow.
                added = v.multiply_add(prior, v.load(posterior, tile, TILE_LANES), least)
                before, factor = v.load(now, tile, TILE_LANES), v.load(pull, tile, TILE_LANES)
                v.store(now, tile, v.multiply_add(before, factor, added))
                v.store(pull, tile, zero)
        for cluster in range(width):
            shares[row, cluster] = now[cluster]
