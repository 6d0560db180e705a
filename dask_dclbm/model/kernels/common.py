"""What the kernels share."""

from numpy import ndarray, uint64

from dask_dclbm.compiling import inlined
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.padding import TILE

# Rows go through each stage in blocks, so that the CPU overlaps the work of neighbouring rows
# and float32 never adds up more than a block of them.
BLOCK = 64
# The lengths of a prefetch: one cache line of float32 values, or four.
ONE_LINE, FOUR_LINES = (0,) * 16, (0,) * 64
TILE_LANES = (0,) * TILE
# Logarithms of more lanes than this would not fit in the registers of many CPUs.
LOG_LANES = (0,) * 16


@inlined
def add_cells(
    sums: ndarray, indices: ndarray, weights: ndarray, start: int, stop: int, factor: float
) -> None:
    """Add factor × weights[start:stop] to sums, at their indices.

    Reading four cells before writing any is much faster where a read waits for earlier writes.
    """
    aligned_stop = start + (stop - start) // 4 * 4
    for first in range(start, aligned_stop, 4):
        a, b, c, d = uint64(first), uint64(first + 1), uint64(first + 2), uint64(first + 3)
        places = uint64(indices[a]), uint64(indices[b]), uint64(indices[c]), uint64(indices[d])
        values = weights[a] * factor, weights[b] * factor, weights[c] * factor, weights[d] * factor
        sums[places[0]] += values[0]
        sums[places[1]] += values[1]
        sums[places[2]] += values[2]
        sums[places[3]] += values[3]
    for cell in range(uint64(aligned_stop), uint64(stop)):
        sums[uint64(indices[cell])] += weights[cell] * factor


@inlined
def count_event(
    counts: ndarray, seen: ndarray, n_seen: uint64, cluster: int, amount: float
) -> uint64:
    """Add a positive amount to a cluster's count, and list the cluster if it is new."""
    before = counts[cluster]
    counts[cluster], seen[n_seen] = before + amount, cluster
    return n_seen + uint64(before == 0)


@inlined
def score_clusters(
    seen: ndarray,
    amounts: ndarray,
    n_seen: uint64,
    table: ndarray,
    log_prior: ndarray,
    member: int,
    out: ndarray,
) -> None:
    """Set `out` to a member's log prior plus the first `n_seen` amounts times their table rows."""
    width = uint64(table.shape[1])
    start = uint64(min(member, len(log_prior) - 1)) * width
    for tile in range(uint64(0), width, uint64(TILE)):
        score = v.load(log_prior, start + tile, TILE_LANES)
        for at in range(n_seen):
            logs = v.load(table, uint64(seen[at]) * width + tile, TILE_LANES)
            score = v.multiply_add(v.splat(amounts[at], TILE_LANES), logs, score)
        v.store(out, tile, score)
