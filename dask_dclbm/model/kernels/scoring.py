"""From events to posteriors: A times a table, and the softmax."""

import numpy as np
from numpy import ndarray, uint64

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.compiling.intrinsics import AHEAD
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import BLOCK
from dask_dclbm.model.kernels.padding import Lanes


@lean_kernel
def gather(
    indptr: ndarray,
    indices: ndarray,
    weights: ndarray,
    table: ndarray,
    log_prior: ndarray,
    scores: ndarray,
    degrees: ndarray,
    lanes: Lanes,
) -> None:
    """Set scores = A table + log_prior, and degrees = A 1."""
    width, last = uint64(table.shape[1]), uint64(len(indices) - 1)
    prior_step = width if len(log_prior) > 1 else uint64(0)
    for row in range(len(indptr) - 1):
        for tile in range(uint64(0), width, uint64(len(lanes))):
            score, degree = v.splat(0, lanes), np.float32(0)
            for cell in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                soon = uint64(indices[min(cell + uint64(AHEAD), last)])
                v.prefetch(table, soon * width + tile, lanes)
                entry = v.load(table, uint64(indices[cell]) * width + tile, lanes)
                score = v.multiply_add(v.splat(weights[cell], lanes), entry, score)
                degree += weights[cell]
            prior = v.load(log_prior, uint64(row) * prior_step + tile, lanes)
            v.store(scores, uint64(row) * width + tile, v.add(score, prior))
            degrees[row] = degree


@lean_kernel
def softmax(scores: ndarray, degrees: ndarray, totals: ndarray, lanes: Lanes) -> float:
    """Turn scores into posteriors in place, and return their entropy.

    Adds the clusters' sizes to `totals[0]` and their events to `totals[1]`. A row of degree 0
    becomes all zeros, and is in none of the sums.
    """
    width, step = scores.shape[1], len(lanes)
    partial = v.scratch(2 * width)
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
                totals[kind, cluster] += partial[kind * width + cluster]
                partial[kind * width + cluster] = 0
    return entropy


def look_up(values: ndarray, indices: ndarray) -> ndarray:
    """Return values[indices] as int32. NumPy would first widen the indices."""
    found = np.empty(len(indices), np.int32)
    _look_up(values, indices, found)
    return found


@lean_kernel
def _look_up(values: ndarray, indices: ndarray, found: ndarray) -> None:
    for at in range(len(indices)):
        found[at] = values[uint64(indices[at])]


def certain_clusters(posterior: ndarray) -> ndarray:
    """Return the cluster whose posterior is 1 for each row, or −1."""
    clusters = np.empty(len(posterior), np.int32)
    _find_certain(posterior, clusters)
    return clusters


@lean_kernel
def _find_certain(posterior: ndarray, clusters: ndarray) -> None:
    for row in range(len(posterior)):
        found = 0
        for cluster in range(posterior.shape[1]):
            found += (cluster + 1) * (posterior[row, cluster] == 1)
        clusters[row] = found - 1
