"""The stages that work on the large sample with every thread, and are judged by held-out events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.search.loop import Context
from dask_dclbm.fitting.search.moves import Cut, Move, Mover
from dask_dclbm.fitting.search.rounds import at_scale
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.search.sweeps import Sweeper
from dask_dclbm.fitting.search.working_set import WorkingSet
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.tuning import TUNING, Effort
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.steps.assignment import row_scores
from dask_dclbm.runtime import SerialRuntime


@dataclass(frozen=True)
class LargeSample:
    """`working` draws the sample when it is first needed, and `sweeper` passes over it.

    One that is `small`, because the matrix is, takes its moves side by side, each in one task.
    """

    working: Callable[[], Any]
    sweeper: Callable[[], Sweeper]
    whole: bool
    small: bool

    def move(self, seed: tuple[int, ...], repeats: int = 1) -> Move:
        if self.small:
            return Move(seed, repeats=repeats, sweeps=TUNING.fine_sweeps)
        return Move(
            seed, (Cut.BY_CELLS, Cut.BY_PROFILE), repeats=repeats, sweeps=TUNING.large_sweeps
        )

    def paying_rise(self, effort: Effort) -> float:
        """Return the share of the score that a round must add: the more, the more it costs."""
        cost = self.sweeper().outline.nnz / TUNING.sample_cells
        return effort.fine_rise * min(max(cost, 1), TUNING.large_sample_if_fine / 2)


@dataclass(frozen=True)
class _Proposal:
    """A move, in which finer clusters than the criterion's must add `margin` of the score."""

    partition: Partition
    rule: SizeRule
    move: Move
    margin: float


@dataclass(frozen=True)
class Enter:
    """Labels the large sample by the best model so far, if `wanted` says that it may improve."""

    context: Context
    sample: LargeSample
    wanted: Callable[[Model], bool]
    name = "grow"

    def step(self, state: State) -> State:
        if not self.wanted(state.best.model):
            return state.at_next_stage()
        context, sweeper = self.context, self.sample.sweeper()
        if len(sweeper.outline.held_out.rows) < TUNING.least_held_out:
            return state.at_next_stage()
        mover = Mover(sweeper, context.rule, self.sample.move(context.seed(state, 0)))
        partition = mover.likeliest(sweeper.partition_of(state.best.model, mover.random))
        return replace(state, partition=partition).at_next_stage()


@dataclass(frozen=True)
class Grow:
    """Splits every cluster and merges back, for as long as held-out events are predicted better."""

    context: Context
    sample: LargeSample
    name = "grow"

    def step(self, state: State) -> State:
        context, partition = self.context, state.partition
        if partition is None or self._is_over(state, partition):
            return state.at_next_stage()
        sweeper = self.sample.sweeper()
        lifts = sweeper.log_lifts(partition)
        score = sweeper.outline.held_out.mean(lifts).score or 0
        context.report(self.name, state.round, partition.shape, f"held-out score {score:.3f}")
        # Chance must not take a fit beyond the criterion's sizes. Once there, any rise counts.
        errors = 0 if context.rule.is_fine(partition.shape) else TUNING.standard_errors
        rises = [(_rise(sweeper, new, lifts, errors), new) for new in self._propose(state)]
        rise, best = max(rises, key=lambda pair: pair[0])
        if rise <= 0:
            return state.after_round(paid=False)
        paid = rise > self.sample.paying_rise(context.effort) * score
        return replace(state, partition=best).after_round(paid)

    def _is_over(self, state: State, partition: Partition) -> bool:
        rule, effort = self.context.rule, self.context.effort
        patience = effort.patience // 3 + self.sample.small
        if state.idle >= patience or state.round >= effort.most_rounds:
            return True
        # A move at the ceiling of a fine fit costs as much as all before it, and adds little.
        at_ceiling = any(partition.shape[side] >= rule.ceiling[side] for side in rule.free_sides)
        return at_ceiling and rule.is_fine(partition.shape)

    def _propose(self, state: State) -> list[Partition]:
        assert state.partition is not None
        context, sample = self.context, self.sample
        # Where one doubling does not pay, two may.
        repeats = 1 + state.idle % 2
        count = context.effort.side_by_side if sample.small else 1
        margin = 0 if sample.small else sample.paying_rise(context.effort)
        moves = (sample.move(context.seed(state, number), repeats) for number in range(count))
        tasks = [_Proposal(state.partition, context.rule, move, margin) for move in moves]
        if sample.small:
            runtime = context.problem.runtime
            answers = runtime.map("split and merge", _propose_in_task, tasks, sample.working())
        else:
            answers = [_propose(task, sample.sweeper()) for task in tasks]
        if sample.whole:
            context.problem.n_passes += sum(passes for _, passes in answers)
        return [found for found, _ in answers]


@dataclass(frozen=True)
class Leave:
    """Makes the best labels of the large sample a model, and lets the held-out events join.

    With a `first_sample`, the fit is scored before that: there, if it never entered the large one.
    """

    context: Context
    sample: LargeSample
    first_sample: Callable[[], Any] | None
    name = "grow"

    def step(self, state: State) -> State:
        context, model, partition = self.context, state.best.model, state.partition
        score = state.held_out
        if partition is not None:
            sweeper = self.sample.sweeper()
            partition = Mover(sweeper, context.rule, Move(context.seed(state, 0))).filled(partition)
            model = sweeper.outline.widened(sweeper.outline.model_of(partition))
            score = sweeper.score(partition) if self.first_sample else score
        elif self.first_sample:
            runtime = context.problem.runtime
            ((score, partition),) = runtime.map("score", _score, [model], self.first_sample())
        else:
            return state.at_next_stage()
        best = Ascent(at_scale(context, model).softened())
        # `FinalScore` may need the labels again, where the matrix is its own sample.
        kept = partition if self.sample.whole and self.sample.small else None
        return replace(state, best=best, partition=kept, held_out=score).at_next_stage()


def _propose(proposal: _Proposal, sweeper: Sweeper) -> tuple[Partition, int]:
    """Return the likeliest labels after the move, and the passes that it took.

    The criterion takes back the splits that it does not want, so that clusters which are really
    there are not left in pieces. But real logs are predicted best at finer sizes than it allows.
    So with `--max-clusters auto`, the splits stay where they predict held-out events better.
    """
    rule, partition, passes = proposal.rule, proposal.partition, sweeper.n_passes
    mover = Mover(sweeper, rule.up_to_ceiling(), proposal.move)
    for _ in range(proposal.move.repeats):
        split = mover.split(partition)
        partition = mover.settled(mover.merged(split))
        if rule.ceiling != rule.most:
            finer = mover.within_limits(split)
            lifts = sweeper.log_lifts(partition)
            score = sweeper.outline.held_out.mean(lifts).score or 0
            rise = _rise(sweeper, finer, lifts, TUNING.standard_errors)
            if rise > proposal.margin * abs(score):
                partition = finer
    return mover.likeliest(partition), sweeper.n_passes - passes


def _rise(sweeper: Sweeper, after: Partition, before: np.ndarray, standard_errors: float) -> float:
    """Return how far `after` raises the held-out log-lifts `before`, or 0 within so many errors."""
    rise = sweeper.outline.held_out.mean(sweeper.log_lifts(after) - before)
    return (rise.score or 0) if rise.exceeds(standard_errors) else 0


def _propose_in_task(proposal: _Proposal, working: WorkingSet) -> tuple[Partition, int]:
    return _propose(proposal, Sweeper(SerialRuntime(), working))


def _score(model: Model, working: WorkingSet) -> tuple[HeldOutScore, Partition | None]:
    if len(working.outline.held_out.rows) < TUNING.least_held_out:
        return HeldOutScore(reason="The log has too few cells to hold some out."), None
    model, sweeper = working.outline.narrowed(model), Sweeper(SerialRuntime(), working)
    rows = row_scores(working.sides[0], model).argmax(1)
    partition = sweeper.counted(rows, model.column_labels, model.shape)
    return sweeper.score(partition), partition
