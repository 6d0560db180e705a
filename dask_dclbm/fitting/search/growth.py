"""The stages that work on the large sample with every thread, and are judged by held-out events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import TOO_FEW_CELLS, HeldOutScore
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
from dask_dclbm.runtime import SerialRuntime


@dataclass(frozen=True)
class LargeSample:
    """The sample in which a fit grows.

    Attributes
    ----------
    handle, sweeper : draw the sample when it is first needed, and pass over it
    is_everything : whether it is the whole matrix
    is_small : whether it is only the first sample. Then each move is one task, and moves run in
        parallel
    """

    handle: Callable[[], Any]
    sweeper: Callable[[], Sweeper]
    is_everything: bool
    is_small: bool

    def move(self, seed: tuple[int, ...], repeats: int = 1) -> Move:
        if self.is_small:
            return Move(seed, repeats=repeats, sweeps=TUNING.fine_sweeps)
        return Move(
            seed, (SplitBy.CELLS, SplitBy.PROFILE), repeats=repeats, sweeps=TUNING.large_sweeps
        )

    def least_rise(self, effort: Effort) -> float:
        """Return the share of the score that a round must add, which rises with its cost."""
        cost = self.sweeper().summary.nnz / TUNING.sample_cells
        return effort.fine_rise * min(max(cost, 1), TUNING.large_sample_if_fine / 2)


@dataclass(frozen=True)
class _Proposal:
    """A move, in which finer clusters than the criterion's must add `margin` of the score."""

    partition: Partition
    rule: SizeRule
    move: Move
    margin: float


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
        score = sweeper.summary.held_out.mean(lifts).score or 0
        context.report(self.name, state.round, partition.shape, f"held-out score {score:.3f}")
        # Chance must not take a fit beyond the criterion's sizes. Once there, any rise counts.
        errors = 0 if context.rule.is_fine_grained(partition.shape) else TUNING.standard_errors
        rises = [(_rise(sweeper, new, lifts, errors), new) for new in self._propose(state)]
        rise, best = max(rises, key=lambda pair: pair[0])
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

    def _propose(self, state: State) -> list[Partition]:
        assert state.partition is not None
        context, sample = self.context, self.sample
        # Where one doubling does not pay, two may.
        repeats = 1 + state.failed_rounds % 2
        count = context.effort.n_candidates if sample.is_small else 1
        margin = 0 if sample.is_small else sample.least_rise(context.effort)
        moves = (sample.move(context.seed(state, number), repeats) for number in range(count))
        tasks = [_Proposal(state.partition, context.rule, move, margin) for move in moves]
        if sample.is_small:
            runtime = context.problem.runtime
            answers = runtime.map("split and merge", _propose_in_task, tasks, sample.handle())
        else:
            answers = [_propose(task, sample.sweeper()) for task in tasks]
        if sample.is_everything:
            context.problem.n_passes += sum(passes for _, passes in answers)
        return [found for found, _ in answers]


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


def _propose(proposal: _Proposal, sweeper: Sweeper) -> tuple[Partition, int]:
    """Return the likeliest labels after the move, and the passes that it took.

    Splits that lower the criterion are merged back, so that true clusters are not left in
    pieces. But real logs are predicted best at finer sizes than it allows.
    So with `--max-clusters auto`, the splits stay where they predict held-out events better.
    """
    rule, partition, passes = proposal.rule, proposal.partition, sweeper.n_passes
    mover = Mover(sweeper, rule.up_to_ceiling(), proposal.move)
    for _ in range(proposal.move.repeats):
        split = mover.split(partition)
        partition = mover.settled(mover.merged(split))
        if rule.may_pass_cap:
            finer = mover.within_cap(split)
            lifts = sweeper.log_lifts(partition)
            score = sweeper.summary.held_out.mean(lifts).score or 0
            rise = _rise(sweeper, finer, lifts, TUNING.standard_errors)
            if rise > proposal.margin * abs(score):
                partition = finer
    return mover.likeliest(partition), sweeper.n_passes - passes


def _rise(sweeper: Sweeper, after: Partition, before: np.ndarray, standard_errors: float) -> float:
    """Return how far `after` raises the held-out log-lifts `before`, or 0 if that may be chance."""
    rise = sweeper.summary.held_out.mean(sweeper.log_lifts(after) - before)
    return (rise.score or 0) if rise.exceeds(standard_errors) else 0


def _propose_in_task(proposal: _Proposal, sample: SearchSample) -> tuple[Partition, int]:
    return _propose(proposal, Sweeper(SerialRuntime(), sample))


def _score(model: Model, sample: SearchSample) -> tuple[HeldOutScore, Partition | None]:
    if len(sample.summary.held_out.rows) < TUNING.least_held_out:
        return TOO_FEW_CELLS, None
    model, sweeper = sample.summary.for_sample(model), Sweeper(SerialRuntime(), sample)
    rows = RowAssigner.of(model).step.scores(sample.sides[0]).argmax(1)
    partition = sweeper.counted(rows, model.column_labels, model.shape)
    return sweeper.score(partition), partition
