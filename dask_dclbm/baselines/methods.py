"""The baselines on a chunked matrix, described as a fit so that they can be written as a result."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dask_dclbm.baselines.profile_likelihood import Biclustering, maximise_profile
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.fitting.fit import context_of
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.outcome import Fit, StoredLabeller, apply_labeller
from dask_dclbm.fitting.plans.plan import Plan
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.fitting.problems.base import given_labels
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.search.cold_and_warm import Search
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.weights.choosing import prepare_weighted
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.machine import CPU_COUNT
from dask_dclbm.runtime.pools import one_thread

Labels = tuple[np.ndarray, np.ndarray]


def fit_baseline(plan: Plan, runtime: Runtime, n_starts: int = 30) -> Fit:
    """Cluster by the plan's method. The fit's μ and gain are the model's, for those labels."""
    began = time.perf_counter()
    if plan.method == "spectral":
        labels = _spectral_labels(plan, runtime)
    else:
        found = profile_in_memory(plan, runtime, n_starts)
        labels = found.row_labels, found.column_labels
    fit = fit_from_labels(plan.matrix, *labels, plan.settings, runtime)
    return replace(fit, timings={plan.method: time.perf_counter() - began})


def spectral_labels(matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime) -> Labels:
    """Return the labels of the rows (m,) and columns (n,) at the start of Algorithm 1."""
    return _spectral_labels(plan_fit(matrix, settings, runtime, method="spectral"), runtime)


def profile_in_memory(plan: Plan, runtime: Runtime, n_starts: int) -> Biclustering:
    """Bring the matrix to this process, and maximise its profile likelihood."""
    chunks = runtime.map_chunks("load", _cells, prepare(plan.matrix, plan.settings, runtime).matrix)
    cells = sp.vstack([chunk.to_scipy() for chunk in chunks], format="csr", dtype=float)
    family = plan.method.removeprefix("profile-")
    seed, threads = plan.settings.seed, min(runtime.slots, CPU_COUNT)
    return maximise_profile(cells, plan.shape, family, n_starts, seed, threads, runtime.progress)


def fit_from_labels(
    matrix: ChunkedMatrix,
    row_labels: np.ndarray,
    column_labels: np.ndarray,
    settings: FitSettings,
    runtime: Runtime,
) -> Fit:
    """Describe labels that another method found, by the M step alone."""
    data = prepare(matrix, settings, runtime)
    problem = DenseProblem(data.matrix, data.column_degrees, settings.degree_corrected, runtime)
    shape = SizeRule.of(settings, data.totals.members).cap
    model = problem.from_labels(partial(given_labels, row_labels), column_labels, shape)
    return Fit(
        model,
        settings,
        data,
        labeller=StoredLabeller(PackedPosterior.of_labels(row_labels, model.pi)),
        lower_bounds=(model.gain + model.null_bound,),
        converged=True,
        n_passes=data.n_passes + 1,
        held_out=HeldOutScore(reason="The labels come from another method, which saw all events."),
    )


def _spectral_labels(plan: Plan, runtime: Runtime) -> Labels:
    with one_thread():
        runtime.reserve(plan.task)
        data = prepare_weighted(plan.matrix, replace(plan.settings, search="none"), runtime, None)
        rows, columns = Search(context_of(plan, data, runtime), plan).paper_start().labels()
        parts = runtime.map_chunks("labels", apply_labeller, data.matrix, rows)
    return np.concatenate(parts), columns


def _cells(loaded: LoadedChunk, _: None) -> Chunk:
    return loaded.chunk
