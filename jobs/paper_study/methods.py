"""The methods that the study compares, each timed by the CPU clock on one thread."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_dclbm.baselines.profile import maximise_profile
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix, paper_labels
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.runtime.pools import one_thread

METHODS = {
    "spectral": "Spectral",
    "profile": "Profile likelihood",
    "algorithm1": "DC-LBM, Algorithm 1",
    "search": "DC-LBM, default search",
}
SEARCHES = {"algorithm1": "none", "search": "quick"}


@dataclass(frozen=True)
class Task:
    """What to cluster. `family` and `n_starts` are for profile likelihood."""

    matrix: sp.csr_matrix
    n_clusters: tuple[int, int]
    family: str
    n_starts: int
    seed: int


@dataclass(frozen=True)
class Answer:
    """What a method found. Only DC-LBM has posteriors and μ; spectral has no objective."""

    row_labels: np.ndarray
    column_labels: np.ndarray
    objective: float = 0.0
    row_posterior: np.ndarray | None = None
    column_posterior: np.ndarray | None = None
    mu: np.ndarray | None = None


def solve(method, task):
    """Return a method's answer, and the CPU seconds that it took."""
    with one_thread():
        started = time.process_time()
        answer = _answer(method, task)
        return answer, time.process_time() - started


def _answer(method, task):
    if method == "profile":
        found = maximise_profile(
            task.matrix, task.n_clusters, task.family, task.n_starts, task.seed
        )
        return Answer(found.row_labels, found.column_labels, found.log_likelihood)
    matrix, runtime = from_scipy(task.matrix), SerialRuntime()
    settings = FitSettings(*task.n_clusters, search=SEARCHES.get(method, "none"), seed=task.seed)
    if method == "spectral":
        return Answer(*paper_labels(matrix, settings, runtime))
    fit = fit_matrix(matrix, settings, runtime)
    rows = runtime.map_chunks("label", lambda chunk, _: fit.labeller(chunk), fit.matrix)
    return Answer(
        np.concatenate([part.labels for part in rows]),
        fit.model.column_labels,
        fit.gain,
        np.concatenate([part.posterior for part in rows]),
        fit.model.column_posterior,
        fit.model.mu,
    )
