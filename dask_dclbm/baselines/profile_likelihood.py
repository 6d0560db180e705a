"""Flynn and Perry's biclustering: the best of many local searches on the profile likelihood."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_dclbm.baselines.kernighan_lin import KernighanLin
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Progress, Step, silent
from dask_dclbm.simulation.truth import require_whole

FAMILIES = ("poisson", "bernoulli")


@dataclass(frozen=True)
class Biclustering:
    """Labels of the rows (m,) and columns (n,), the block means (K, L), and their likelihood."""

    row_labels: np.ndarray
    column_labels: np.ndarray
    means: np.ndarray
    log_likelihood: float


def maximise_profile(
    matrix: sp.csr_matrix,
    n_clusters: tuple[int, int],
    family: str = "poisson",
    n_starts: int = 30,
    seed: int = 0,
    threads: int = 1,
    progress: Progress = silent,
) -> Biclustering:
    """Search from `n_starts` random labellings. The answer does not depend on `threads`.

    Rows and columns with no events are left out, and get the label −1. Each side must have at
    least as many others as clusters.
    """
    _check_family(matrix, family)
    require_whole("The number of starts", n_starts, 1)
    used = [np.asarray(matrix.sum(axis=axis)).ravel() > 0 for axis in (1, 0)]
    search = KernighanLin(matrix[used[0]][:, used[1]], n_clusters, family == "bernoulli")

    def climb(start: np.random.SeedSequence) -> Biclustering:
        random = np.random.default_rng(start)
        rows, columns = search.climb(
            *(
                _random_labels(random, mask.sum(), k)
                for mask, k in zip(used, n_clusters, strict=True)
            )
        )
        means = np.maximum(rows.blocks, 0) / np.maximum(np.outer(rows.sizes, columns.sizes), 1)
        labels = _with_gaps(rows.labels, used[0]), _with_gaps(columns.labels, used[1])
        return Biclustering(*labels, means, search.log_likelihood(rows, columns))

    starts = np.random.SeedSequence(seed).spawn(n_starts)
    best: list[Biclustering] = []
    with ThreadPoolExecutor(threads) as pool:
        # A round at a time, so that an interrupt waits for no more than one.
        for done in range(0, n_starts, threads):
            found = (pool.map if threads > 1 else map)(climb, starts[done : done + threads])
            best = [max([*best, *found], key=lambda one: one.log_likelihood)]
            progress(Step("random starts", min(done + threads, n_starts), n_starts))
    return best[0]


def _check_family(matrix: sp.csr_matrix, family: str) -> None:
    if family not in FAMILIES:
        raise InputError(f"The family is {family!r}. Use poisson or bernoulli.")
    if family == "bernoulli" and len(other := matrix.data[~np.isin(matrix.data, (0, 1))]):
        raise InputError(
            f"The Bernoulli likelihood needs cells of 0 or 1, but one is {other[0]:g}. "
            "Make them so (--transform binary), or use the Poisson likelihood."
        )


def _random_labels(random: np.random.Generator, size: int, n_clusters: int) -> np.ndarray:
    """Draw labels evenly, but leave no cluster empty."""
    labels = random.integers(n_clusters, size=size)
    labels[random.choice(size, n_clusters, replace=False)] = np.arange(n_clusters)
    return labels


def _with_gaps(labels: np.ndarray, used: np.ndarray) -> np.ndarray:
    spread = np.full(len(used), -1, np.int32)
    spread[used] = labels
    return spread
