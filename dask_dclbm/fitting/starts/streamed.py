"""The paper's start for a matrix that is larger than its sample.

The sample's singular vectors are refined by power iterations over all chunks, each one pass
that keeps nothing of row size. The rows' embedding is a lazy array, for dask-ml's k-means.
"""

from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np

from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.fitting.problems.base import Problem, RowLabels
from dask_dclbm.fitting.samples.rows import Sample
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.fitting.starts.subspace import leading_eigenvectors
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.kernels.padding import padded, padded_width
from dask_dclbm.model.steps.column_sums import FULL_SHARE, transposed_product
from dask_dclbm.model.steps.dense import product
from dask_dclbm.runtime.lazy import lazy_rows

_POWER_ITERATIONS = 6
_LLOYD_ITERATIONS = 3


@dataclass(frozen=True)
class _Gram:
    """MᵀM for M = diag(A `affinity`)^(−1/2) A diag(`scale`), whose norm is 1."""

    affinity: np.ndarray | None
    scale: np.ndarray


def streamed_start(
    problem: Problem, sample: Any, shape: tuple[int, int], seed: int
) -> tuple[RowLabels, np.ndarray]:
    """Return a way to label each chunk's rows, and the columns' labels (n,)."""
    runtime, degrees = problem.runtime, problem.column_degrees
    sides = [(side, shape[side], seed) for side in (0, 1)]
    guesses = runtime.map("spectral start", _guess, sides, sample)

    affinity = runtime.fold("spectral start", _add_affinity, add, problem.matrix).value
    gram = _Gram(None, spectral.inverse_root(affinity))
    vectors, _ = _eigenvectors(problem, gram, guesses.pop(), shape[1])
    columns = spectral.cluster(vectors, degrees > 0, shape[1], seed)

    # The left singular vectors are A V / σ, up to a factor in each row, which normalising removes.
    root = float(np.sqrt(degrees.sum()))
    gram = _Gram(degrees / root**2, np.full(len(degrees), 1 / root))
    vectors, values = _eigenvectors(problem, gram, guesses.pop(), shape[0])
    table = padded(vectors * spectral.inverse_root(values))
    (centres,) = runtime.map("k-means", _first_centres, [(table, shape[0], seed)], sample)
    problem.n_passes += 1
    return partial(_row_labels, table, _settled(problem, table, centres)), columns


def _guess(task: tuple[int, int, int], sample: Sample) -> np.ndarray:
    side, n_clusters, seed = task
    rank = padded_width(n_clusters + spectral.SPARE_VECTORS)
    scaled = spectral.paper_scaled(sample.by_column if side else sample.by_row)
    left, right = spectral.singular_vectors(scaled, rank, seed)
    return left if side else right


def _add_affinity(total: ExactSum | None, loaded: LoadedChunk, _: None) -> ExactSum:
    affinity = ExactSum(loaded.chunk.to_scipy().T @ loaded.chunk.row_degrees())
    return affinity if total is None else total + affinity


def _eigenvectors(
    problem: Problem, gram: _Gram, guess: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    def apply(basis: np.ndarray) -> np.ndarray:
        shared = (padded(basis * gram.scale.astype(np.float32)[:, None]), gram)
        sums = problem.runtime.fold("spectral start", _add_image, add, problem.matrix, shared)
        problem.n_passes += 1
        return np.divide(sums[:, : basis.shape[1]], FULL_SHARE, dtype=np.float32)

    return leading_eigenvectors(apply, guess, count, _POWER_ITERATIONS)


def _add_image(
    total: np.ndarray | None, loaded: LoadedChunk, shared: tuple[np.ndarray, _Gram]
) -> np.ndarray:
    (table, gram), chunk = shared, loaded.chunk
    values = product(chunk, table)
    if gram.affinity is not None:
        values *= (spectral.inverse_root(chunk.to_scipy() @ gram.affinity) ** 2)[:, None]
    sums = transposed_product(chunk, values)
    # No entry is over 1, so they fit in integers, which give the same sum in any order.
    sums *= (gram.scale * FULL_SHARE).astype(np.float32)[:, None]
    image = np.rint(sums, out=sums).astype(np.int32)
    return image if total is None else np.add(total, image, out=total)


def _embed(chunk: Chunk, table: np.ndarray) -> np.ndarray:
    return spectral.on_sphere(product(chunk, table))


def _embed_active(chunk: Chunk, shared: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Embed the rows. One with no events sits on a centre, where it moves nothing."""
    table, centres = shared
    points = _embed(chunk, table)
    points[np.diff(chunk.indptr) == 0] = centres[0]
    return points


def _first_centres(task: tuple[np.ndarray, int, int], sample: Sample) -> np.ndarray:
    table, n_clusters, seed = task
    return spectral.find_centres(_embed(sample.chunk, table), n_clusters, seed)


def _settled(problem: Problem, table: np.ndarray, centres: np.ndarray) -> np.ndarray:
    from dask_ml.cluster import KMeans  # Slow to import.

    points = lazy_rows(_embed_active, problem.matrix, (table, centres), table[:0])
    with problem.runtime.scheduling():
        means = KMeans(len(centres), init=centres, max_iter=_LLOYD_ITERATIONS).fit(points)
    problem.n_passes += means.n_iter_ + 2  # It also checks the points, and sums their distances.
    return means.cluster_centers_


def _row_labels(table: np.ndarray, centres: np.ndarray, loaded: LoadedChunk) -> np.ndarray:
    labels = spectral.nearest(_embed(loaded.chunk, table), centres)
    return np.where(np.diff(loaded.chunk.indptr) > 0, labels, -1)
