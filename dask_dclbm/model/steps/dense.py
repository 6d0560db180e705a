"""A half-step on chunks of cells, where both sides' posteriors are dense."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels import scoring
from dask_dclbm.model.kernels.padding import (
    Cells,
    aligned,
    lanes_for,
    new_table,
    padded,
    slices,
)
from dask_dclbm.model.posteriors import Posterior
from dask_dclbm.model.priors import NEVER, LogPrior
from dask_dclbm.model.steps.half_step import HalfStep

# With a table of more bytes than this, a kernel mostly waits for memory.
CACHED_TABLE = 2**21
# This many scores stay in the processor's cache between `gather` and `softmax`.
_CACHED_SCORES = 2**17


@dataclass(frozen=True)
class DenseStep:
    """A half-step whose table has been multiplied by the other side's posterior.

    Attributes
    ----------
    table : (n, width) padded, what an event in each column adds to the scores
    entries : (n,) each column's row of `table`, if many columns share a row. The smaller table
        stays in the processor's cache, and is quicker to send
    """

    table: np.ndarray
    prior: LogPrior
    entries: np.ndarray | None = None

    @classmethod
    def of(cls, step: HalfStep, others: Posterior, degrees: np.ndarray) -> DenseStep:
        """Prepare the step, given the other side's degrees. Its unknown members add nothing."""
        by_cluster = padded(step.table)
        values, unknown, entries = others.toarray(), np.flatnonzero(~others.known), None
        is_large = 4 * len(others) * by_cluster.shape[1] > CACHED_TABLE
        if is_large and (shared := _distinct_rows(others, degrees)):
            (values, entries), unknown = shared, unknown[:0]
        table = new_table(len(values), by_cluster.shape[1], zeroed=False)
        np.matmul(values, by_cluster, out=table)
        table[unknown] = 0
        return cls(table, step.prior, entries)

    def scores(self, chunk: Chunk) -> np.ndarray:
        """Return the padded scores (rows, width) of a chunk's rows."""
        scores = new_table(chunk.n_rows, self.table.shape[1], zeroed=False)
        for _ in self._scored(chunk, scores):
            pass
        return scores

    def update(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' padded posterior and its sums, as `normalised` describes them."""
        width = self.table.shape[1]
        posterior, sums = new_table(chunk.n_rows, width, zeroed=False), np.zeros((3, width))
        for scores, degrees in self._scored(chunk, posterior):
            sums[2, 0] += scoring.softmax(scores, degrees, sums, lanes_for(width))
        return posterior, sums

    def _scored(self, chunk: Chunk, scores: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Fill `scores` a few rows at a time. Yields each part with its degrees, while in cache."""
        table, width = aligned(self.table), self.table.shape[1]
        size = scoring.BLOCK * max(_CACHED_SCORES // (scoring.BLOCK * width), 1)
        degrees, lanes = np.empty(size, np.float32), lanes_for(width)
        for rows, (indptr, indices, weights) in self._slices(chunk):
            features = chunk.features and chunk.features.rows(rows.start, rows.stop)
            for batch, prior in self.prior.in_batches(rows.stop - rows.start, features):
                prior = padded(prior, NEVER)
                for first in range(batch.start, batch.stop, size):
                    stop = min(first + size, batch.stop)
                    part, starts = scores[rows][first:stop], indptr[first : stop + 1]
                    log_prior = prior[first - batch.start :] if len(prior) > 1 else prior
                    scoring.gather(starts, indices, weights, table, log_prior, part, degrees, lanes)
                    yield part, degrees[: stop - first]

    def _slices(self, chunk: Chunk) -> Iterator[tuple[slice, Cells]]:
        """Yield runs of rows, whose cells name rows of the table instead of columns."""
        for rows, (indptr, indices, weights) in slices(chunk):
            if self.entries is not None:
                indices = read_only(scoring.look_up(read_only(self.entries), indices))
            yield rows, (indptr, indices, weights)


def product(chunk: Chunk, table: np.ndarray) -> np.ndarray:
    """Return A @ table in float32, for a table (n, width) that is already padded."""
    return DenseStep(table, LogPrior(np.zeros(table.shape[1]))).scores(chunk)


def _distinct_rows(others: Posterior, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a table of posteriors in which certain members share a row, and each member's row.

    Returns None unless the members that are certain of a cluster have most of the events.
    """
    values, n_clusters = others.toarray(), len(others.background)
    entries = scoring.certain_clusters(read_only(values)) + 1
    uncertain = np.flatnonzero((entries == 0) & others.known)
    if degrees[uncertain].sum() > degrees.sum() / 2:
        return None
    entries[~others.known] = 0
    entries[uncertain] = np.arange(len(uncertain)) + n_clusters + 1
    rows = np.vstack([np.eye(n_clusters + 1, n_clusters, -1, np.float32), values[uncertain]])
    return rows, entries.astype(np.min_scalar_type(len(rows)))
