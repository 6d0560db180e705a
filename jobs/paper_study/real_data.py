"""What the two studies of real data share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from dask_dclbm import InputError
from dask_dclbm.chunks import token_of
from paper_study.output import by_method


@dataclass(frozen=True)
class Sizes:
    """A fit to the data whose digest is `data`. Its replicates are seeds."""

    data: str
    n_row_clusters: int
    n_column_clusters: int
    n_starts: int


def read_table(path, least_fields, **options):
    """Read a delimited file, or say what is wrong with it."""
    try:
        table = pd.read_csv(path, keep_default_na=False, **options)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. See docs/paper.md.") from None
    if table.empty or table.shape[1] < least_fields:
        raise InputError(f"{path} needs lines of {least_fields} fields. See docs/paper.md.")
    return table


def to_matrix(rows, columns, weights):
    """Return the summed matrix, and the sorted ids of its rows and of its columns."""
    row_ids, row_numbers = np.unique(rows, return_inverse=True)
    column_ids, column_numbers = np.unique(columns, return_inverse=True)
    return sp.csr_matrix((weights, (row_numbers, column_numbers))), row_ids, column_ids


def digest(matrix, classes):
    """Return a digest of the matrix and its known classes."""
    return token_of(matrix.indptr, matrix.indices, matrix.data, classes)


def best_trials(frame):
    """Yield each method with its trial of highest objective, and all its trials.

    The known classes play no part in the choice. Spectral has no objective: its seed 0 is taken.
    """
    for method, trials in by_method(frame):
        yield method, trials.loc[trials.objective.idxmax()], trials
