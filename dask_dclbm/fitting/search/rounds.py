"""The stages that try moves side by side, and keep the one that raises the criterion most."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.sample import RowChoice, Sampling
from dask_dclbm.fitting.search import candidates
from dask_dclbm.fitting.search.candidates import Attempt
from dask_dclbm.fitting.search.column_trial import better_columns
from dask_dclbm.fitting.search.loop import Context
from dask_dclbm.fitting.search.moves import Cut, Move
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.search.working_set import hold_working_set
from dask_dclbm.fitting.sizes import Candidate, SizeTried
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model

_CUTS = (
    (Cut.BY_CELLS, Cut.BY_CELLS),
    (Cut.BY_PROFILE, Cut.BY_PROFILE),
    (Cut.BY_CELLS, Cut.BY_PROFILE),
)


@dataclass(frozen=True)
class Rounds:
    """Rounds within one working set, which `working` draws when it is first needed.

    Attributes
    ----------
    name : "search" on the cells that are not held out; "check" on all events of a small matrix
    warm : the fit began from an earlier one, which only a clear rise may change
    leaves_at_cap : a fit on its cap is left to the large sample, where every worker can help
    """

    context: Context
    name: str
    sampling: Sampling
    working: Callable[[], Any]
    warm: bool = False
    leaves_at_cap: bool = False

    def first_state(self) -> State:
        """Make the spectral start, grow it in several ways side by side, and keep the best."""
        context = self.context
        runtime, task = context.problem.runtime, (context.rule, context.settings.seed)
        (start,) = runtime.map("spectral start", candidates.spectral_start, [task], self.working())
        moves = (
            Move(
                (context.settings.seed, number),
                counts_doubt=number % 2 == 1,
                sweeps=context.effort.sweeps,
            )
            for number in range(context.effort.side_by_side)
        )
        attempts = [Attempt(context.judge(context.rule.most), move, start) for move in moves]
        found = self._map("split and merge", candidates.make, attempts)
        return State(_best(context, found), HeldOutScore()).having_tried(self._tried(found))

    def step(self, state: State) -> State:
        context, model = self.context, state.best.model
        rule, shape = context.rule, model.shape
        if rule.is_fine(shape) or (self.leaves_at_cap and rule.sits_on_cap(shape)):
            return state.at_next_stage()
        is_patient = context.affords(model.shape, state.round + 1)
        patience = context.effort.patience if is_patient else context.effort.patience // 3
        if state.idle >= patience or state.round >= context.effort.most_rounds:
            return self._pruned(state).at_next_stage()
        context.report(self.name, state.round, model.shape, f"gain {model.gain:,.1f}")
        found = _from_columns(context, state) if self.warm else []
        found = found or self._map(
            "split and merge", candidates.make, _attempts(context, state, not self.warm)
        )
        return _after(context, state, found, self.warm).having_tried(self._tried(found))

    def _pruned(self, state: State) -> State:
        context, shape = self.context, state.best.model.shape
        if not context.rule.free_sides or self.warm:
            return state
        slack = np.inf if context.affords(shape, rounds=1) else TUNING.merge_slack
        task = context.judge(shape), state.best, slack
        found = self._map("split and merge", candidates.prune, [task])
        return replace(state, best=found[0].best).having_tried(self._tried(found))

    def _map(self, stage: str, function: Callable[..., Candidate], tasks: list) -> list[Candidate]:
        problem = self.context.problem
        found = problem.runtime.map(stage, function, tasks, self.working())
        if self.sampling.whole:
            problem.n_passes += sum(candidate.n_passes for candidate in found)
        return found

    def _tried(self, found: list[Candidate]) -> list[SizeTried]:
        sampled = self.name == "search"
        return [replace(size, sampled=sampled) for each in found for size in each.tried]


@dataclass(frozen=True)
class SampledCheck:
    """Rounds on a matrix that is larger than its sample, for clusters that the sample missed.

    Each draws a new sample, with as many rows of a small cluster as of a large one and with the
    rows that the model explains worst. What gains clearly there is judged on all rows.
    """

    context: Context
    sampling: Sampling
    warm: bool = False
    name = "check"

    def step(self, state: State) -> State:
        context, model = self.context, state.best.model
        is_over = state.idle >= context.effort.patience // 3
        if is_over or state.round >= context.effort.most_rounds // 3 or not self._in_doubt(model):
            return state.at_next_stage()
        context.report(self.name, state.round, model.shape, f"gain {model.gain:,.1f}")
        found = _from_columns(context, state) if self.warm else []
        found = found or self._from_sample(state)
        tried = [size for candidate in found for size in candidate.tried]
        return replace(_after(context, state, found, self.warm), checked=True).having_tried(tried)

    def _in_doubt(self, model: Model) -> bool:
        context = self.context
        if context.rule.is_fine(model.shape):
            return False
        if context.settings.search == "thorough":
            return True
        if self.warm:
            has_place = context.rule.has_room(model, context.warmth.novelty(model))
            return has_place and is_in_doubt(context, model)
        rows = TUNING.rows_to_notice / self.sampling.row_rate
        events = rows * context.totals.total_weight / context.totals.n_active_rows
        return context.rule.has_room(model, events * np.log(max(model.shape)))

    def _from_sample(self, state: State) -> list[Candidate]:
        context, problem, runtime = self.context, self.context.problem, self.context.problem.runtime
        sampling = replace(self.sampling, seed=self.sampling.seed + state.round + 1)
        working = hold_working_set(problem, RowChoice.stratified(sampling, state.best.model))
        attempts = _attempts(context, state)
        trials = runtime.map("split and merge", candidates.make_if_better, attempts, working)
        judge, best = context.judge(state.best.model.shape), state.best
        if any(trials):
            _, proposal = max(filter(None, trials), key=lambda trial: trial[0])
            best = judge.climb(problem, at_scale(context, proposal))
        elif self.warm or state.round or not context.rule.free_sides:
            return []

        def row_overlap(model: Model) -> np.ndarray:
            return runtime.map("split and merge", candidates.row_overlap, [model], working)[0]

        return [judge.pruned(problem, best, row_overlap)]


def is_in_doubt(context: Context, model: Model) -> bool:
    """Tell whether more events could show better clusters than a sample has."""
    if any(context.rule.free) or context.settings.search == "thorough":
        return True
    mean_gain = max(model.gain, 0) / max(model.shape)
    return context.rule.has_room(model, TUNING.doubtful_merge * mean_gain)


def at_scale(context: Context, model: Model) -> Model:
    """Return the model of a sample as one of the matrix, whose rows may have more events."""
    degree = context.totals.total_weight / context.totals.n_active_rows
    factor = degree * model.row_sizes.sum() / model.total_weight
    return replace(model, blocks=model.blocks * factor)


def _attempts(context: Context, state: State, cold: bool = False) -> list[Attempt]:
    # Splitting every cluster mends most at once, but would only repeat itself on the same fit.
    share, count = 0.5 if state.idle % 2 else 1.0, context.effort.side_by_side
    model = state.best.model
    repeats = 1 if context.affords(model.shape, rounds=1) else TUNING.moves_in_a_round
    # A round that has paid shows that there are many optima, among which deep moves do better.
    is_rugged = cold and state.round > state.idle and is_in_doubt(context, model)
    is_cheap = context.affords(model.shape, state.round + 1)
    deep = is_rugged and is_cheap and not all(context.rule.free)
    moves = (
        Move(
            context.seed(state, number),
            _CUTS[(state.round * count + number) % len(_CUTS)],
            1.0 if deep else share,
            counts_doubt=(state.round + number) % 2 == 1,
            repeats=repeats,
            sweeps=context.effort.sweeps,
            deep=deep,
        )
        for number in range(count)
    )
    return [Attempt(context.judge(model.shape), move, model) for move in moves]


def _from_columns(context: Context, state: State) -> list[Candidate]:
    if state.idle:
        return []
    seed = int(np.random.default_rng(context.seed(state, 0)).integers(2**62))
    judge = context.judge(state.best.model.shape)
    proposal = better_columns(context.problem, state.best.model, judge, seed)
    if proposal is None:
        return []
    best = judge.climb(context.problem, proposal)
    return [Candidate(best, (SizeTried.of(best.model),))]


def _best(context: Context, found: list[Candidate]) -> Ascent:
    return max((each.best for each in found), key=lambda run: context.rule.merit(run.model))


def _after(context: Context, state: State, found: list[Candidate], warm: bool) -> State:
    """Return the state after a round, with the best of what it had and what was found."""
    if not found:
        return state.after_round(paid=False)
    best, before = _best(context, found), state.best.model
    rise = context.rule.merit(best.model) - context.rule.merit(before)
    if rise <= 0 or (warm and not _is_worth_the_change(context, best.model, before)):
        return state.after_round(paid=False)
    is_patient = context.affords(before.shape, state.round + 2)
    paying_rise = TUNING.small_rise if is_patient else context.effort.large_rise
    paid = rise > max(paying_rise * abs(best.model.gain), 0.01)
    return replace(state, best=best).after_round(paid)


def _is_worth_the_change(context: Context, after: Model, before: Model) -> bool:
    """Tell whether a warm start should give way. A real log has many optima of one height."""
    seen = np.flatnonzero(after.column_degrees)
    flows = np.zeros((before.shape[1], after.shape[1]))
    np.add.at(flows, (before.column_labels[seen], after.column_labels[seen]), 1)
    moved = len(seen) - flows.max(1).sum()
    return context.rule.is_clearly_better(after, before, TUNING.nats_to_move_a_column * moved)
