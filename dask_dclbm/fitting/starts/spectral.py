"""Spectral starts: Dask's randomized SVD over a sample's row chunks, then k-means.

AAᵀ is never formed, and no block of A is ever dense.
"""

import uuid
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.local import get_sync

from dask_dclbm.fitting.samples.rows import Sample
from dask_dclbm.fitting.starts.subspace import leading_eigenvectors
from dask_dclbm.runtime.pools import one_thread

Labels = tuple[np.ndarray, np.ndarray]

_ROWS_PER_BLOCK = 50_000
# K-means finds its centres on this many points, or on this many for each cluster.
_POINTS, _POINTS_PER_CLUSTER = 5_000, 100
# Vectors beyond those that are wanted make power iterations converge sooner.
SPARE_VECTORS = 10
_POWER_ITERATIONS = 2
# The start of the search has fewer of them, and this many steps of k-means.
_ROUGH_SPARE_VECTORS, _ROUGH_STEPS = 4, 8
# Further iterations end once the wanted vectors are within about this angle of the exact ones.
_ANGLE, _MOST_ITERATIONS = 2e-3, 12


def singular_vectors(
    matrix: sp.csr_matrix, rank: int, seed: int, spare: int = SPARE_VECTORS
) -> tuple[np.ndarray, np.ndarray]:
    """Return roughly the top left (m, rank) and right (n, rank) singular vectors, or all."""
    shape = matrix.shape
    matrix, rows, columns = _occupied(matrix)
    # A QR after each power iteration is most of the time, and is needed only where the weakest
    # direction would drown in the rounding of the strongest.
    left, values, right = _compressed_svd(matrix, rank, spare, "power", seed)
    if (values[-1] / values[0]) ** (2 * _POWER_ITERATIONS + 1) < 100 * np.finfo(matrix.dtype).eps:
        left, _, right = _compressed_svd(matrix, rank, spare, "QR", seed)
    return _spread(left, rows, shape[0]), _spread(right.T, columns, shape[1])


def converged_left_vectors(matrix: sp.csr_matrix, rank: int, seed: int) -> np.ndarray:
    """Return the top left singular vectors (m, rank), iterated until the seed hardly matters."""
    n_rows = matrix.shape[0]
    matrix, rows, _ = _occupied(matrix)
    guess = _compressed_svd(matrix, rank + SPARE_VECTORS, 0, "power", seed)[0]
    vectors, _ = leading_eigenvectors(
        lambda basis: matrix @ (matrix.T @ basis), guess, rank, _MOST_ITERATIONS, _ANGLE
    )
    return _spread(vectors, rows, n_rows)


def _occupied(matrix: sp.csr_matrix) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray]:
    """Return the rows and columns that have cells, and where they were.

    The SVD takes hundreds of bytes for each, and a sample of a wide matrix leaves most empty.
    """
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    rows, columns = np.flatnonzero(np.diff(matrix.indptr)), np.flatnonzero(used)
    indices = (
        matrix.indices if used.all() else (np.cumsum(used, dtype=np.int32) - 1)[matrix.indices]
    )
    indptr = np.append(matrix.indptr[rows], matrix.indptr[-1:])
    return sp.csr_matrix((matrix.data, indices, indptr), (len(rows), len(columns))), rows, columns


def _spread(vectors: np.ndarray, positions: np.ndarray, length: int) -> np.ndarray:
    spread = np.zeros((length, vectors.shape[1]), np.float32)
    spread[positions] = vectors
    return spread


def _compressed_svd(
    matrix: sp.csr_matrix, rank: int, spare: int, iterator: str, seed: int
) -> list[np.ndarray]:
    import dask.array as da

    # Dask's QR wants every block to be at least as tall as it is wide.
    count = max(matrix.shape[0] // max(_ROWS_PER_BLOCK, 4 * rank), 1)
    cuts = np.linspace(0, matrix.shape[0], count + 1).astype(int).tolist()
    name = f"spectral-rows-{uuid.uuid4().hex}"
    blocks = {
        (name, at, 0): matrix[a:b] if count > 1 else matrix
        for at, (a, b) in enumerate(pairwise(cuts))
    }
    chunks = (tuple(np.diff(cuts).tolist()), (matrix.shape[1],))
    # Blocks must be `csr_matrix`: Dask cannot multiply `csr_array`s.
    array = da.Array(blocks, name, chunks, meta=sp.csr_matrix((0, 0), dtype=matrix.dtype))
    factors = da.linalg.svd_compressed(
        array, rank, iterator, _POWER_ITERATIONS, spare, seed=seed, coerce_signs=False
    )
    # This runs within a task. `dask.compute` would also import `distributed`, which is slow.
    graph = {key: task for factor in factors for key, task in factor.dask.items()}
    computed = get_sync(graph, [factor.__dask_keys__() for factor in factors])
    return [np.block(_as_lists(blocks)) for blocks in computed]


def _as_lists(blocks: Any) -> Any:
    return list(map(_as_lists, blocks)) if isinstance(blocks, tuple) else blocks


def on_sphere(points: np.ndarray) -> np.ndarray:
    """Scale each point to unit length."""
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)


def find_centres(points: np.ndarray, n_clusters: int, seed: int) -> np.ndarray:
    """Return up to `n_clusters` centres, from the best of ten runs of k-means."""
    from sklearn.cluster import KMeans

    points = _enough_of(points, n_clusters, seed)
    # Fewer distinct points than clusters leave some empty, which the fit reports itself.
    n_distinct = len(np.unique(points.round(3) @ np.sqrt(np.arange(points.shape[1]) + np.pi)))
    means = KMeans(min(n_clusters, n_distinct), n_init=10, random_state=seed % 2**32)
    with one_thread():
        return means.fit(points).cluster_centers_


def rough_centres(points: np.ndarray, n_clusters: int, seed: int) -> np.ndarray:
    """Return up to `n_clusters` centres for points of unit length, by a few steps of k-means.

    The search corrects them, and importing scikit-learn would take longer than a small fit.
    """
    points, random = _enough_of(points, n_clusters, seed), np.random.default_rng(seed)
    chosen: list[int] = []
    distances = np.full(len(points), 2.0)
    while len(chosen) < n_clusters and distances.max() > 1e-5:
        # This is k-means++, with the best of a few candidates for each centre.
        candidates = random.choice(len(points), 4, p=distances / distances.sum())
        after = (1 - points[candidates] @ points.T).clip(0, distances)
        best = after.sum(1).argmin()
        chosen.append(candidates[best])
        distances = after[best]
    centres = points[chosen]
    for _ in range(_ROUGH_STEPS):
        members = np.eye(len(centres), dtype=np.float32)[nearest(points, centres)]
        sizes = members.sum(0)
        centres = (members.T @ points)[sizes > 0] / sizes[sizes > 0, None]
    return centres


def _enough_of(points: np.ndarray, n_clusters: int, seed: int) -> np.ndarray:
    enough = max(_POINTS, _POINTS_PER_CLUSTER * n_clusters)
    if len(points) <= enough:
        return points
    return points[np.random.default_rng(seed).choice(len(points), enough, replace=False)]


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the number of the centre that is nearest to each point."""
    return np.argmax(points @ centres.T - (centres**2).sum(1) / 2, axis=1).astype(np.int32)


def cluster(
    vectors: np.ndarray,
    active: np.ndarray,
    n_clusters: int,
    seed: int,
    k_means: Callable[[np.ndarray, int, int], np.ndarray] = find_centres,
) -> np.ndarray:
    """Label the active points by k-means on the unit sphere, and the others −1."""
    points = on_sphere(vectors)
    return np.where(active, nearest(points, k_means(points[active], n_clusters, seed)), -1)


def inverse_root(values: np.ndarray) -> np.ndarray:
    """Return values^(−1/2), with 0 for 0."""
    return np.where(values > 0, values, np.inf) ** -0.5


def paper_scaled(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Return diag(AAᵀ1)^(−1/2) A, whose left singular vectors are Ng, Jordan and Weiss's."""
    column_degrees = np.bincount(matrix.indices, matrix.data, matrix.shape[1])
    return _scaled(matrix, inverse_root(matrix @ column_degrees), None)


def paper_side(matrix: sp.csr_matrix, n_clusters: int, seed: int) -> np.ndarray:
    """Label the rows as the paper's spectral clustering of AAᵀ does."""
    active = np.diff(matrix.indptr) > 0
    if n_clusters == 1:
        return np.where(active, 0, -1)
    vectors = converged_left_vectors(paper_scaled(matrix), n_clusters, seed)
    return cluster(vectors, active, n_clusters, seed)


def regularised_start(sample: Sample, shape: tuple[int, int], seed: int) -> Labels:
    """Label both sides from one SVD of diag(d + mean d)^(−1/2) A diag(e + mean e)^(−1/2)."""
    rows, columns = sample.chunk.row_degrees(), sample.column_degrees
    scales = (inverse_root(side + side[side > 0].mean()) for side in (rows, columns))
    # This start needs only to be near, so float32 and rough vectors do.
    scaled = _scaled(sample.by_row, *scales).astype(np.float32)
    left, right = singular_vectors(scaled, max(*shape, 2), seed, _ROUGH_SPARE_VECTORS)
    return (
        cluster(left, rows > 0, shape[0], seed, rough_centres),
        cluster(right, columns > 0, shape[1], seed, rough_centres),
    )


def _scaled(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray | None) -> sp.csr_matrix:
    weights = matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        weights *= columns[matrix.indices]
    return sp.csr_matrix((weights, matrix.indices, matrix.indptr), matrix.shape)
