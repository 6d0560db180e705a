"""Use cluster numbers as an estimator's labels."""

import numpy as np

from dask_dclbm.model.parameters import Model, ranks
from dask_dclbm.results import Numbering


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
