"""One replicate of the paper's simulation, and the scores of each method on it."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import measures
from dask_dclbm.chunks import token_of
from dask_dclbm.simulation import draw_block_model, paper_mu
from paper_study.methods import Task, solve


@dataclass(frozen=True)
class Setting:
    """A model to draw from, and the starts that profile likelihood gets on it."""

    distribution: str
    degrees: bool
    density: float
    n_rows: int = 800
    n_columns: int = 1000
    n_starts: int = 30


def measure(setting, replicate, methods, _):
    """Draw a matrix, seeded by the setting and the replicate alone, and run the methods."""
    shape = setting.n_rows, setting.n_columns
    name = token_of(setting.distribution, setting.degrees, setting.density, shape)
    truth = draw_block_model(
        *shape,
        paper_mu(setting.density),
        distribution=setting.distribution,
        degrees=setting.degrees,
        seed=np.random.SeedSequence([int(name, 16), replicate]),
    )
    task = Task(truth.matrix, truth.mu.shape, setting.distribution, setting.n_starts, replicate)
    return {method: _figures(truth, *found) for method, *found in solve(methods, task)}


def _figures(truth, answer, seconds):
    rows, columns = truth.row_labels, truth.column_labels
    figures = {
        "row_ari": adjusted_rand_score(rows, answer.row_labels),
        "column_ari": adjusted_rand_score(columns, answer.column_labels),
        "seconds": seconds,
    }
    if answer.mu is None:
        return figures
    canonical = measures.canonical_parameters(truth.mu, rows, columns, truth.theta, truth.lambda_)
    sides = (rows, answer.row_posterior), (columns, answer.column_posterior)
    matches = [measures.match_clusters(*side) for side in sides]
    return figures | {
        "mu_error": measures.mu_error(canonical.mu, answer.mu, *matches),
        "row_misclassified": measures.misclassification_rate(*sides[0]),
        "column_misclassified": measures.misclassification_rate(*sides[1]),
    }
