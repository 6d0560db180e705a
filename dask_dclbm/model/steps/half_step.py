"""The E step of either side, which is half of an iteration.

    posterior = softmax(cells @ the other side's posterior @ table + log prior)

A `HalfStep` is the table and the log prior. Cells that are already counted by the other side's
clusters are updated here. For chunks of cells, `DenseStep`, `CompactStep` and `PackedStep`
multiply by the other side's posterior, each in the form that it is named after.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels.padding import lanes_for, padded
from dask_dclbm.model.kernels.scoring import softmax
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS, oriented
from dask_dclbm.model.priors import NEVER, LogPrior

# A node of a network has three kinds of cells, in this order.
SENT, RECEIVED, LOOPS = KINDS_OF_LINKS = range(3)


@dataclass(frozen=True)
class HalfStep:
    """What scores the K clusters of one side.

    Attributes
    ----------
    table : (L, K) float32, what an event in each of the other side's clusters adds to the scores.
        For the nodes of a network it has L rows for each of `KINDS_OF_LINKS`
    """

    table: np.ndarray
    prior: LogPrior

    @classmethod
    def of(
        cls, model: Model, side: int, others: tuple[np.ndarray, np.ndarray] | None = None
    ) -> HalfStep:
        """Return the step of the rows or of the columns.

        If the other side has been updated since the model's M step, `others` are the members (L,)
        and the events (L,) that its clusters have now.
        """
        if others is None:
            other_sizes = model.column_sizes if side == ROWS else model.row_sizes
            exposure = model.column_exposure if side == ROWS else model.row_exposure
        else:
            other_sizes, exposure = others[0], others[1 if model.degree_corrected else 0]
            exposure = exposure / exposure.sum()
        table, prior = oriented(model.log_lift, side).T, model.log_prior(side)
        rates = exposure @ oriented(model.lift, side).T
        rates -= rates.min()  # Only differences matter, and small ones keep their digits.
        if model.degree_corrected:
            # A member's expected count is its degree times a rate, so each event can carry a part.
            table = table - rates
        else:
            prior = prior.shifted(-(rates * other_sizes.sum() * model.density))
        return cls(table.astype(np.float32), prior)

    @classmethod
    def of_nodes(cls, model: Model) -> HalfStep:
        """Return the step of a tied model: a node's evidence as sender and as receiver."""
        sender, receiver = cls.of(model, ROWS), cls.of(model, COLUMNS)
        # A loop is in both of a node's degrees, but is one event. The prior also counts once.
        loop = sender.table.diagonal() + receiver.table.diagonal() - model.log_lift.diagonal()
        table = np.vstack([sender.table, receiver.table, np.broadcast_to(loop, model.shape)])
        prior = sender.prior.shifted(receiver.prior.shared - model.log_prior(COLUMNS).shared)
        return cls(table.astype(np.float32), prior)

    @classmethod
    def of_labels(cls, n_other_clusters: int, n_clusters: int) -> HalfStep:
        """Return the step that ignores events, and gives members the labels in their features."""
        table = np.zeros((n_other_clusters, n_clusters), np.float32)
        return cls(table, LogPrior.of_labels(n_clusters))

    @property
    def n_clusters(self) -> int:
        return self.table.shape[1]

    def scores(self, events: np.ndarray, features: Chunk | None = None) -> np.ndarray:
        """Return the padded scores of members with these float32 events (members, L)."""
        scores = events @ padded(self.table)
        for members, log_prior in self.prior.in_batches(len(events), features):
            scores[members] += padded(log_prior, NEVER)
        return scores

    def update(
        self, events: np.ndarray, degrees: np.ndarray, features: Chunk | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `normalised` does, for members with these events (members, L)."""
        return normalised(self.scores(events, features), degrees)


def normalised(scores: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn padded scores (members, width) into posteriors in place, and also return their sums.

    The sums (3, width) are each cluster's members, its events, and at [2, 0] the entropy. A member
    of degree 0 gets zeros, and is in none of the sums.
    """
    sums, degrees = np.zeros((3, scores.shape[1])), degrees.astype(np.float32, copy=False)
    sums[2, 0] = softmax(scores, degrees, sums, lanes_for(scores.shape[1]))
    return scores, sums
