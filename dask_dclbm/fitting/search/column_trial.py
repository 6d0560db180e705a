"""After a warm start, split and merge only the columns' clusters, with the rows held still.

New columns have too few events to show in a sample. This sees all of their events, in one pass.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk
from dask_dclbm.fitting.em import Problem
from dask_dclbm.fitting.sizes import Judge
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.moves.halving import Direction, members_of, upper_halves
from dask_dclbm.model.moves.merging import Merger
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.steps import dense as steps


def better_columns(problem: Problem, model: Model, judge: Judge, seed: int) -> Model | None:
    """Return the model with other column clusters, if those alone gain clearly."""
    still, degrees = _StillRows(problem, model), problem.column_degrees
    before = still.iterate(model)
    labels, count = before.column_labels, before.shape[COLUMNS]
    members = members_of((labels + 1).astype(np.uint16), np.arange(count) + 1)
    profiles = Chunk.of(sp.csr_matrix(still.rows.column_profiles(degrees)))
    direction = Direction(2 * TUNING.power_iterations, seed, standardised=True)
    for half in upper_halves(profiles, [some for some in members if len(some) > 1], direction):
        labels[half], count = count, count + 1
    del profiles
    split = steps.first_model(still.rows, labels, count, degrees, problem.degree_corrected)
    rule = judge.rule.holding(ROWS, model.shape[ROWS])
    brief = replace(judge, max_iter=min(judge.max_iter, TUNING.quick.sweeps.after_split))
    split = brief.climb(still, split).model
    merger = Merger.of(split)
    rule.merge(merger)
    after = judge.climb(still, merger.merged(split)).model
    return after if judge.rule.is_clearly_better(after, before) else None


class _StillRows(Problem):
    """A problem whose row step always gives what it gave for the first model."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(
            problem.matrix, problem.column_degrees, problem.degree_corrected, problem.runtime
        )
        self.rows = problem.row_step(model)

    def row_step(self, model: Model) -> steps.RowSums:
        return self.rows
