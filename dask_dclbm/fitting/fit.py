"""Fit a matrix from beginning to end."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.diagnostics import findings
from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.network.tying import Tying
from dask_dclbm.fitting.outcome import Fit, RowStepLabeller, StoredLabeller
from dask_dclbm.fitting.plans.plan import Plan
from dask_dclbm.fitting.plans.planning import plan_fit, untied_settings
from dask_dclbm.fitting.prepare import Prepared
from dask_dclbm.fitting.problems.base import Problem, given_labels
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.problems.sharded import ShardedProblem
from dask_dclbm.fitting.problems.shards import shard_folder
from dask_dclbm.fitting.search.cold_and_warm import Search
from dask_dclbm.fitting.search.on_core import CoreSearch
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.stages.change import ChangeSinceLastFit
from dask_dclbm.fitting.stages.checkpoint import Checkpoint
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.course import Course
from dask_dclbm.fitting.stages.iterating import Iterate
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.fitting.weights.choosing import prepare_weighted
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.weighting import AS_GIVEN, Weighting
from dask_dclbm.options.settings import HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.pools import one_thread

# An earlier model of the same columns; labels of the rows and of the columns; or nothing.
Start = Model | tuple[np.ndarray, np.ndarray] | None


def fit_matrix(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    *,
    start: Start = None,
    tied_nodes: np.ndarray | None = None,
    **options: Any,
) -> Fit:
    """Plan a fit and run it. See `plan_fit` for `tied_nodes`, and `run_plan` for the rest."""
    shape: tuple[int, ...] = ()
    if isinstance(start, Model):
        check_warm_start(start, settings)
        shape = start.shape
    plan = plan_fit(matrix, settings, runtime, tied_nodes=tied_nodes, start_shape=shape)
    return run_plan(plan, runtime, start=start, **options)


def run_plan(
    plan: Plan,
    runtime: Runtime,
    *,
    start: Start = None,
    weighting: Weighting = AS_GIVEN,
    unchecked: float | None = None,
    checkpoint: str | None = None,
    scratch: Sequence[str] = (),
) -> Fit:
    """Fit the model as planned.

    Parameters
    ----------
    weighting : that of a warm `start`, which the transform "auto" keeps
    unchecked : the `Fit.unchecked` of a warm start. With it, only the steps that the change in the
        data needs are taken
    checkpoint : a folder, from which an unfinished fit of the same data and settings is resumed
    scratch : without a checkpoint, folders to try for shards before the temporary folder
    """
    began, earlier = time.perf_counter(), start if isinstance(start, Model) else None
    with one_thread(), ExitStack() as stack:
        plan, folder = _with_shard_folder(plan, runtime, checkpoint, scratch, stack)
        runtime.reserve(plan.task)
        data = prepare_weighted(plan.matrix, plan.settings, runtime, weighting if earlier else None)
        context = context_of(plan, data, runtime, folder)
        if earlier:
            _require_common_column(earlier, data)
            context = replace(context, change=_change(earlier, data, plan.settings, unchecked))
        timings, change = {"count": time.perf_counter() - began}, context.change
        course = _course(context, plan, start, checkpoint)
        saved = Checkpoint.of(checkpoint, start, data.matrix.token, *plan.decisions, change)
        if plan.tied_nodes is not None:
            rule = SizeRule.of(plan.settings, data.totals.members, HIGHEST_AUTO_CAP).up_to_ceiling()
            context = Context(context.problem, data.totals, plan.settings, rule, data.dispersion)
            course.stages += Tying(context, plan.tied_nodes, earlier).stages()
        state = course.run(context.problem, saved, timings)
    model = state.best.model
    # Labels that were given keep their numbers, as in Algorithm 1.
    if start is None or model.tied or plan.settings.search != "none":
        model = model.sorted_by_weight()
    notes = tuple(findings(model, state, context))
    for note in notes:
        runtime.progress(note)
    skipped_check = change != ChangeSinceLastFit() and not state.checked
    return Fit(
        model,
        plan.settings,
        data,
        StoredLabeller(model.columns, plan.tied_nodes) if model.tied else RowStepLabeller.of(model),
        lower_bounds=tuple(gain + model.null_bound for gain in state.best.gains),
        converged=state.best.has_converged(context.final_tol(model.shape)),
        n_passes=data.n_passes + state.n_passes,
        held_out=state.held_out,
        findings=notes,
        sizes=state.sizes if plan.settings.chooses_sizes else (),
        timings=timings,
        unchecked=change.unchecked if skipped_check else 0.0,
    )


def check_warm_start(start: Model, settings: FitSettings) -> None:
    """Refuse a warm start from which a fit with these settings cannot go on."""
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


def context_of(plan: Plan, data: Prepared, runtime: Runtime, shard_folder: str = "") -> Context:
    """Return what the untied stages of a fit share."""
    settings = untied_settings(plan.settings, plan.tied_nodes is not None)
    matrix = data.matrix, data.column_degrees, settings.degree_corrected, runtime
    problem: Problem = DenseProblem(*matrix, exact=settings.search == "none")
    if plan.sharding:
        problem = ShardedProblem(*matrix, shard_folder)
    rule = SizeRule.of(settings, data.totals.members, plan.auto_cap)
    return Context(problem, data.totals, settings, rule, data.dispersion)


def _course(context: Context, plan: Plan, start: Start, checkpoint: str | None) -> Course:
    """Return how the fit begins, and its stages until it is finished with untied labels."""
    search = CoreSearch(context, plan, checkpoint) if plan.sharding else Search(context, plan)

    def beginning(why_no_score: str) -> partial[State]:
        return partial(_first_state, context, plan, start, HeldOutScore(reason=why_no_score))

    if context.settings.search == "none":
        course = Course(beginning("Without a search, the fit is Algorithm 1 on all events."), [])
    elif start is not None:
        begin = beginning("The fit began from earlier clusters, which have seen the events.")
        course = Course(begin, search.after_start(warm=isinstance(start, Model)))
    elif context.rule.cap == (1, 1):
        course = Course(beginning("With one cluster a side there is nothing to score."), [])
    else:
        course = search.cold()
    course.stages.append(Iterate.finishing(context, drops_empty=start is None))
    return course


def _first_state(context: Context, plan: Plan, start: Start, score: HeldOutScore) -> State:
    problem, rule = context.problem, context.rule
    if isinstance(start, Model):
        model = problem.start_from(start)
    elif start is None:
        model = problem.from_labels(*Search(context, plan).paper_start().labels(), rule.cap)
    else:
        model = problem.from_labels(partial(given_labels, start[0]), start[1], rule.shape_of(start))
    return State(EMRun(model), score)


def _with_shard_folder(
    plan: Plan, runtime: Runtime, checkpoint: str | None, scratch: Sequence[str], stack: ExitStack
) -> tuple[Plan, str]:
    """Find a folder for the shards. If the workers share none, plan a dense fit where one fits."""
    if not plan.sharding:
        return plan, ""
    try:
        return plan, stack.enter_context(shard_folder(checkpoint, scratch, runtime))
    except InputError:
        same: dict[str, Any] = {"tied_nodes": plan.tied_nodes, "start_shape": plan.start_shape}
        dense = plan_fit(plan.matrix, plan.settings, runtime, prefer_dense=True, **same)
        if dense.sharding:
            raise
        return dense, ""


def _change(
    earlier: Model, data: Prepared, settings: FitSettings, unchecked: float | None
) -> ChangeSinceLastFit:
    # Algorithm 1, and a tolerance that the user has tightened, are followed to the end.
    if unchecked is None or settings.search == "none" or settings.tol < FitSettings.tol:
        return ChangeSinceLastFit()
    return ChangeSinceLastFit.of(earlier.untied(), data.column_degrees, unchecked)


def _require_common_column(start: Model, data: Prepared) -> None:
    if not np.any((start.column_degrees > 0) & (data.column_degrees > 0)):
        raise InputError(
            "The warm start has no column in common with this input. Fit without a warm start."
        )
