"""Mixed memberships: with the model held still, each member's shares over its side's clusters.

Each of a member's events is taken to come from one cluster, by the member's shares. The smoothing
is the weight of imagined events from the member's own cluster. The functions speak of rows; for
columns, give them the transpose.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels.mixing import mix_rows
from dask_dclbm.model.kernels.padding import float_cells, tiled
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import oriented
from dask_dclbm.model.posteriors import batches
from dask_dclbm.model.priors import NEVER
from dask_dclbm.model.steps.half_step import HalfStep

# Shares under this are dropped, except a member's largest.
_LEAST_SHARE = 0.01
# Held-out events choose among these multiples of a cell's mean weight. In a tie the first wins.
_FACTORS = (1.0, 0.25, 4.0, 16.0, 64.0, 256.0)
_N_ITERATIONS = 20
# Every cluster gives this share of its events to popularity alone, so that none is impossible.
_STRAY_SHARE = 1e-3


@dataclass(frozen=True)
class Mixer:
    """Gives rows their shares, from their columns' `labels` (n,), which are L where unknown.

    Attributes
    ----------
    profiles : (L, K) each cluster's shares of events
    usual_shares : (K,) each cluster's share of all events
    """

    labels: np.ndarray
    step: HalfStep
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
        model = model.without_empty_blocks()
        blocks = oriented(model.blocks, side) / model.total_weight
        weights = blocks.sum(1)
        profiles = (1 - _STRAY_SHARE) * blocks.T / np.maximum(weights, 1e-300)
        profiles += _STRAY_SHARE * blocks.sum(0)[:, None] + 1e-12
        labels = np.arange(len(profiles)) if labels is None else labels
        labels = (labels % (len(profiles) + 1)).astype(np.uint16)
        return cls(labels, HalfStep.of(model, side), profiles, weights, smoothing)

    @property
    def n_other_clusters(self) -> int:
        return len(self.profiles)

    def __call__(self, chunk: Chunk) -> sp.csr_matrix:
        """Return the shares (rows, K). A row with no events gets the largest of the prior's."""
        count, table, profiles = self.step.n_clusters, tiled(self.step.table), tiled(self.profiles)
        parts = [sp.csr_matrix((0, count))]
        for batch in batches(chunk.n_rows, count):
            some = chunk.rows(batch.start, batch.stop)
            ((_, log_prior),) = self.step.prior.in_batches(some.n_rows, some.features)
            shares = np.empty((some.n_rows, table.shape[1]), np.float32)
            mix_rows(
                *float_cells(some),
                read_only(self.labels),
                table,
                tiled(log_prior, NEVER),
                profiles,
                tiled(self.usual_shares),
                np.float32(self.smoothing),
                _N_ITERATIONS,
                np.empty(len(table), np.uint32),
                shares,
            )
            parts.append(_largest(shares[:, :count]))
        return sp.vstack(parts, "csr")

    def best_smoothing(self, counts: np.ndarray) -> float:
        """Return the multiple of the present smoothing that predicts held-out events best.

        `counts` (rows, 2, L) are some rows' events by cluster: those seen, and those held out.
        """
        by_cluster = replace(self, labels=np.arange(self.n_other_clusters, dtype=np.uint16))
        seen = Chunk.of(sp.csr_matrix(counts[:, 0]))

        def score(smoothing: float) -> float:
            shares = replace(by_cluster, smoothing=smoothing)(seen)
            return float((counts[:, 1] * np.log(shares @ self.profiles.T)).sum())

        return max((factor * self.smoothing for factor in _FACTORS), key=score)


def _largest(shares: np.ndarray) -> sp.csr_matrix:
    kept = shares >= np.minimum(shares.max(1, keepdims=True), _LEAST_SHARE)
    rows, clusters = np.divmod(np.flatnonzero(kept), shares.shape[1])
    values = shares[rows, clusters].astype(np.float64)
    indptr = np.searchsorted(rows, np.arange(len(shares) + 1))
    return sp.csr_matrix((values / np.bincount(rows, values)[rows], clusters, indptr), shares.shape)
