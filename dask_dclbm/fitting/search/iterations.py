"""The stages that run EM on the whole matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace

from dask_dclbm.fitting.em import Ascent, climb
from dask_dclbm.fitting.sample import Sample
from dask_dclbm.fitting.search.loop import Context
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.fitting.starts.paper import PaperStart
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.posteriors import PackedPosterior


@dataclass(frozen=True)
class Refine:
    """Iterates to the tolerance at which candidates are compared."""

    context: Context
    warm: bool = False
    name = "refine"

    def step(self, state: State) -> State:
        context, before = self.context, state.best
        if before.converged or len(before.gains) >= context.settings.max_iter:
            return _ended(state)
        tol = _users_tolerance(context, before)
        # A warm start must not lose its place to a candidate just for want of iterations.
        judge = context.judge(before.model.shape)
        enough = judge.settled_tol if self.warm else judge.tol
        after = before.advanced(context.problem, max(tol, enough))
        if self.warm and not before.gains:
            # Its gain was of other events, so there is no rise to judge a warm start by.
            distance = after.model.distance_from(before.model)
            at_rest = distance <= max(tol, context.warmth.resting_distance) * after.model.gain
            after = replace(after, converged=at_rest)
        return _reported(context, "refine", replace(state, best=after))


@dataclass(frozen=True)
class Finish:
    """Lets the best run go on to the user's tolerance, unless it has met that already."""

    context: Context
    name = "finish"

    def step(self, state: State) -> State:
        tol = _users_tolerance(self.context, state.best)
        best = state.best if state.round else state.best.resumed(tol)
        if best.converged or len(best.gains) >= self.context.settings.max_iter:
            return _ended(replace(state, best=best))
        after = replace(state, best=best.advanced(self.context.problem, tol))
        return _reported(self.context, "iterate", after.after_round(paid=True))


@dataclass(frozen=True)
class Algorithm1:
    """Runs exactly what `--search none` does, so that the search never ends below that."""

    context: Context
    start: PaperStart
    name = "check"

    def step(self, state: State) -> State:
        problem, settings = self.context.problem, self.context.settings
        model = problem.from_labels(*self.start.labels(), self.start.shape)
        task = Ascent(model), settings.tol, settings.max_iter
        (rival,) = problem.runtime.map("iterate", _climb_in_sample, [task], self.start.sample)
        problem.n_passes += len(rival.gains)
        best = max(state.best, rival, key=lambda run: run.model.gain)
        return replace(state, best=best).at_next_stage()


def _climb_in_sample(task: tuple[Ascent, float, int], sample: Sample) -> Ascent:
    return climb(sample.problem(exact=True), *task)


def _users_tolerance(context: Context, run: Ascent) -> float:
    """Return `tol`, or more for a sharded fit, a fine one, or a warm start on changed events."""
    tol = context.settings.tol
    if isinstance(run.model.column_posterior, PackedPosterior):
        return tol * TUNING.sharded_tol_factor
    if context.rule.is_fine(run.model.shape):
        return tol * TUNING.fine_tol_factor
    return max(tol, context.warmth.tol)


def _ended(state: State) -> State:
    return state.having_tried([SizeTried.of(state.best.model)]).at_next_stage()


def _reported(context: Context, stage: str, state: State) -> State:
    model = state.best.model
    context.report(stage, len(state.best.gains), model.shape, f"gain {model.gain:,.1f}")
    return state
