"""Which stages a fit has, by how it starts and by whether the matrix is its own sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from dask_dclbm.fitting.em import Ascent, Problem, given_labels
from dask_dclbm.fitting.held_out import HeldOutScore, HoldOut
from dask_dclbm.fitting.memory import MemoryPlan
from dask_dclbm.fitting.prepare import Prepared
from dask_dclbm.fitting.sample import RowChoice, Sampling
from dask_dclbm.fitting.search.checkpoint import Checkpoint
from dask_dclbm.fitting.search.final_score import FinalScore
from dask_dclbm.fitting.search.growth import Enter, Grow, LargeSample, Leave
from dask_dclbm.fitting.search.iterations import Algorithm1, Finish, Refine
from dask_dclbm.fitting.search.loop import Context, Course, Stage
from dask_dclbm.fitting.search.rounds import Rounds, SampledCheck, is_in_doubt
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.search.sweeps import Sweeper
from dask_dclbm.fitting.search.warmth import Warmth
from dask_dclbm.fitting.search.working_set import hold_working_set
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.starts.paper import PaperStart
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import ROWS
from dask_dclbm.model.posteriors import whole
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import Runtime

Start = Model | tuple[np.ndarray, np.ndarray] | None

BEGAN_FROM_EARLIER = "The fit began from earlier clusters, which have seen the events."


class Planner:
    """Puts together the course of one fit."""

    def __init__(self, context: Context, plan: MemoryPlan) -> None:
        self.context = context
        totals, rows, seed = context.totals, context.rule.most[ROWS], context.settings.seed
        self.first = Sampling.of(totals, plan.sample_cells, rows, seed)
        self.large = Sampling.of(totals, plan.large_sample_cells, rows, seed)

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        settings: FitSettings,
        runtime: Runtime,
        plan: MemoryPlan,
        warmth: Warmth | None = None,
    ) -> Planner:
        corrected, exact = settings.degree_corrected, settings.search == "none"
        problem = Problem(prepared.matrix, prepared.column_degrees, corrected, runtime, exact)
        rule = SizeRule.of(settings, prepared.totals, plan.auto_cap)
        dispersion, warmth = prepared.dispersion, warmth or Warmth()
        return cls(Context(problem, prepared.totals, settings, rule, dispersion, warmth), plan)

    def run(self, start: Start, checkpoint: str | None, timings: dict[str, float]) -> State:
        """Run the course, or what a `checkpoint` folder has left of it."""
        context = self.context
        plan = context.problem.matrix.token, context.settings, context.rule, self.first, self.large
        saved = Checkpoint.of(checkpoint, start, *plan, context.warmth)
        return self._course(start).run(context.problem, saved, timings)

    def _course(self, start: Start) -> Course:
        context = self.context
        finish = Finish(context)
        if context.settings.search == "none":
            reason = "Without a search, the fit is Algorithm 1 on all events."
            return Course(partial(self._begin, start, reason), [finish])
        if start is not None:
            return Course(
                partial(self._begin, start, BEGAN_FROM_EARLIER), [*self._after(start), finish]
            )
        if context.rule.most == (1, 1):
            reason = "With one cluster a side there is nothing to score."
            return Course(partial(self._begin, start, reason), [finish])
        search = Rounds(
            context,
            "search",
            self.first,
            self._training_set(self.first),
            leaves_at_cap=self.large.cells > self.first.cells,
        )
        growth = self._growth(search.working, self._may_improve, scores=True)
        # Where the matrix is its own sample, rounds are better spent on all events, in the check.
        rounds = [] if self.first.whole else [search]
        on_all_events = [Refine(context), *self._rival(), self._check(False)]
        score = FinalScore(context, self._training_set(self.first) if self.first.whole else None)
        return Course(search.first_state, [*rounds, *growth, *on_all_events, score, finish])

    def paper_start(self) -> PaperStart:
        context = self.context
        return PaperStart(context.problem, self.first, context.rule.most)

    def _after(self, start: Start) -> list[Stage]:
        context, warm = self.context, isinstance(start, Model)
        stages: list[Stage] = [Refine(context, warm), self._check(warm)]
        if context.rule.ceiling != context.rule.most:
            growth = self._growth(self._training_set(self.first), self._sits_on_cap, scores=False)
            stages += growth
        return stages

    def _begin(self, start: Start, why_no_score: str) -> State:
        problem, rule = self.context.problem, self.context.rule
        if isinstance(start, Model):
            model = replace(start, column_posterior=whole(start.column_posterior)).softened()
        elif start is None:
            model = problem.from_labels(*self.paper_start().labels(), rule.most)
        else:
            rows = partial(given_labels, start[0])
            model = problem.from_labels(rows, start[1], rule.shape_of(start))
        return State(Ascent(model), HeldOutScore(reason=why_no_score))

    def _training_set(self, sampling: Sampling) -> Callable[[], Any]:
        context, problem = self.context, self.context.problem
        cells = min(sampling.cells, context.totals.nnz)
        share, hold_out = min(TUNING.held_out_share, TUNING.most_held_out / cells), None
        if share * cells >= TUNING.least_held_out:
            hold_out = HoldOut(share, sampling.seed, context.dispersion, problem.column_degrees)
        return cache(partial(hold_working_set, problem, RowChoice(sampling), hold_out))

    def _growth(
        self, first_sample: Callable[[], Any], wanted: Callable[[Model], bool], scores: bool
    ) -> list[Stage]:
        context, runtime = self.context, self.context.problem.runtime
        small = self.large.cells <= self.first.cells
        working = first_sample if small else self._training_set(self.large)
        sweeper = cache(lambda: Sweeper(runtime, working()))
        sample = LargeSample(working, sweeper, self.large.whole, small)
        scored_in = first_sample if scores else None
        return [
            Enter(context, sample, wanted),
            Grow(context, sample),
            Leave(context, sample, scored_in),
        ]

    def _may_improve(self, model: Model) -> bool:
        context = self.context
        if context.rule.ceiling != context.rule.most:
            return True
        return self.large.cells > self.first.cells and is_in_doubt(context, model)

    def _sits_on_cap(self, model: Model) -> bool:
        return self.context.rule.sits_on_cap(model.shape)

    def _rival(self) -> list[Stage]:
        rule = self.context.rule
        if self.first.whole and not any(rule.free) and max(rule.most) <= TUNING.algorithm_1_size:
            return [Algorithm1(self.context, self.paper_start())]
        return []

    def _check(self, warm: bool) -> Stage:
        context = self.context
        if not self.first.whole:
            return SampledCheck(context, self.first, warm)
        working = cache(partial(hold_working_set, context.problem, RowChoice(self.first)))
        return Rounds(context, "check", self.first, working, warm)
