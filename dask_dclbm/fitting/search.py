"""The course of a fit, as steps from one saved state to the next.

    START ─▶ SEARCH (rounds on the sample) ─▶ REFINE ─▶ CHECK (rounds on everything) ─▶ FINISH

A matrix that is its own sample needs no REFINE or CHECK. `--search none` goes from START to FINISH.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_dclbm.fitting import candidates, sample, spectral
from dask_dclbm.fitting.candidates import Candidate, Goal, Move
from dask_dclbm.fitting.em import Ascent, Problem, RowLabels, given_labels
from dask_dclbm.fitting.outcome import SizeTried
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.sample import Sample
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.fitting.streamed_start import streamed_start
from dask_dclbm.model.merging import COLUMNS, ROWS, Merger
from dask_dclbm.model.parameters import Model
from dask_dclbm.progress import Step

Start = Model | tuple[np.ndarray, np.ndarray] | None

# The size at which `auto` begins, on each side.
_FIRST_SIZE = 6
# A round pays if it adds this share of the gain. After a warm start, less is not even kept.
_PAYING, _CLEAR, _CLEAR_NATS = 1e-4, 4e-4, 10.0
# A fit is checked on everything if some merge costs under this share of a cluster's mean gain.
_DOUBTFUL = 0.25


class Stage(IntEnum):
    START = 0
    SEARCH = 1
    REFINE = 2
    CHECK = 3
    FINISH = 4
    DONE = 5


@dataclass(frozen=True)
class State:
    """All that is needed to go on. `idle` counts the latest rounds that did not pay."""

    stage: Stage
    best: Ascent
    round: int = 0
    idle: int = 0
    sizes: tuple[SizeTried, ...] = ()
    n_passes: int = 0


class Search:
    """Takes a fit from state to state. The same state always leads to the same next one."""

    def __init__(
        self, problem: Problem, totals: Totals, settings: FitSettings, cells: int, start: Start
    ) -> None:
        self.problem, self.settings, self.start = problem, settings, start
        self.runtime = problem.runtime
        self.cells = cells
        self.rate = min(cells / (totals.nnz + totals.n_rows), 1.0)
        self.whole = self.rate == 1
        self.goal = _goal(settings, totals, self.whole)
        thorough = settings.search == "thorough"
        self.side_by_side = 6 if thorough else 2
        patience = 2 if cells > 1_500_000 or start is not None else 3 if cells > 100_000 else 4
        self.patience = 4 * patience if thorough else patience
        self.most_rounds = 4 * self.patience + 4

    def begin(self) -> State:
        """Make the start."""
        self.runtime.progress(Step("start", 0))
        if self.start is None and self.settings.search != "none" and max(self.goal.most) > 1:
            return self._kept(None, self._starts(), Stage.SEARCH)
        if isinstance(self.start, Model):
            model = self.start.softened()
        else:
            model = self.problem.from_labels(*self.first_labels(), self._first_shape())
        searches = self.settings.search != "none" and self.start is not None
        return self._counted(State(Stage.REFINE if searches else Stage.FINISH, Ascent(model)))

    def advance(self, state: State) -> State:
        """Take one round or one iteration."""
        if state.stage == Stage.SEARCH:
            return self._search(state)
        if state.stage == Stage.CHECK:
            return self._check(state)
        return self._iterate(state)

    def first_labels(self) -> tuple[RowLabels, np.ndarray]:
        """Return the labels that were given, or else the paper's."""
        shape, seed = self.goal.most, self.settings.seed
        if isinstance(self.start, tuple):
            return partial(given_labels, self.start[0]), self.start[1]
        if shape == (1, 1):
            return _all_in_one, np.zeros(self.problem.matrix.n_columns, np.int32)
        if not self.whole:
            return streamed_start(self.problem, self._sample, shape, seed)
        sides = [(side, shape[side], seed) for side in (ROWS, COLUMNS)]
        rows, columns = self.runtime.map("spectral start", _paper_side, sides, self._sample)
        return partial(given_labels, rows), columns

    def _first_shape(self) -> tuple[int, int]:
        if not isinstance(self.start, tuple):
            return self.goal.most
        rows, columns = (
            int(labels.max()) + 1 if free else most
            for labels, free, most in zip(self.start, self.goal.free, self.goal.most, strict=True)
        )
        return rows, columns

    @cached_property
    def _sample(self) -> Any:
        return sample.draw(self.problem, self.rate, self.cells, self.settings.seed)

    def _starts(self) -> list[Candidate]:
        goal, seed = self.goal, self.settings.seed
        rows, columns = (
            min(most, _FIRST_SIZE) if free else most
            for most, free in zip(goal.most, goal.free, strict=True)
        )
        # On a large log the paper's start costs several times the other, and is the poorer.
        both = self.whole or self.settings.search == "thorough"
        kinds = ("paper" if both else "regularised", "regularised")
        tasks = [
            (kinds[number % 2], (rows, columns), goal, seed + 1000 * number)
            for number in range(self.side_by_side)
        ]
        if self.whole and not any(goal.free):
            # Exactly Algorithm 1, so that the search never ends below it.
            exact = replace(goal, tol=self.settings.tol, max_iter=self.settings.max_iter)
            tasks[0] = ("paper", goal.most, exact, seed)
        return self.runtime.map("spectral start", candidates.from_start, tasks, self._sample)

    def _moves(self, state: State, count: int) -> list[Move]:
        # Splitting every cluster mends most at once, but would only repeat itself on the same fit.
        share = 1.0 if state.idle == 0 else 0.5
        return [
            Move((state.round + number) % 2 == 0, share, (self.settings.seed, state.round, number))
            for number in range(count)
        ]

    def _settled(self, state: State) -> bool:
        if state.idle >= self.patience or state.round >= self.most_rounds:
            return True
        return state.idle > 0 and not self.whole and not self._in_doubt(state.best.model)

    def _search(self, state: State) -> State:
        if self._settled(state):
            if self.whole:
                return replace(state, stage=Stage.FINISH, best=_continued(state.best))
            return replace(state, stage=Stage.REFINE, best=Ascent(state.best.model.softened()))
        self._report("search", state, state.round)
        moves = self._moves(state, self.side_by_side)
        tasks = [(state.best.model, move, self.goal) for move in moves]
        found = self.runtime.map(
            "split and merge", candidates.from_move_on_sample, tasks, self._sample
        )
        return self._kept(state, found, Stage.SEARCH)

    def _check(self, state: State) -> State:
        model = state.best.model
        if self._settled(state) or not self._in_doubt(model):
            return replace(state, stage=Stage.FINISH, best=_continued(state.best))
        self._report("check", state, state.round)
        seed = self.settings.seed + state.round + 1
        rows = sample.draw_for_check(self.problem, model, self.rate, self.cells, seed)

        def on_sample(function: Callable[[Any, Sample], Any], argument: Any) -> Any:
            return self.runtime.map("split and merge", function, [argument], rows)[0]

        (move,) = self._moves(replace(state, idle=0), 1)
        goal = replace(self.goal, split_iterations=self.goal.split_iterations * 2 // 3)
        return self._kept(
            state, [candidates.from_move(self.problem, model, move, goal, on_sample)], Stage.CHECK
        )

    def _in_doubt(self, model: Model) -> bool:
        """Tell whether a cluster that was missed could be worth more than one that was found."""
        if any(self.goal.free) or self.settings.search == "thorough":
            return True
        if self.goal.merit(model) == -np.inf:
            return True
        merger = Merger.of(model, np.zeros((model.shape[0],) * 2))
        cheapest = min(merger.cheapest(ROWS), merger.cheapest(COLUMNS))
        return cheapest < _DOUBTFUL * max(model.gain, 0) / max(model.shape)

    def _iterate(self, state: State) -> State:
        best, refining = state.best, state.stage == Stage.REFINE
        if best.converged or len(best.gains) >= self.settings.max_iter:
            if not refining:
                return replace(state, stage=Stage.DONE)
            sizes = _with_sizes(state.sizes, [candidates.size_record(best.model)], False)
            stage = Stage.SEARCH if self.whole else Stage.CHECK
            return replace(state, stage=stage, round=0, idle=0, sizes=sizes)
        tol = max(self.goal.tol, self.settings.tol) if refining else self.settings.tol
        state = self._counted(replace(state, best=best.advanced(self.problem, tol)))
        self._report("refine" if refining else "iterate", state, len(state.best.gains))
        return state

    def _kept(self, state: State | None, found: list[Candidate], stage: Stage) -> State:
        """Return the state after a round, with the best of what it had and what was found."""
        on_everything = self.whole or stage == Stage.CHECK
        best = max(
            (candidate.best for candidate in found), key=lambda run: self.goal.merit(run.model)
        )
        if state is None:
            state = State(stage, best)
        else:
            gain, old = abs(best.model.gain), self.goal.merit(state.best.model)
            rise = self.goal.merit(best.model) - old
            least = _CLEAR * gain + _CLEAR_NATS if isinstance(self.start, Model) else 0.0
            paid = rise > max(_PAYING * gain, least, 0.01)
            kept = best if rise > least else state.best
            state = replace(
                state, best=kept, round=state.round + 1, idle=0 if paid else state.idle + 1
            )
        if self.whole:
            self.problem.n_passes += sum(candidate.n_passes for candidate in found)
        tried = [record for candidate in found for record in candidate.tried]
        return self._counted(
            replace(state, sizes=_with_sizes(state.sizes, tried, not on_everything))
        )

    def _counted(self, state: State) -> State:
        passes, self.problem.n_passes = self.problem.n_passes, 0
        return replace(state, n_passes=state.n_passes + passes)

    def _report(self, stage: str, state: State, done: int) -> None:
        model = state.best.model
        detail = f"{model.shape[0]} × {model.shape[1]}, gain {model.gain:,.1f}"
        self.runtime.progress(Step(stage, done, None, detail))


def largest_shape(settings: FitSettings, totals: Totals) -> tuple[int, int]:
    """Return the largest K and L that the fit may end with."""
    rows, columns = (
        min(settings.max_clusters, active) if size == "auto" else size
        for size, active in zip(
            settings.sizes, (totals.n_active_rows, totals.n_active_columns), strict=True
        )
    )
    return rows, columns


def _goal(settings: FitSettings, totals: Totals, whole: bool) -> Goal:
    free = (settings.n_row_clusters == "auto", settings.n_column_clusters == "auto")
    small = totals.nnz < 1_000_000
    tol = max(settings.tol, 1e-5 if small else 1e-4)
    return Goal(
        largest_shape(settings, totals),
        free,
        tol,
        12 if small else 8,
        min(settings.max_iter, 60 if small else 25),
    )


def _continued(run: Ascent) -> Ascent:
    """Return a run that goes on, to a finer tolerance."""
    return replace(run, converged=False)


def _with_sizes(
    sizes: tuple[SizeTried, ...], records: list[tuple[int, int, float, float]], sampled: bool
) -> tuple[SizeTried, ...]:
    """Keep the best figures for each size, those from all rows before those from the sample."""
    every = [*sizes, *(SizeTried(*record, sampled) for record in records)]
    every.sort(key=lambda size: (not size.sampled, size.criterion))
    best = {(size.n_row_clusters, size.n_column_clusters): size for size in every}
    return tuple(best[shape] for shape in sorted(best))


def _all_in_one(loaded: Any) -> np.ndarray:
    return np.zeros(loaded.chunk.n_rows, np.int32)


def _paper_side(task: tuple[int, int, int], rows: Sample) -> np.ndarray:
    side, n_clusters, seed = task
    return spectral.paper_side(rows.by_column if side else rows.by_row, n_clusters, seed)
