"""One attempt at a better fit: a fresh start, or a round of splits and merges."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_dclbm.fitting.em import Ascent, Problem, climb
from dask_dclbm.fitting.outcome import SizeTried
from dask_dclbm.fitting.sample import Sample
from dask_dclbm.fitting.search.goal import Goal
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.model import splitting
from dask_dclbm.model.assignment import assign_rows, row_profiles
from dask_dclbm.model.merging import COLUMNS, ROWS, Merger, overlap
from dask_dclbm.model.parameters import Model

# Runs `function(argument, sample)` where the sample is.
OnSample = Callable[[Callable[[Any, Sample], Any], Any], Any]

# A merge that looks this many times too dear may still pay once EM has moved the members.
_PRUNING_SLACK = 4


@dataclass(frozen=True)
class Candidate:
    """The best run of one attempt, the figures of each of its runs, and the passes taken."""

    best: Ascent
    tried: tuple[SizeTried, ...]
    n_passes: int

    def reindexed(self, positions: np.ndarray) -> Candidate:
        """Return the candidate for other columns, as `Model.reindexed` does."""
        return replace(self, best=replace(self.best, model=self.best.model.reindexed(positions)))


@dataclass(frozen=True)
class Move:
    """A round of splits and merges: along cells or profiles, of this share of the clusters."""

    by_cells: bool
    share: float
    seed: tuple[int, ...]


def from_start(task: tuple[str, tuple[int, int], Goal, int], sample: Sample) -> Candidate:
    """Climb from the "paper" or the "regularised" start, made with the given sizes."""
    if sample.narrowed:
        narrow, places = sample.narrowed
        return from_start(task, narrow).reindexed(places)
    kind, shape, goal, seed = task
    start = spectral.paper_start if kind == "paper" else spectral.regularised_start
    problem, on_sample = sample.problem(), partial(_here, sample)
    model = sample.model_of(*start(sample, shape, seed), shape)
    if any(goal.free):
        return merge_and_climb(problem, model, goal, on_sample, slack=np.inf)
    best = climb(problem, Ascent(model), goal.tol, goal.max_iter)
    return Candidate(best, (), problem.n_passes)


def from_move_on_sample(task: tuple[Model, Move, Goal], sample: Sample) -> Candidate:
    """Make a move within the sample."""
    if sample.narrowed:
        (model, move, goal), (narrow, places) = task, sample.narrowed
        model = model.reindexed(np.flatnonzero(places >= 0))
        return from_move_on_sample((model, move, goal), narrow).reindexed(places)
    return from_move(sample.problem(), *task, partial(_here, sample))


def from_move(
    problem: Problem, model: Model, move: Move, goal: Goal, on_sample: OnSample
) -> Candidate:
    """Split clusters as the sample suggests, iterate, merge back, and climb."""
    column_profiles = None
    if not move.by_cells:
        column_profiles = problem.row_step(model).column_profiles(problem.column_degrees)
    to_beat = model.gain if model.shape == goal.most and not any(goal.free) else -np.inf
    model = on_sample(_split, (model, move, goal, column_profiles))
    return merge_and_climb(problem, model, goal, on_sample, _PRUNING_SLACK, to_beat)


def _here(sample: Sample, function: Callable[[Any, Sample], Any], argument: Any) -> Any:
    return function(argument, sample)


def _split(task: tuple[Model, Move, Goal, np.ndarray | None], sample: Sample) -> Model:
    model, move, goal, column_profiles = task
    rng = np.random.default_rng(move.seed)
    directions: list[splitting.Direction]
    if column_profiles is None:
        sides = (sample.by_row, sample.by_column)
        directions = [partial(splitting.by_cells, cells, rng) for cells in sides]
    else:
        sides = (row_profiles(sample.chunk, model), column_profiles)
        directions = [partial(splitting.by_profile, p, model.degree_corrected, rng) for p in sides]
    labels, shape = [assign_rows(sample.chunk, model).labels, model.column_labels], []
    for side in (ROWS, COLUMNS):
        # Clusters that are nobody's likeliest go, so their places are seeded afresh.
        used = np.unique(labels[side][labels[side] >= 0])
        labels[side] = np.where(labels[side] < 0, -1, np.searchsorted(used, labels[side]))
        least = 1 if goal.free[side] else goal.most[side]
        wanted = max(round(move.share * len(used)), least + 1 - len(used), 1)
        chosen = rng.permutation(len(used))[: wanted if goal.most[side] > 1 else 0]
        labels[side], count = splitting.split(labels[side], len(used), chosen, directions[side])
        while count < least:
            before, everyone = count, rng.permutation(count)[: least - count]
            labels[side], count = splitting.split(labels[side], count, everyone, directions[side])
            if count == before:
                break
        shape.append(max(count, least))
    return sample.model_of(labels[ROWS], labels[COLUMNS], (shape[0], shape[1])).softened()


def _row_overlap(model: Model, sample: Sample) -> np.ndarray:
    rows = assign_rows(sample.chunk, model)
    return overlap(rows.posterior[rows.labels >= 0] if rows.labels.max() >= 0 else rows.posterior)


def _merged(model: Model, goal: Goal, on_sample: OnSample) -> Model:
    merger = Merger.of(model, on_sample(_row_overlap, model))
    # A cluster's penalty grows with the other side's size, so the clear cases of both go first.
    for share in (0.25, 0.5, 1.0):
        for side in goal.free_sides:
            merger.merge(side, model.shape[side], share)
    for side in (ROWS, COLUMNS):
        merger.merge(side, goal.most[side])
    return merger.merged()


def merge_and_climb(
    problem: Problem,
    model: Model,
    goal: Goal,
    on_sample: OnSample,
    slack: float,
    to_beat: float = -np.inf,
) -> Candidate:
    """Iterate, merge and climb; then on free sides, try each merge that is within `slack`."""
    large = climb(problem, Ascent(model), goal.tol, goal.split_iterations)
    merged = Ascent(_merged(large.model, goal, on_sample))
    best = climb(problem, merged, goal.tol, goal.max_iter, to_beat)
    tried = [SizeTried.of(run.model) for run in (large, best) if goal.merit(run.model) > -np.inf]
    best = max(best, large, key=lambda run: goal.merit(run.model))
    open_sides = goal.free_sides
    while open_sides := [side for side in open_sides if best.model.shape[side] > 1]:
        merger = Merger.of(best.model, on_sample(_row_overlap, best.model))
        ratio, side = min((_dearness(merger, side), side) for side in open_sides)
        if ratio > slack:
            break
        merger.merge(side, best.model.shape[side] - 1, 1.0)
        smaller = climb(problem, Ascent(merger.merged()), goal.tol, goal.max_iter)
        tried.append(SizeTried.of(smaller.model))
        if smaller.model.criterion > best.model.criterion:
            best = smaller
        else:
            open_sides.remove(side)
    return Candidate(best, tuple(tried), problem.n_passes)


def _dearness(merger: Merger, side: int) -> float:
    return merger.cheapest(side) / merger.saving(side)
