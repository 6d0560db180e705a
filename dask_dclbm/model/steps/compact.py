"""A half-step on chunks for hundreds of clusters, of which each member keeps only the likely ones.

It stands in for `DenseStep` where that one's table would be large. The bound holds for any
posterior, so the gain is still a true one. `PackedStep` keeps too few clusters for this purpose:
on real logs it ends over 1% lower.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels.compact import MOST_CLUSTERS, update_rows
from dask_dclbm.model.kernels.padding import float_cells, padded_width, tiled
from dask_dclbm.model.posteriors import Posterior
from dask_dclbm.model.priors import NEVER
from dask_dclbm.model.steps.half_step import HalfStep

# A member drops any cluster with less than this share of its likeliest cluster's probability.
_LEAST_ODDS = 3e-3


@dataclass(frozen=True)
class CompactStep:
    """A half-step with the likely clusters of the `others`, as the three arrays of a CSR matrix."""

    step: HalfStep
    others: tuple[np.ndarray, np.ndarray, np.ndarray]

    @classmethod
    def of(cls, step: HalfStep, others: Posterior) -> CompactStep:
        values = others.toarray()
        least = np.where(others.known, values.max(1) * _LEAST_ODDS, np.inf).astype(np.float32)
        kept = np.flatnonzero(values >= least[:, None])
        (members, clusters), shares = np.divmod(kept, values.shape[1]), values.ravel()[kept]
        shares /= np.bincount(members, shares)[members]
        indptr = np.searchsorted(members, np.arange(len(values) + 1)).astype(np.uint32)
        return cls(step, (indptr, clusters.astype(np.uint16), shares))

    def update(self, chunk: Chunk) -> tuple[sp.csr_matrix, np.ndarray]:
        """Return the rows' posterior (rows, K) and its sums, as `normalised` describes them."""
        count, (starts, *cells) = self.step.n_clusters, float_cells(chunk)
        indptr, sums = np.zeros(chunk.n_rows + 1, np.int32), np.zeros((3, padded_width(count)))
        clusters = np.empty(MOST_CLUSTERS * chunk.n_rows, np.int32)
        shares = np.empty(len(clusters), np.float32)
        for rows, log_prior in self.step.prior.in_batches(chunk.n_rows, chunk.features):
            update_rows(
                (starts[rows.start : rows.stop + 1], *cells),
                tuple(map(read_only, self.others)),
                tiled(self.step.table),
                tiled(log_prior, NEVER),
                np.float32(np.log(_LEAST_ODDS)),
                np.empty(len(self.step.table) + 1, np.uint32),
                (indptr[rows.start :], clusters, shares),
                sums,
            )
        arrays = shares[: indptr[-1]], clusters[: indptr[-1]], indptr
        return sp.csr_matrix(arrays, (chunk.n_rows, count)), sums
