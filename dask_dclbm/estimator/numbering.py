"""Keep an estimator's cluster numbers through a warm start, and use them as its labels."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dask_dclbm.model.parameters import Model, ranks
from dask_dclbm.model.posteriors import batches
from dask_dclbm.results import Numbering


def inherited(model: Model, earlier: Model, numbering: Numbering) -> Numbering:
    """Number the clusters of `model` after those of an `earlier` one of the same columns.

    Column clusters are matched by their members, and row clusters by where their events go.
    """
    known = model.column_degrees * (earlier.column_degrees > 0)
    shared = np.zeros((model.shape[1], earlier.shape[1]))
    for run in batches(len(known), max(shared.shape)):
        now, before = (each.columns.take(run).toarray() for each in (model, earlier))
        shared += (now * known[run, None]).T @ before
    carried = model.blocks @ (shared / np.maximum(shared.sum(1, keepdims=True), 1e-300))
    likeness = np.sqrt(_shares(carried)) @ np.sqrt(_shares(earlier.blocks)).T
    rows, next_row = _matched(likeness, numbering.rows, numbering.next_row)
    columns, next_column = _matched(shared, numbering.columns, numbering.next_column)
    return Numbering(rows, columns, next_row, next_column)


def in_order_of_numbers(model: Model, numbering: Numbering) -> tuple[Model, Numbering]:
    """Reorder the clusters so that their numbers rise, as scikit-learn's `classes_` do."""
    sides = numbering.rows, numbering.columns
    rows, columns = (tuple(sorted(numbers)) for numbers in sides)
    if (rows, columns) != sides:
        model = model.regrouped(*map(ranks, sides))
    return model, Numbering(rows, columns, numbering.next_row, numbering.next_column)


def as_numbers(positions: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the number of the cluster at each position in `mu_`; −1 stays −1."""
    return np.append(numbers, -1).astype(np.int32)[positions]


def _shares(blocks: np.ndarray) -> np.ndarray:
    return blocks / np.maximum(blocks.sum(1, keepdims=True), 1e-300)


def _matched(
    likeness: np.ndarray, numbers: tuple[int, ...], unused: int
) -> tuple[tuple[int, ...], int]:
    """Return each new cluster's number, and the next that has never been used."""
    found = np.full(len(likeness), -1)
    new, old = linear_sum_assignment(likeness, maximize=True)
    found[new] = np.array(numbers)[old]
    n_born = len(found) - len(new)
    found[found < 0] = np.arange(unused, unused + n_born)
    return tuple(found.tolist()), unused + n_born
