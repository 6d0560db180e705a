"""The search of a sharded fit: the usual stages, run on the matrix's core."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from dask_dclbm import files
from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import HeldOutScore, ValidationRows
from dask_dclbm.fitting.plans.plan import Plan
from dask_dclbm.fitting.plans.sharded import ShardedMemory
from dask_dclbm.fitting.problems.sharded import ShardedProblem, TrainingRows
from dask_dclbm.fitting.samples.core import draw_core
from dask_dclbm.fitting.samples.rows import Sampling
from dask_dclbm.fitting.search.cold_and_warm import Search
from dask_dclbm.fitting.search.judging import Candidate, Judge
from dask_dclbm.fitting.search.rounds import after_round, needs_check
from dask_dclbm.fitting.search.scoring import FinalScore, ScoreValidationRows
from dask_dclbm.fitting.search.weighing import unweighed_sides
from dask_dclbm.fitting.stages.checkpoint import Checkpoint
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.course import Course, Stage
from dask_dclbm.fitting.stages.iterating import Iterate
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model


@dataclass(frozen=True)
class CoreSearch:
    """Has the methods of `Search`, for a sharded problem. It is also the stage of a warm check."""

    context: Context
    plan: Plan
    checkpoint: str | None
    name = "check"

    def cold(self) -> Course:
        """Return the course that searches the core, and scores the outcome on the whole matrix."""
        return Course(self._first_state, self._scoring())

    def after_consensus(self, searched: Sampling) -> list[Stage]:
        return self._scoring()

    def after_start(self, warm: bool) -> list[Stage]:
        return [Iterate.refining(self.context, warm), self]

    def step(self, state: State) -> State:
        """Search the core from the best model, and keep a change that is better on all events."""
        context, rule, model = self.context, self.context.rule, state.best.model
        may_grow = rule.may_pass_cap and rule.is_at_cap(model.shape)
        is_unweighed = bool(unweighed_sides(context, model))
        if not (
            may_grow
            or is_unweighed
            or needs_check(context, model, context.change.possible_gain(model))
        ):
            return state.at_next_stage()
        found, state = self._search(model), replace(state, checked=True)
        if found.changed:
            proposal = found.best.model
            run = Judge.of(context, proposal.shape).run_from(context.problem, proposal)
            # Held-out events have already judged these.
            if is_unweighed or rule.is_fine_grained(proposal.shape):
                state = replace(state, best=run)
            else:
                state = after_round(context, state, [Candidate.of(run)], warm=True)
        return state.having_tried(found.sizes).at_next_stage()

    @property
    def validation(self) -> ValidationRows:
        """The rows that a cold fit leaves out until it has been scored."""
        return ValidationRows.of(self.context.totals.nnz, self.context.settings.seed)

    def _scoring(self) -> list[Stage]:
        context, problem = self.context, cast(ShardedProblem, self.context.problem)
        refine = replace(
            Iterate.refining(context),
            max_iter=TUNING.scoring_iterations,
            problem=partial(TrainingRows, problem, self.validation),
        )
        return [refine, ScoreValidationRows(context, self.validation), FinalScore(context, None)]

    def _first_state(self) -> State:
        found = self._search(None, self.validation)
        return State(found.best, HeldOutScore(), sizes=found.sizes, fall=found.fall)

    def _search(self, start: Model | None, left_out: ValidationRows | None = None) -> State:
        """Draw the core and search it. The state's model is a start for the whole matrix."""
        outer, runtime, sharding = self.context, self.context.problem.runtime, self.plan.sharding
        assert sharding is not None
        core = draw_core(outer.problem, sharding.core, outer.settings.seed, left_out)
        settings = replace(
            outer.settings.for_sample(), tol=max(outer.settings.tol, TUNING.core_tol)
        )
        memory = ShardedMemory(outer.problem.matrix, settings, runtime)
        plan = memory.of_core(core.matrix, sharding.core).plan()
        runtime.reserve(plan.task)
        auto_cap = min(plan.auto_cap, self.plan.auto_cap)
        context = Context.of_sample(core.matrix, settings, runtime, auto_cap, outer.dispersion)
        problem, search = context.problem, Search(context, plan)
        if start is None:
            course = search.cold()
        else:
            start = problem.start_from(_restricted(start, np.flatnonzero(core.positions >= 0)))
            course = Course(partial(State, EMRun(start), HeldOutScore()), search.after_start(True))
        course.stages.append(Iterate.finishing(context))
        folder = self.checkpoint and files.join(self.checkpoint, "core")
        saved = Checkpoint.of(folder, start, problem.matrix.token, context.rule, *plan.decisions)
        found = course.run(problem, saved, {})
        runtime.reserve(self.plan.task)
        model = outer.problem.start_from(found.best.model).with_columns(core.positions)
        sizes = tuple(replace(size, sampled=True) for size in found.sizes)
        return replace(found, best=EMRun(model), sizes=sizes)


def _restricted(model: Model, columns: np.ndarray) -> Model:
    """Return the model of only some columns, in which each cluster has their part of its events."""
    part = model.with_columns(columns)
    sizes = part.columns.weighted_sum(part.columns.known.astype(np.float64))
    exposure = part.columns.weighted_sum(part.column_degrees) if model.degree_corrected else sizes
    before = model.blocks.sum(0) if model.degree_corrected else model.column_sizes
    blocks = model.blocks * (exposure / np.maximum(before, 1e-300))
    return replace(part, blocks=blocks, column_sizes=sizes)
