"""Tasks that each make one attempt at a better fit within a working set, and judge it by EM."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.search.moves import Move, Mover
from dask_dclbm.fitting.search.sweeps import Sweeper, some_rows
from dask_dclbm.fitting.search.working_set import WorkingSet
from dask_dclbm.fitting.sizes import Candidate, Judge, SizeRule, SizeTried
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.moves.merging import overlap
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.steps.assignment import assign_rows
from dask_dclbm.runtime import SerialRuntime


@dataclass(frozen=True)
class Attempt:
    """A move from a model of the matrix, or from labels of the working set."""

    judge: Judge
    move: Move
    start: Model | Partition


def spectral_start(task: tuple[SizeRule, int], working: WorkingSet) -> Partition:
    """Label the set by Dask's randomized SVD and k-means, with the given seed."""
    rule, seed = task
    sides = zip(rule.most, rule.free, strict=True)
    rows, columns = (min(most, TUNING.start_size // (1 + free)) for most, free in sides)
    labels = spectral.regularised_start(working.sample, (rows, columns), seed)
    return Sweeper(SerialRuntime(), working).counted(*labels, (rows, columns))


def make(attempt: Attempt, working: WorkingSet) -> Candidate:
    """Make the move and run EM from where it ends."""
    judge, start, outline = attempt.judge, attempt.start, working.outline
    sweeper = Sweeper(SerialRuntime(), working, attempt.move.sweeps.smoothing)
    mover = Mover(sweeper, judge.rule, attempt.move)
    if isinstance(start, Model):
        partition = mover.moved(sweeper.partition_of(start, mover.random))
    else:
        partition = mover.moved(mover.settled(start))
    problem = working.sample.problem()
    best = judge.climb(problem, outline.model_of(partition))
    best = replace(best, model=outline.widened(best.model))
    return Candidate(best, (SizeTried.of(best.model),), problem.n_passes + sweeper.n_passes)


def prune(task: tuple[Judge, Ascent, float], working: WorkingSet) -> Candidate:
    """Try the merges that are within the slack; see `Judge.pruned`."""
    (judge, run, slack), outline = task, working.outline
    problem, run = working.sample.problem(), replace(run, model=outline.narrowed(run.model))
    found = judge.pruned(problem, run, partial(_overlap_in_set, working=working), slack)
    best = replace(found.best, model=outline.widened(found.best.model))
    return Candidate(best, found.tried, problem.n_passes)


def make_if_better(attempt: Attempt, working: WorkingSet) -> tuple[float, Model] | None:
    """Return what the move adds and its model, if that clearly beats the model refitted here."""
    assert isinstance(attempt.start, Model)
    judge, outline = attempt.judge, working.outline
    before = judge.climb(working.sample.problem(), outline.narrowed(attempt.start)).model
    after = make(replace(attempt, start=outline.widened(before)), working).best.model
    if judge.rule.is_clearly_better(after, before):
        return after.criterion - before.criterion, after
    return None


def row_overlap(model: Model, working: WorkingSet) -> np.ndarray:
    """Return how far each two row clusters of a model of the matrix are one."""
    return _overlap_in_set(working.outline.narrowed(model), working)


def _overlap_in_set(model: Model, working: WorkingSet) -> np.ndarray:
    return overlap(assign_rows(some_rows(working.sides[0]), model).posterior)
