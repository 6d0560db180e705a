"""Mixed memberships: with the model held still, each member's shares over its side's clusters.

Each of a member's events is taken to come from one cluster, by the member's shares. The smoothing
is the weight of imagined events from the member's own cluster. The functions speak of rows; for
columns, give them the transpose.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels.mixing import mix_rows
from dask_dclbm.model.kernels.padding import float_cells, read_only, tiled
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import ROWS, facing
from dask_dclbm.model.steps.scorers import NEVER, cluster_scorer, column_scorer

# Smaller shares are dropped, but for a member's largest.
_LEAST_SHARE = 0.01
# Held-out events choose among these multiples of a cell's mean weight. In a tie the first wins.
_FACTORS = (1.0, 0.25, 4.0, 16.0, 64.0, 256.0)
_N_ITERATIONS = 20
_SHARES_AT_ONCE = 2**20
# Every cluster gives this share of its events to popularity alone, so that none is impossible.
_STRAY_SHARE = 1e-3


@dataclass(frozen=True)
class Mixer:
    """Shares out rows whose columns have the `labels` (n,), with L for a column that has none.

    Attributes
    ----------
    table, bias : (L, K), (K,) the scores of the row step
    profiles : (L, K) each cluster's shares of events
    usual_shares : (K,) each cluster's share of all events
    """

    labels: np.ndarray
    table: np.ndarray
    bias: np.ndarray
    profiles: np.ndarray
    usual_shares: np.ndarray
    smoothing: float

    @classmethod
    def of(
        cls, model: Model, side: int, smoothing: float, labels: np.ndarray | None = None
    ) -> Mixer:
        """Prepare for the members of one side, given the other side's labels, or −1 for none.

        With no labels, the events must already be counted by cluster.
        """
        model = model.softened()
        blocks = facing(model.blocks, side) / model.total_weight
        if side == ROWS:
            scorer = cluster_scorer(model)
        else:
            scorer = column_scorer(model, model.row_sizes, model.blocks.sum(1))
        count, weights = scorer.n_clusters, blocks.sum(1)
        profiles = (1 - _STRAY_SHARE) * blocks.T / np.maximum(weights, 1e-300)
        profiles += _STRAY_SHARE * blocks.sum(0)[:, None] + 1e-12
        labels = np.arange(len(profiles)) if labels is None else labels
        labels = (labels % (len(profiles) + 1)).astype(np.uint16)
        return cls(
            labels, scorer.table[:, :count], scorer.bias[:count], profiles, weights, smoothing
        )

    def __call__(self, chunk: Chunk) -> sp.csr_matrix:
        """Return the shares (rows, K). A row with no events has the largest of the prior's."""
        count = len(self.bias)
        tables = tiled(self.table), tiled(self.bias, NEVER), tiled(self.profiles)
        size, parts = max(_SHARES_AT_ONCE // count, 1), [sp.csr_matrix((0, count))]
        for start in range(0, chunk.n_rows, size):
            some = chunk.rows(start, min(start + size, chunk.n_rows))
            shares = np.empty((some.n_rows, len(tables[1])), np.float32)
            mix_rows(
                *float_cells(some),
                read_only(self.labels),
                *tables,
                tiled(self.usual_shares),
                np.float32(self.smoothing),
                _N_ITERATIONS,
                np.empty(len(self.table), np.uint32),
                shares,
            )
            parts.append(_largest(shares[:, :count]))
        return sp.vstack(parts, "csr")

    def best_smoothing(self, counts: np.ndarray) -> float:
        """Return the multiple of the present smoothing that predicts held-out events best.

        `counts` (rows, 2, L) are some rows' events by cluster: those seen, and those held out.
        """
        by_cluster = replace(self, labels=np.arange(len(self.table), dtype=np.uint16))
        seen = Chunk.of(sp.csr_matrix(counts[:, 0]))

        def score(smoothing: float) -> float:
            shares = replace(by_cluster, smoothing=smoothing)(seen)
            return float((counts[:, 1] * np.log(shares @ self.profiles.T)).sum())

        return max((factor * self.smoothing for factor in _FACTORS), key=score)


def _largest(shares: np.ndarray) -> sp.csr_matrix:
    kept = shares >= np.minimum(shares.max(1, keepdims=True), _LEAST_SHARE)
    rows, clusters = np.nonzero(kept)
    values = shares[kept].astype(np.float64)
    indptr = np.searchsorted(rows, np.arange(len(shares) + 1))
    return sp.csr_matrix((values / np.bincount(rows, values)[rows], clusters, indptr), shares.shape)
