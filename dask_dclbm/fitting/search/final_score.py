"""The stage that makes the held-out score speak of the sizes at which the search has ended."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.search.loop import Context
from dask_dclbm.fitting.search.moves import Move, Mover
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.search.sweeps import Sweeper
from dask_dclbm.fitting.search.working_set import WorkingSet
from dask_dclbm.fitting.sizes import Shape, SizeRule
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.partition import Partition
from dask_dclbm.runtime import SerialRuntime


@dataclass(frozen=True)
class FinalScore:
    """Scores a fit again if its sizes have changed, and gives up chosen sizes that do not predict.

    `training_set` draws the sample that was scored before, where that is the whole matrix.
    """

    context: Context
    training_set: Callable[[], Any] | None
    name = "check"

    def step(self, state: State) -> State:
        context, best, score = self.context, state.best, state.held_out
        shape, scored = best.model.shape, state.partition
        if score.score is None:
            return state.at_next_stage()
        if min(shape) > 1 and self.training_set and scored and _differ(scored.shape, shape):
            task = scored, shape, Move(context.seed(state, 0))
            (score,) = context.problem.runtime.map("score", _score_at, [task], self.training_set())
        if all(context.rule.free) and shape != (1, 1) and _is_worthless(score):
            best = Ascent(best.model.merged(*(np.zeros(size, int) for size in shape)))
        if min(best.model.shape) == 1:  # Such a model is popularity alone.
            score = HeldOutScore(0.0, 0.0, score.n_cells)
        return replace(state, best=best, held_out=score, partition=None).at_next_stage()


def _is_worthless(found: HeldOutScore) -> bool:
    """Tell whether a score is at most 0, or so near that both chance and its size say nothing."""
    return not found.exceeds(0) or (
        found.is_doubtful and (found.score or 0) < TUNING.negligible_score
    )


def _differ(before: Shape, after: Shape) -> bool:
    return not np.allclose(before, after, rtol=TUNING.change_to_score_again)


def _score_at(task: tuple[Partition, Shape, Move], working: WorkingSet) -> HeldOutScore:
    """Merge or split the labels to a shape, still without the held-out cells, and score them."""
    partition, shape, move = task
    sweeper = Sweeper(SerialRuntime(), working)
    mover = Mover(sweeper, SizeRule(shape, shape, (False, False)), move)
    partition = mover.filled(mover.within_limits(partition.without_empty_clusters()))
    return sweeper.score(mover.likeliest(mover.settled(partition)))
