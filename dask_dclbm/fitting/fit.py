"""Fit a matrix from beginning to end."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.diagnostics import Findings
from dask_dclbm.fitting.em import Problem, given_labels
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.memory import has_room, plan_whole
from dask_dclbm.fitting.outcome import Fit, apply_labeller, label_as_given, label_by_model
from dask_dclbm.fitting.planning import Plan, plan_fit, shard_folder
from dask_dclbm.fitting.prepare import Prepared, prepare
from dask_dclbm.fitting.search.courses import Planner, Start
from dask_dclbm.fitting.search.loop import Context
from dask_dclbm.fitting.search.warmth import Warmth
from dask_dclbm.fitting.sharded.course import ShardedPlanner
from dask_dclbm.fitting.sharded.packed_em import ShardedProblem
from dask_dclbm.fitting.sharded.plan import ShardedPlan
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.weights.choosing import prepare_weighted
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps.assignment import row_assigner
from dask_dclbm.model.weighting import AS_GIVEN, Weighting
from dask_dclbm.options.settings import DEFAULT_CAP, FitSettings
from dask_dclbm.progress import Note
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.pools import one_thread

__all__ = ["fit_from_labels", "fit_matrix", "paper_labels", "plan_fit"]


def fit_matrix(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    *,
    start: Start = None,
    weighting: Weighting = AS_GIVEN,
    checkpoint: str | None = None,
    scratch: Sequence[str] = (),
    unchecked: float | None = None,
    tied_next: bool = False,
) -> Fit:
    """Fit the model, from a start of its own, from labels, or from a model with these columns.

    The transform "auto" keeps the `weighting` of such a model, and otherwise chooses one.
    With a `checkpoint` folder, an unfinished fit of the same data and settings is taken up.
    Without one, a sharded fit tries the folders `scratch` for its files, then the temporary one.
    Given an earlier `Fit.unchecked`, a start from its model does only what the change needs.
    With `tied_next`, a tied fit follows: the plan makes room for it, and it tells the findings.
    """
    began = time.perf_counter()
    earlier = start.shape if isinstance(start, Model) else ()
    least_cap = max([DEFAULT_CAP, *earlier])
    with one_thread(), ExitStack() as stack:
        plan, folder = plan_fit(matrix, settings, runtime, least_cap, tied_next), ""
        if isinstance(plan, ShardedPlan):
            try:
                folder = stack.enter_context(shard_folder(checkpoint, scratch, runtime))
            except InputError:
                if not has_room(matrix, settings, runtime, least_cap=least_cap):
                    raise
                plan = plan_whole(matrix, settings, runtime, least_cap)
        prepared = _prepare(matrix, settings, runtime, plan, start, weighting if earlier else None)
        rule = SizeRule.of(settings, prepared.totals, max(plan.auto_cap, least_cap))
        # Algorithm 1, and a tolerance that the user has tightened, are followed to the end.
        is_strict = settings.search == "none" or settings.tol < FitSettings.tol
        warmth = None
        if isinstance(start, Model) and unchecked is not None and not is_strict:
            warmth = Warmth.of(start, prepared.column_degrees, unchecked)
        timings = {"count": time.perf_counter() - began}
        if isinstance(plan, ShardedPlan):
            problem = ShardedProblem(prepared, settings.degree_corrected, runtime, folder)
            context = Context(problem, prepared.totals, settings, rule, prepared.dispersion)
            planner = ShardedPlanner(context, plan)
            state = planner.run(start, checkpoint, timings)
        else:
            whole = Planner.of(prepared, settings, runtime, plan, warmth)
            state = whole.run(start, checkpoint, timings)
    model = state.best.model
    # Labels that were given keep their numbers, as in Algorithm 1.
    if start is None or settings.search != "none":
        model = model.in_order()
    findings = Findings.of(model, settings, rule, state.best.converged, state.held_out)
    if not tied_next:
        findings.report(runtime.progress)
    return Fit(
        model,
        settings,
        prepared,
        labeller=partial(label_by_model, row_assigner(model)),
        lower_bounds=tuple(gain + model.null_bound for gain in state.best.gains),
        converged=bool(state.best.converged),
        n_passes=prepared.n_passes + state.n_passes,
        held_out=state.held_out,
        findings=findings,
        sizes=state.sizes if settings.chooses_sizes else (),
        timings=timings,
        unchecked=warmth.unchecked if warmth and not state.checked else 0.0,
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
    shape = SizeRule.of(settings, prepared.totals).most
    model = problem.from_labels(partial(given_labels, row_labels), column_labels, shape)
    return Fit(
        model,
        settings,
        prepared,
        labeller=partial(label_as_given, row_labels, model.pi),
        lower_bounds=(model.gain + model.null_bound,),
        converged=True,
        n_passes=prepared.n_passes + 1,
        held_out=HeldOutScore(reason="The labels come from another method, which saw all events."),
    )


def paper_labels(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row (m,) and column (n,) labels of the paper's spectral start; −1 if no events."""
    with one_thread():
        plan = plan_whole(matrix, settings, runtime)
        prepared = _prepare(matrix, settings, runtime, plan)
        rows, columns = Planner.of(prepared, settings, runtime, plan).paper_start().labels()
        parts = runtime.map_chunks("labels", apply_labeller, prepared.matrix, rows)
    return np.concatenate(parts), columns


def _prepare(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    plan: Plan,
    start: Start = None,
    weighting: Weighting | None = None,
) -> Prepared:
    runtime.reserve(plan.task)
    prepared = prepare_weighted(matrix, settings, runtime, weighting)
    totals = prepared.totals
    for warning in prepared.warnings:
        runtime.progress(Note(warning, True, "fit" if settings.transform == "auto" else "input"))
    if settings.min_row_degree or settings.min_column_degree:
        left_out = f"{totals.n_rows_left_out:,} row(s) and {totals.n_columns_left_out:,} column(s)"
        runtime.progress(Note(f"Left out {left_out} under the least degree; they get cluster -1."))
    if isinstance(start, Model):
        _check_warm_start(start, prepared, settings)
    return prepared


def _check_warm_start(start: Model, prepared: Prepared, settings: FitSettings) -> None:
    if not np.any((start.column_degrees > 0) & (prepared.column_degrees > 0)):
        raise InputError(
            "The warm start has no column in common with this input. Fit without a warm start."
        )
    if start.degree_corrected != settings.degree_corrected:
        raise InputError(
            "The warm start and this fit differ in degree correction. Give "
            "--no-degree-correction to both or to neither, or fit without a warm start."
        )
    if settings.search == "none" and start.shape != settings.sizes:
        raise InputError(
            f"The warm start has {start.shape[0]} × {start.shape[1]} clusters, which --search "
            "none cannot change. Give those as -k and -l, or use --search quick."
        )
