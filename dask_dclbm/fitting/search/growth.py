"""The stages that work on the large sample with every thread, and are judged by held-out events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import TOO_FEW_CELLS, HeldOutScore
from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.fitting.samples.search_sample import SearchSample
from dask_dclbm.fitting.search.moves import Move, Mover, SplitBy
from dask_dclbm.fitting.search.rounds import scaled_to_matrix
from dask_dclbm.fitting.search.sweeps import Sweeper
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.fitting.tuning import TUNING, Effort
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.steps.assignment import RowAssigner
from dask_dclbm.runtime import Runtime, SerialRuntime

T = TypeVar("T")


@dataclass(frozen=True)
class LargeSample:
    """The sample in which a fit grows.

    Attributes
    ----------
    handle, sweeper : draw the sample when it is first needed, and pass over it
    is_everything : whether it is the whole matrix
    is_small : whether it is only the first sample. Then its sweeps are too short to share among
        workers
    """

    handle: Callable[[], Any]
    sweeper: Callable[[], Sweeper]
    is_everything: bool
    is_small: bool

    def run(
        self, function: Callable[[T, Sweeper], Partition], task: T, problem: Problem
    ) -> Partition:
        """Return `function(task, sweeper)`, with a sweeper whose steps are not too short for it."""
        if self.is_small:
            partition, n_passes = problem.runtime.run_in_one_process(
                "split and merge", partial(_with_sweeper, function), task, self.handle()
            )
        else:
            before = self.sweeper().n_passes
            partition = function(task, self.sweeper())
            n_passes = self.sweeper().n_passes - before
        problem.n_passes += n_passes * self.is_everything
        return partition

    def moves(self, context: Context, state: State) -> list[Move]:
        """Return the moves of a round. A small sample takes one with each kind of split."""
        how, splits = TUNING.large_move, [(SplitBy.CELLS, SplitBy.PROFILE)]
        sweeps = how.sweeps
        if self.is_small:
            how = context.effort.fine_moves[state.round % len(context.effort.fine_moves)]
            splits = [(kind, kind) for kind in SplitBy]
            sweeps = how.sweeps.times(self.sweeper().slowness)
        share = how.share_of_penalty if context.rule.may_pass_cap else 1.0
        return [
            Move(context.seed(state, number), split, sweeps=sweeps, share_of_penalty=share)
            for number, split in enumerate(splits)
        ]

    def least_rise(self, effort: Effort) -> float:
        """Return the share of the score that a round must add, which rises with its cost."""
        cost = self.sweeper().summary.nnz / TUNING.sample_cells
        return effort.fine_rise * min(max(cost, 1), TUNING.large_sample_if_fine / 2)


@dataclass(frozen=True)
class LabelLargeSample:
    """Labels the large sample by the best model so far, if `wanted` says that it may improve."""

    context: Context
    sample: LargeSample
    wanted: Callable[[Model], bool]
    name = "grow"

    def step(self, state: State) -> State:
        if not self.wanted(state.best.model):
            return state.at_next_stage()
        context, sweeper = self.context, self.sample.sweeper()
        if len(sweeper.summary.held_out.rows) < TUNING.least_held_out:
            return state.at_next_stage()
        mover = Mover(sweeper, context.rule, self.sample.moves(context, state)[0])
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
        score = sweeper.summary.held_out.mean(lifts).score or 0
        context.report(self.name, state.round, partition.shape, f"held-out score {score:.3f}")
        # Chance must not take a fit beyond the criterion's sizes. Once there, any rise counts.
        errors = 0 if context.rule.is_fine_grained(partition.shape) else TUNING.standard_errors
        task = partition, context.rule.up_to_ceiling(), self.sample.moves(context, state)
        best = self.sample.run(_moved, task, context.problem)
        rise = _rise(sweeper, best, lifts, errors)
        if rise <= 0:
            return state.after_round(succeeded=False)
        succeeded = rise > self.sample.least_rise(context.effort) * score
        return replace(state, partition=best).after_round(succeeded)

    def _is_over(self, state: State, partition: Partition) -> bool:
        rule, effort = self.context.rule, self.context.effort
        patience = effort.patience // 3 + self.sample.is_small
        if state.failed_rounds >= patience or state.round >= effort.most_rounds:
            return True
        # A move at the ceiling of a fine fit costs as much as all before it, and adds little.
        at_ceiling = any(partition.shape[side] >= rule.ceiling[side] for side in rule.free_sides)
        return at_ceiling and rule.is_fine_grained(partition.shape)


@dataclass(frozen=True)
class Simplify:
    """Makes the merges that raise the criterion, unless held-out events are then predicted worse.

    So true clusters are not left in pieces. Real logs are predicted best at finer sizes than the
    criterion allows, and keep theirs.
    """

    context: Context
    sample: LargeSample
    name = "grow"

    def step(self, state: State) -> State:
        context, partition = self.context, state.partition
        if partition is not None and context.rule.is_fine_grained(partition.shape):
            move = replace(self.sample.moves(context, state)[0], share_of_penalty=1.0)
            task = partition, context.rule.up_to_ceiling(), move
            state = replace(state, partition=self.sample.run(_simplified, task, context.problem))
        return state.at_next_stage()


@dataclass(frozen=True)
class LeaveSample:
    """Makes the best labels of the large sample a model, and lets the held-out events join.

    With a `first_sample`, the fit is scored first: in the large sample if it was used, or in that.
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
            model = sweeper.summary.for_matrix(sweeper.summary.model_of(partition))
            score = sweeper.score(partition) if self.first_sample else score
        elif self.first_sample:
            runtime = context.problem.runtime
            ((score, partition),) = runtime.map("score", _score, [model], self.first_sample())
        else:
            return state.at_next_stage()
        best = EMRun(scaled_to_matrix(context, model).without_empty_blocks())
        # `FinalScore` may need the labels again, where the matrix is its own sample.
        kept = partition if self.sample.is_everything and self.sample.is_small else None
        changed = state.changed or model.shape != state.best.model.shape
        state = replace(state, best=best, partition=kept, held_out=score, changed=changed)
        return state.at_next_stage()


def _moved(task: tuple[Partition, SizeRule, list[Move]], sweeper: Sweeper) -> Partition:
    partition, rule, moves = task
    for move in moves:
        mover = Mover(sweeper, rule, move)
        partition = mover.settled(mover.merged(mover.split(partition)))
    return mover.likeliest(partition)


def _simplified(task: tuple[Partition, SizeRule, Move], sweeper: Sweeper) -> Partition:
    fine, rule, move = task
    mover = Mover(sweeper, rule, move)
    simple = mover.merged(fine)
    if simple.shape == fine.shape:
        return fine
    simple = mover.likeliest(mover.settled(simple))
    return fine if _rise(sweeper, fine, sweeper.log_lifts(simple), standard_errors=1) else simple


def _rise(sweeper: Sweeper, after: Partition, before: np.ndarray, standard_errors: float) -> float:
    """Return how far `after` raises the held-out log-lifts `before`, or 0 if that may be chance."""
    rise = sweeper.summary.held_out.mean(sweeper.log_lifts(after) - before)
    return (rise.score or 0) if rise.exceeds(standard_errors) else 0


def _with_sweeper(
    function: Callable[[T, Sweeper], Partition], task: T, sample: SearchSample, runtime: Runtime
) -> tuple[Partition, int]:
    sweeper = Sweeper(runtime, sample)
    return function(task, sweeper), sweeper.n_passes


def _score(model: Model, sample: SearchSample) -> tuple[HeldOutScore, Partition | None]:
    if len(sample.summary.held_out.rows) < TUNING.least_held_out:
        return TOO_FEW_CELLS, None
    model, sweeper = sample.summary.for_sample(model), Sweeper(SerialRuntime(), sample)
    rows = RowAssigner.of(model).step.scores(sample.sides[0]).argmax(1)
    partition = sweeper.counted(rows, model.column_labels, model.shape)
    return sweeper.score(partition), partition
