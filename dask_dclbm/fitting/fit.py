"""Fit a matrix from beginning to end."""

import time
from collections import defaultdict
from dataclasses import fields
from functools import partial

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix, token_of
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.diagnostics import warnings_of
from dask_dclbm.fitting.em import Problem, given_labels
from dask_dclbm.fitting.memory import plan_fit
from dask_dclbm.fitting.outcome import Fit, apply_labeller, label_as_given, label_by_model
from dask_dclbm.fitting.prepare import Prepared, prepare
from dask_dclbm.fitting.search.checkpoint import Checkpoint
from dask_dclbm.fitting.search.goal import largest_shape
from dask_dclbm.fitting.search.loop import Search, Start
from dask_dclbm.fitting.search.state import Stage, State
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.model.assignment import RowAssigner
from dask_dclbm.model.parameters import Model
from dask_dclbm.progress import Note
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.pools import one_thread
from dask_dclbm.version import __version__

__all__ = ["fit_from_labels", "fit_matrix", "paper_labels", "plan_fit"]


def fit_matrix(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    *,
    start: Start = None,
    checkpoint: str | None = None,
) -> Fit:
    """Fit the model, from a start of its own, from labels, or from a model with these columns.

    With a `checkpoint` folder, an unfinished fit of the same data and settings is taken up.
    """
    began = time.perf_counter()
    with one_thread():
        prepared, search = _set_up(matrix, settings, runtime, start)
        timings = defaultdict(float, count=time.perf_counter() - began)
        saved = Checkpoint(checkpoint, _key(matrix, search)) if checkpoint else None
        state = _run(search, saved, timings)
    model = state.best.model
    # Labels that were given keep their numbers, as in Algorithm 1.
    if start is None or settings.search != "none":
        model = model.in_order()
    warnings = warnings_of(model, settings, state.best.converged)
    for warning in warnings:
        runtime.progress(Note(warning, warning=True))
    return Fit(
        model,
        settings,
        prepared.matrix,
        prepared.totals,
        partial(label_by_model, RowAssigner.of(model)),
        tuple(gain + model.null_bound for gain in state.best.gains),
        bool(state.best.converged),
        prepared.n_passes + state.n_passes,
        state.sizes if settings.chooses_sizes else (),
        prepared.warnings + warnings,
        dict(timings),
    )


def fit_from_labels(
    matrix: ChunkedMatrix,
    row_labels: np.ndarray,
    column_labels: np.ndarray,
    settings: FitSettings,
    runtime: Runtime,
) -> Fit:
    """Describe labels that another method found, by the M step alone."""
    prepared = prepare(matrix, settings, runtime)
    problem = Problem(prepared.matrix, prepared.column_degrees, settings.degree_corrected, runtime)
    shape = largest_shape(settings, prepared.totals)
    model = problem.from_labels(partial(given_labels, row_labels), column_labels, shape)
    return Fit(
        model,
        settings,
        prepared.matrix,
        prepared.totals,
        partial(label_as_given, row_labels, model.pi),
        (model.gain + model.null_bound,),
        True,
        prepared.n_passes + 1,
        (),
        prepared.warnings,
        {},
    )


def paper_labels(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row (m,) and column (n,) labels of the paper's spectral start; −1 if no events."""
    with one_thread():
        prepared, search = _set_up(matrix, settings, runtime, None)
        rows, columns = search.first_labels()
        parts = runtime.map_chunks("labels", apply_labeller, prepared.matrix, rows)
    return np.concatenate(parts), columns


def _set_up(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, start: Start
) -> tuple[Prepared, Search]:
    plan = plan_fit(matrix, settings, runtime)
    runtime.reserve(plan.task)
    prepared = prepare(matrix, settings, runtime)
    totals = prepared.totals
    for warning in prepared.warnings:
        runtime.progress(Note(warning, warning=True))
    if settings.min_row_degree or settings.min_column_degree:
        left_out = f"{totals.n_rows_left_out:,} row(s) and {totals.n_columns_left_out:,} column(s)"
        runtime.progress(Note(f"Left out {left_out} under the least degree; they get cluster -1."))
    if isinstance(start, Model):
        _check_warm_start(start, prepared, settings)
    problem = Problem(prepared.matrix, prepared.column_degrees, settings.degree_corrected, runtime)
    return prepared, Search(problem, totals, settings, plan.sample_cells, start)


def _check_warm_start(start: Model, prepared: Prepared, settings: FitSettings) -> None:
    if not np.any((start.column_degrees > 0) & (prepared.column_degrees > 0)):
        raise InputError(
            "The warm start has no column in common with this input. Fit without a warm start."
        )
    if start.degree_corrected != settings.degree_corrected:
        raise InputError(
            "The warm start and this fit differ in degree correction. Use the same "
            "--no-degree-correction setting, or fit without a warm start."
        )
    if settings.search == "none" and start.shape != settings.sizes:
        raise InputError(
            f"The warm start has {start.shape[0]} × {start.shape[1]} clusters, which --search "
            "none cannot change. Give those as -k and -l, or use --search quick."
        )


def _key(matrix: ChunkedMatrix, search: Search) -> str:
    start = search.start
    if isinstance(start, Model):
        given = [getattr(start, field.name) for field in fields(Model)]
    else:
        given = list(start or ())
    return token_of(__version__, matrix.token, search.settings, search.sampling, *given)


def _run(search: Search, saved: Checkpoint | None, timings: dict[str, float]) -> State:
    state = saved.load() if saved else None
    if state is not None:
        search.runtime.progress(Note("Resuming from the checkpoint of an unfinished fit."))
    while state is None or state.stage != Stage.DONE:
        began, stage = time.perf_counter(), Stage.START if state is None else state.stage
        state = search.begin() if state is None else search.advance(state)
        if saved:
            saved.offer(state)
        timings[stage.name.lower()] += time.perf_counter() - began
    return state
