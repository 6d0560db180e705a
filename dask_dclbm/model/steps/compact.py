"""A row step for hundreds of clusters, in which every member has only a few likely ones.

It needs no table of rows or columns times clusters, beyond the sums that it returns. The bound
holds for any posterior of the rows, so the gain after such a step is still a true one.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels import labelling as kernels
from dask_dclbm.model.kernels.padding import TILE, float_cells, padded_width, read_only, tiled
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import whole
from dask_dclbm.model.steps.dense import RowSums
from dask_dclbm.model.steps.drawing import noise
from dask_dclbm.model.steps.scorers import NEVER, cluster_scorer
from dask_dclbm.model.steps.spreading import add_shares_by_cluster

# A cluster with smaller odds against a member's likeliest is left out of its posterior.
_LEAST_ODDS = 3e-3


@dataclass(frozen=True)
class CompactRowStep:
    """The columns' likely clusters as the three arrays of CSR, and the scores (L, K) and (K,)."""

    columns: tuple[np.ndarray, np.ndarray, np.ndarray]
    table: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, model: Model) -> CompactRowStep:
        posterior, scorer = whole(model.column_posterior), cluster_scorer(model)
        least = np.where(model.column_degrees > 0, posterior.max(1) * _LEAST_ODDS, np.inf)
        kept = np.flatnonzero(posterior >= least.astype(np.float32)[:, None])
        (columns, clusters), shares = np.divmod(kept, posterior.shape[1]), posterior.ravel()[kept]
        shares /= np.bincount(columns, shares)[columns]
        indptr = np.searchsorted(columns, np.arange(len(posterior) + 1)).astype(np.uint32)
        count = scorer.n_clusters
        return cls(
            (indptr, clusters.astype(np.uint16), shares),
            scorer.table[:, :count],
            scorer.bias[:count],
        )

    def added_to(self, total: RowSums | None, chunk: Chunk, scales: np.ndarray) -> RowSums:
        """Take the step on a chunk and add its sums to `total`, which is used up."""
        count, bias = len(self.bias), tiled(self.bias, NEVER)
        indptr, totals = np.zeros(chunk.n_rows + 1, np.int32), np.zeros((3, len(bias)))
        clusters = np.empty(TILE * chunk.n_rows, np.int32)
        shares = np.empty(len(clusters), np.float32)
        kernels.likely_clusters(
            *float_cells(chunk),
            *map(read_only, self.columns),
            tiled(self.table),
            bias,
            noise(len(bias), False),
            np.float32(_LEAST_ODDS),
            np.empty(len(self.table) + 1, np.uint32),
            indptr,
            clusters,
            shares,
            totals,
        )
        filled = slice(indptr[-1])
        posterior = sp.csr_matrix((shares[filled], clusters[filled], indptr), (chunk.n_rows, count))
        by_cluster = posterior.tocsc()
        spans = (slice(*ends) for ends in pairwise(by_cluster.indptr))
        likely = ((by_cluster.indices[span], by_cluster.data[span]) for span in spans)
        sums = RowSums.extended(total, count, chunk.n_columns, totals[:, : padded_width(count)])
        add_shares_by_cluster(sums.shares, chunk, likely, scales)
        return sums
