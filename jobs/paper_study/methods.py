"""The methods that the study compares, each timed by the CPU clock on one thread."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_dclbm.baselines.methods import spectral_labels
from dask_dclbm.baselines.profile_likelihood import maximise_profile
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.runtime.pools import one_thread

METHODS = {
    "spectral": "Spectral",
    "profile": "Profile likelihood",
    "algorithm1": "DC-LBM, Algorithm 1",
    "search": "DC-LBM, default search",
}
DCLBM_METHODS = ("algorithm1", "search")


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


def solve(methods, task):
    """Yield each method with its answer, and the CPU seconds that it took."""
    if "spectral" in methods or "algorithm1" in methods:
        start, start_seconds = _timed(_spectral, task)
    for method in methods:
        if method == "spectral":
            yield method, Answer(*start), start_seconds
        elif method == "algorithm1":
            # Spectral clustering is its first step, so it is run once and counted for both.
            answer, seconds = _timed(_dclbm, task, "none", start)
            yield method, answer, start_seconds + seconds
        elif method == "search":
            yield method, *_timed(_dclbm, task, FitSettings.search, None)
        else:
            yield method, *_timed(_profile, task)


def _timed(function, *arguments):
    with one_thread():
        started = time.process_time()
        return function(*arguments), time.process_time() - started


def _spectral(task):
    settings = FitSettings(*task.n_clusters, search="none", seed=task.seed)
    return spectral_labels(from_scipy(task.matrix), settings, SerialRuntime())


def _profile(task):
    found = maximise_profile(task.matrix, task.n_clusters, task.family, task.n_starts, task.seed)
    return Answer(found.row_labels, found.column_labels, found.log_likelihood)


def _dclbm(task, search, start):
    settings, runtime = (
        FitSettings(*task.n_clusters, search=search, seed=task.seed),
        SerialRuntime(),
    )
    fit = fit_matrix(from_scipy(task.matrix), settings, runtime, start=start)
    rows = runtime.map_chunks("label", lambda chunk, _: fit.labeller(chunk), fit.matrix)
    return Answer(
        np.concatenate([part.labels for part in rows]),
        fit.model.column_labels,
        fit.gain,
        np.concatenate([part.posterior for part in rows]),
        fit.model.column_posterior,
        fit.model.mu,
    )
