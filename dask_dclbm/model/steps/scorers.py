"""The tables from which an E step scores each cluster."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model import kernels
from dask_dclbm.model.kernels.padding import Cells, new_table, padded, read_only, slices
from dask_dclbm.model.parameters import SMALLEST_LIFT, Model
from dask_dclbm.model.posteriors import whole

# The score of padding, and of a cluster with no members.
NEVER = -1e37
# Bytes of a table beyond which a kernel mostly waits for memory.
CACHED_TABLE = 2**21


@dataclass(frozen=True)
class Scorer:
    """An E step: posterior = softmax(events @ table + bias), padded to whole vectors.

    Where many columns would have equal rows in the table, they share one, and `entries` (n,)
    gives each column's row. Such a table stays in the CPU's cache, and is quickly sent.
    """

    table: np.ndarray
    bias: np.ndarray
    n_clusters: int
    entries: np.ndarray | None = None

    def slices(self, chunk: Chunk) -> Iterator[tuple[slice, Cells]]:
        """Yield runs of rows, whose cells name rows of the table in place of columns."""
        for rows, (indptr, indices, weights) in slices(chunk):
            if self.entries is not None:
                indices = read_only(kernels.look_up(read_only(self.entries), indices))
            yield rows, (indptr, indices, weights)


def cluster_scorer(model: Model) -> Scorer:
    """Return the row step for events that are already counted by column cluster."""
    n_others = model.column_sizes.sum()
    return _scorer(model, model.lift.T, model.column_exposure, n_others, model.pi)


def row_scorer(model: Model) -> Scorer:
    """Return the row step. Events in columns that the model has not seen count for nothing."""
    by_cluster = cluster_scorer(model)
    posterior, degrees = whole(model.column_posterior), model.column_degrees
    unseen, entries = np.flatnonzero(degrees == 0), None
    if 4 * len(degrees) * len(by_cluster.bias) > CACHED_TABLE and (shared := _shared_rows(model)):
        (posterior, entries), unseen = shared, unseen[:0]
    table = new_table(len(posterior), len(by_cluster.bias), zeroed=False)
    np.matmul(posterior, by_cluster.table, out=table)
    table[unseen] = 0
    return Scorer(table, by_cluster.bias, by_cluster.n_clusters, entries)


def _shared_rows(model: Model) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the posteriors of unseen, certain and other columns, and each column's among them.

    None, unless the columns that are certain of a cluster have most of the events.
    """
    posterior, degrees = whole(model.column_posterior), model.column_degrees
    n_clusters = posterior.shape[1]
    entries = kernels.certain_clusters(read_only(posterior)) + 1
    uncertain = np.flatnonzero((entries == 0) & (degrees > 0))
    if degrees[uncertain].sum() > degrees.sum() / 2:
        return None
    entries[degrees == 0] = 0
    entries[uncertain] = np.arange(len(uncertain)) + n_clusters + 1
    rows = np.vstack([np.eye(n_clusters + 1, n_clusters, -1, np.float32), posterior[uncertain]])
    return rows, entries.astype(np.min_scalar_type(len(rows)))


def column_scorer(model: Model, row_sizes: np.ndarray, row_events: np.ndarray) -> Scorer:
    """Return the column step, for rows whose clusters have these sizes and events."""
    exposure = row_events if model.degree_corrected else row_sizes
    return _scorer(model, model.lift, exposure / exposure.sum(), row_sizes.sum(), model.rho)


def _scorer(
    model: Model, lift: np.ndarray, exposure: np.ndarray, n_others: float, prior: np.ndarray
) -> Scorer:
    table = np.log(np.maximum(lift, SMALLEST_LIFT))
    bias = np.log(prior, out=np.full(len(prior), NEVER), where=prior > 0)
    rates = exposure @ lift
    # The expected count is the degree times a rate, so the table can carry it; with no degree
    # correction it is the same for all. Only differences matter, and small ones keep their digits.
    rates -= rates.min()
    if model.degree_corrected:
        table -= rates
    else:
        bias -= rates * n_others * model.density
    return Scorer(padded(table), padded(bias, NEVER), len(prior))
