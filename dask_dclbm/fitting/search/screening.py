"""Cheap trials after a warm start, which spare most rounds of split and merge on all rows.

Each returns the model that it began with, and the best that it found.
"""

from dataclasses import replace

import numpy as np

from dask_dclbm.fitting.em import Ascent, Problem, climb
from dask_dclbm.fitting.sample import Sample
from dask_dclbm.fitting.search import candidates
from dask_dclbm.fitting.search.candidates import Move
from dask_dclbm.fitting.search.goal import Goal
from dask_dclbm.model import splitting, steps
from dask_dclbm.model.merging import COLUMNS, ROWS
from dask_dclbm.model.parameters import Model


def try_on_sample(task: tuple[Model, Move, Goal], sample: Sample) -> tuple[Model, Model]:
    """Fit the model to the sample, and make the move there."""
    model, move, goal = task
    before = climb(sample.problem(), Ascent(model.softened()), goal.tol, goal.max_iter).model
    return before, candidates.from_move_on_sample((before, move, goal), sample).best.model


def try_on_columns(problem: Problem, model: Model, move: Move, goal: Goal) -> tuple[Model, Model]:
    """Split and merge only the columns' clusters, with the rows held still, in one pass.

    New columns have too few events to show in a sample. This sees all of their events.
    """
    still = _StillRows(problem, model)
    rows, degrees, corrected = still.rows, problem.column_degrees, problem.degree_corrected
    before = still.iterate(model)
    profiles, rng = rows.column_profiles(degrees), np.random.default_rng(move.seed)
    labels, count = splitting.split(
        before.column_labels,
        before.shape[COLUMNS],
        np.arange(before.shape[COLUMNS]),
        lambda members: splitting.by_surprise(profiles, corrected, rng, members),
    )
    split = steps.first_model(rows, labels, count, degrees, corrected).softened()
    n_rows = model.shape[ROWS]
    goal = replace(goal, most=(n_rows, goal.most[COLUMNS]), free=(False, goal.free[COLUMNS]))
    found = candidates.merge_and_climb(still, split, goal, lambda *_: np.zeros((n_rows, n_rows)), 0)
    return before, found.best.model


class _StillRows(Problem):
    """A problem whose row step always gives what it gave for the first model."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(
            problem.matrix, problem.column_degrees, problem.degree_corrected, problem.runtime
        )
        self.rows = problem.row_step(model)

    def row_step(self, model: Model) -> steps.RowSums:
        return self.rows
