"""After a warm start, split and merge only the columns' clusters, with the rows held fixed.

New columns have too few events to show in a sample. This sees all of their events, in one pass.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk
from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.search.judging import Judge
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.moves.halving import Direction, members_of, upper_halves
from dask_dclbm.model.moves.merging import Merger
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.steps.column_sums import RowSums


def better_columns(problem: Problem, model: Model, judge: Judge, seed: int) -> Model | None:
    """Return the model with other column clusters, if those alone gain clearly."""
    assert isinstance(problem, DenseProblem)
    fixed = _FixedRows(problem, model)
    before = fixed.iterate(model)
    labels, count = before.column_labels, before.shape[COLUMNS]
    members = members_of((labels + 1).astype(np.uint16), np.arange(count) + 1)
    blocks = fixed.rows.column_events(problem.column_degrees)
    profiles = Chunk.of(sp.csr_matrix(np.concatenate([events for _, events in blocks])))
    direction = Direction(2 * TUNING.power_iterations, seed, standardised=True)
    for half in upper_halves(profiles, [some for some in members if len(some) > 1], direction):
        labels[half], count = count, count + 1
    del profiles
    brief = replace(judge, max_iter=min(judge.max_iter, TUNING.quick.sweeps.after_split))
    start = fixed.from_column_labels(fixed.rows, labels, count).with_features(
        ROWS, before.features[ROWS]
    )
    split = brief.run_from(fixed, start).model
    merger = Merger.of(split)
    judge.rule.with_size(ROWS, model.shape[ROWS]).merge(merger)
    after = judge.run_from(fixed, merger.merged(split)).model
    if unused := before.features[COLUMNS]:
        counts = np.zeros((len(unused.counts), after.shape[COLUMNS]))
        after = after.with_features(COLUMNS, unused.with_counts(counts))
    return after if judge.rule.is_clearly_better(after, before) else None


class _FixedRows(DenseProblem):
    """A problem whose row step always gives what it gave for the first model."""

    def __init__(self, problem: DenseProblem, model: Model) -> None:
        corrected = problem.degree_corrected
        super().__init__(problem.matrix, problem.column_degrees, corrected, problem.runtime)
        self.rows = problem.row_step(model)

    def row_step(self, model: Model) -> RowSums:
        return self.rows
