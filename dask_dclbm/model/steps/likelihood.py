"""The probability that a fitted model gives to rows that it may not have seen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, logsumexp, xlogy

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.parameters import SMALLEST_LIFT, Model
from dask_dclbm.model.posteriors import batches


@dataclass(frozen=True)
class Likelihood:
    """Gives the log-probability of rows' events in the columns that a model knows.

    Both the row's cluster and the columns' are summed out, so the figure is a true probability
    whatever K and L are. With degree correction, θ is estimated from the row itself.

    Attributes
    ----------
    popularity : (n,) each column's share of Σλ
    rates : (K,) the events that each cluster expects for a unit of a row's activity
    """

    model: Model
    popularity: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, model: Model) -> Likelihood:
        popularity = model.column_degrees if model.degree_corrected else model.column_degrees > 0
        popularity = popularity / popularity.sum()
        return cls(model, popularity, model.lift @ model.columns.weighted_sum(popularity))

    def __call__(self, chunk: Chunk) -> np.ndarray:
        """Return (rows,) the log-probability of each row."""
        model, chunk = self.model, chunk.keeping(self.popularity[chunk.indices] > 0)
        degrees = chunk.row_degrees()
        mean_degree = model.total_weight / model.row_sizes.sum()
        activity = degrees if model.degree_corrected else np.full(len(degrees), mean_degree)
        by_cluster = -np.outer(activity, self.rates)
        used, positions = np.unique(chunk.indices, return_inverse=True)
        arrays = chunk.weights.astype(np.float64), positions, chunk.indptr
        cells = sp.csr_matrix(arrays, (chunk.n_rows, len(used))).tocsc()
        for batch in batches(len(used), max(model.shape)):
            lift = model.columns.take(used[batch]).toarray() @ model.lift.T
            rates = np.maximum(lift, SMALLEST_LIFT) * self.popularity[used[batch], None]
            by_cluster += cells[:, batch] @ np.log(np.maximum(rates, 1e-300))
        log_factorials = gammaln(np.add(chunk.weights, 1, dtype=float))
        constant = xlogy(degrees, activity) - replace(chunk, weights=log_factorials).row_degrees()
        return logsumexp(by_cluster, axis=1, b=model.pi) + constant
