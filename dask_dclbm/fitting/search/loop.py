"""The course of a fit, as steps from one saved state to the next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.em import Ascent, Problem, RowLabels, climb, given_labels
from dask_dclbm.fitting.outcome import SizeTried
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.sample import Sample, Sampling
from dask_dclbm.fitting.search import candidates, screening
from dask_dclbm.fitting.search.candidates import Candidate, Move
from dask_dclbm.fitting.search.goal import Goal
from dask_dclbm.fitting.search.state import Stage, State, best_of_each
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.fitting.starts.streamed import streamed_start
from dask_dclbm.model.merging import COLUMNS, ROWS, Merger
from dask_dclbm.model.parameters import Model
from dask_dclbm.progress import Step

Start = Model | tuple[np.ndarray, np.ndarray] | None

# The size at which `auto` begins, on each side.
_FIRST_SIZE = 6
# A round pays if it adds this share of the gain.
_PAYING = 1e-4
# After a warm start, a change is kept only if it adds this share of the gain and these nats.
_CLEAR, _CLEAR_NATS = 4e-4, 10.0
# A fit is in doubt if some merge costs under this share of a cluster's mean gain.
_DOUBTFUL = 0.25


class Search:
    """Takes a fit from state to state. The same state always leads to the same next one."""

    def __init__(
        self, problem: Problem, totals: Totals, settings: FitSettings, cells: int, start: Start
    ) -> None:
        self.problem, self.settings, self.start = problem, settings, start
        self.runtime = problem.runtime
        self.goal = Goal.of(settings, totals, warm=start is not None)
        self.sampling = Sampling.of(totals, cells, self.goal.most[ROWS], settings.seed)

    def begin(self) -> State:
        """Make the start."""
        self.runtime.progress(Step("start", 0))
        searches = self.settings.search != "none"
        if searches and self.start is None and max(self.goal.most) > 1:
            found = self._starts()
            return self._recorded(State(Stage.SEARCH, self._best(found)), found)
        if isinstance(self.start, Model):
            model = self.start.softened()
        else:
            model = self.problem.from_labels(*self.first_labels(), self._first_shape())
        stage = Stage.REFINE if searches and self.start is not None else Stage.FINISH
        return self._counted(State(stage, Ascent(model)))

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
            return _all_in_one, np.where(self.problem.column_degrees > 0, 0, -1)
        if not self.sampling.whole:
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
        return self.sampling.draw(self.problem)

    def _starts(self) -> list[Candidate]:
        goal, seed = self.goal, self.settings.seed
        rows, columns = (
            min(most, _FIRST_SIZE) if free else most
            for most, free in zip(goal.most, goal.free, strict=True)
        )
        # On a large log the paper's start costs several times the other, and is the poorer.
        both = self.sampling.whole or self.settings.search == "thorough"
        kinds = ("paper" if both else "regularised", "regularised")
        tasks = [
            (kinds[number % 2], (rows, columns), goal, seed + 1000 * number)
            for number in range(goal.side_by_side)
        ]
        if self.sampling.whole and not any(goal.free):
            # Exactly Algorithm 1, so that the search never ends below it.
            exact = replace(goal, tol=self.settings.tol, max_iter=self.settings.max_iter)
            tasks[0] = ("paper", goal.most, exact, seed)
        return self.runtime.map("spectral start", candidates.from_start, tasks, self._sample)

    def _search(self, state: State) -> State:
        if self._settled(state):
            if self.sampling.whole:
                return self._finishing(state)
            return replace(state, stage=Stage.REFINE, best=Ascent(state.best.model.softened()))
        self._report("search", state, state.round)
        if found := self._from_columns(state):
            return self._after(state, [found])
        # Splitting every cluster mends most at once, but would only repeat itself on the same fit.
        share = 1.0 if state.idle == 0 else 0.5
        tasks = [
            (state.best.model, self._move(state, number, share), self.goal)
            for number in range(self.goal.side_by_side)
        ]
        make = candidates.from_move_on_sample
        return self._after(state, self.runtime.map("split and merge", make, tasks, self._sample))

    def _check(self, state: State) -> State:
        model = state.best.model
        if self._settled(state) or not self._in_doubt(model):
            return self._finishing(state)
        self._report("check", state, state.round)
        if found := self._from_columns(state):
            return self._after(state, [found])
        rows = self.sampling.draw_for_check(self.problem, model, state.round)
        screens = isinstance(self.start, Model) and self.settings.search == "quick"
        if screens and not self._promising(state, rows):
            return self._finishing(self._counted(state))

        def on_sample(function: Callable[[Any, Sample], Any], argument: Any) -> Any:
            return self.runtime.map("split and merge", function, [argument], rows)[0]

        # With all the events behind it, a split takes hold sooner.
        goal = replace(self.goal, split_iterations=self.goal.split_iterations * 2 // 3)
        found = candidates.from_move(self.problem, model, self._move(state, 1, 1), goal, on_sample)
        return self._after(state, [found])

    def _from_columns(self, state: State) -> Candidate | None:
        """After a warm start, climb from other column clusters if those alone gain clearly."""
        if not isinstance(self.start, Model) or state.idle:
            return None
        goal, move = self.goal, self._move(state, 4, 1)
        before, after = screening.try_on_columns(self.problem, state.best.model, move, goal)
        if not self._is_clear(before, after):
            return None
        best = climb(self.problem, Ascent(after), goal.tol, goal.max_iter)
        return Candidate(best, (SizeTried.of(best.model),), 0)

    def _promising(self, state: State, rows: Any) -> bool:
        """Tell whether a round within the sample `rows` gains clearly."""
        tasks = [(state.best.model, self._move(state, number, 1), self.goal) for number in (2, 3)]
        trials = self.runtime.map("split and merge", screening.try_on_sample, tasks, rows)
        return any(self._is_clear(*trial) for trial in trials)

    def _is_clear(self, before: Model, after: Model) -> bool:
        rise = self.goal.merit(after) - self.goal.merit(before)
        return rise > _CLEAR * abs(after.gain) + _CLEAR_NATS

    def _move(self, state: State, number: int, share: float) -> Move:
        seed = (self.settings.seed, int(state.stage), state.round, number)
        return Move((state.round + number) % 2 == 0, share, seed)

    def _settled(self, state: State) -> bool:
        if state.idle >= self.goal.patience or state.round >= self.goal.most_rounds:
            return True
        return state.idle > 0 and not self.sampling.whole and not self._in_doubt(state.best.model)

    def _in_doubt(self, model: Model) -> bool:
        """Tell whether a cluster that was missed could be worth more than one that was found."""
        goal = self.goal
        if any(goal.free) or self.settings.search == "thorough" or model.shape != goal.most:
            return True
        merger = Merger.of(model, np.zeros((model.shape[ROWS],) * 2))
        cheapest = min(merger.cheapest(ROWS), merger.cheapest(COLUMNS))
        return cheapest < _DOUBTFUL * max(model.gain, 0) / max(model.shape)

    def _iterate(self, state: State) -> State:
        best, refining = state.best, state.stage == Stage.REFINE
        if best.converged or len(best.gains) >= self.settings.max_iter:
            sizes = best_of_each([*state.sizes, SizeTried.of(best.model)])
            if not refining:
                return replace(state, stage=Stage.DONE, sizes=sizes)
            stage = Stage.SEARCH if self.sampling.whole else Stage.CHECK
            return replace(state, stage=stage, round=0, idle=0, sizes=sizes)
        tol = self.goal.tol if refining else self.settings.tol
        after = best.advanced(self.problem, tol)
        if refining and not best.gains and isinstance(self.start, Model):
            # Its gain was of other events, so there is no rise to judge a warm start by.
            distance = after.model.distance_from(best.model)
            after = replace(after, converged=distance <= self.settings.tol * after.model.gain)
        state = self._counted(replace(state, best=after))
        self._report("refine" if refining else "iterate", state, len(after.gains))
        return state

    def _finishing(self, state: State) -> State:
        """Let the best run go on, unless it has met the user's finer tolerance already."""
        best, last = state.best, state.best.gains[-2:]
        met = best.converged and last[-1] - last[0] <= self.settings.tol * abs(last[-1])
        return replace(state, stage=Stage.FINISH, best=replace(best, converged=met))

    def _best(self, found: list[Candidate]) -> Ascent:
        runs = (candidate.best for candidate in found)
        return max(runs, key=lambda run: self.goal.merit(run.model))

    def _after(self, state: State, found: list[Candidate]) -> State:
        """Return the state after a round, with the best of what it had and what was found."""
        best = self._best(found)
        gain = abs(best.model.gain)
        rise = self.goal.merit(best.model) - self.goal.merit(state.best.model)
        warm = isinstance(self.start, Model)
        better = self._is_clear(state.best.model, best.model) if warm else rise > 0
        idle = 0 if better and rise > max(_PAYING * gain, 0.01) else state.idle + 1
        kept = best if better else state.best
        return self._recorded(replace(state, best=kept, round=state.round + 1, idle=idle), found)

    def _recorded(self, state: State, found: list[Candidate]) -> State:
        sampled = state.stage == Stage.SEARCH and not self.sampling.whole
        if self.sampling.whole:
            self.problem.n_passes += sum(candidate.n_passes for candidate in found)
        tried = [replace(size, sampled=sampled) for candidate in found for size in candidate.tried]
        return self._counted(replace(state, sizes=best_of_each([*state.sizes, *tried])))

    def _counted(self, state: State) -> State:
        passes, self.problem.n_passes = self.problem.n_passes, 0
        return replace(state, n_passes=state.n_passes + passes)

    def _report(self, stage: str, state: State, done: int) -> None:
        model = state.best.model
        detail = f"{model.shape[ROWS]} × {model.shape[COLUMNS]}, gain {model.gain:,.1f}"
        self.runtime.progress(Step(stage, done, None, detail))


def _all_in_one(loaded: LoadedChunk) -> np.ndarray:
    return np.where(np.diff(loaded.chunk.indptr) > 0, 0, -1)


def _paper_side(task: tuple[int, int, int], rows: Sample) -> np.ndarray:
    side, n_clusters, seed = task
    return spectral.paper_side(rows.by_column if side else rows.by_row, n_clusters, seed)
