"""The search's E step: draw each member's label, given the labels of the other side.

Always taking the likeliest label would end in the first local optimum. A member is scored by blocks
without its own events, or it would stay in any small cluster that it has shaped itself.
In this way, clusters that the data do not support lose their members.

The functions speak of rows; give them the transpose for columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import softmax

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.kernels import labelling as kernels
from dask_dclbm.model.kernels.padding import float_cells, slices, tiled
from dask_dclbm.model.kernels.terms import workspace
from dask_dclbm.model.priors import NEVER, LogPrior
from dask_dclbm.model.steps.half_step import HalfStep


@dataclass(frozen=True)
class Draw:
    """All that a row needs to draw its label.

    Attributes
    ----------
    counts : (K, L + 1) each block's smoothed events, and each cluster's
    log_rates : (K,) what each event adds to a score, beside its block's share
    temperature : scores are divided by this before the draw
    own_terms : (rows,) what is added to each row's prior of its present cluster, if anything
    """

    column_labels: np.ndarray
    counts: np.ndarray
    prior: LogPrior
    log_rates: np.ndarray
    smoothing: float
    temperature: float = 1.0
    own_terms: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        blocks: np.ndarray,
        sizes: np.ndarray,
        column_labels: np.ndarray,
        smoothing: float,
        degree_corrected: bool,
        features: FeatureModel | None = None,
    ) -> Draw:
        """Prepare the draw for clusters of `sizes` (K,). `smoothing` is added to each block."""
        counts = np.column_stack([blocks + smoothing, (blocks + smoothing).sum(1)])
        prior = features.log_prior(sizes) if features else LogPrior.of_shares(sizes)
        log_rates = np.zeros(len(sizes))
        if not degree_corrected:
            # A row's degree is then Poisson, with its cluster's mean.
            rates = counts[:, -1] / np.maximum(sizes, 1e-3)
            prior, log_rates = prior.shifted(rates.min() - rates), np.log(rates / rates.min())
        return cls(column_labels, counts.astype(np.float32), prior, log_rates, smoothing)

    def labels(
        self, chunk: Chunk, present: np.ndarray | None, seed: int | None, scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' new labels, and their events in each block times `scale`, as int64.

        `present` are the labels from which the blocks were counted, if these rows are in them.
        Row i draws with `seed` + i; with no seed it takes its likeliest cluster.
        """
        table = tiled(self.log_shares())
        inverses = np.zeros_like(self.counts) if present is None else 1 / self.counts
        labels = np.zeros(chunk.n_rows, np.uint16) if present is None else present.copy()
        blocks, (indptr, *cells) = np.zeros(self.counts.shape, np.int64), float_cells(chunk)
        for rows, log_prior in self.prior.in_batches(chunk.n_rows, chunk.features):
            if self.own_terms is not None:
                log_prior[np.arange(len(log_prior)), labels[rows]] += self.own_terms[rows]
            kernels.draw_labels(
                indptr[rows.start :],
                *cells,
                read_only(self.column_labels),
                table,
                tiled(log_prior, NEVER),
                np.ascontiguousarray(inverses),
                np.float32(self.smoothing),
                _gumbel_noise(table.shape[1]),
                np.float32(0 if seed is None else self.temperature),
                (seed or 0) + rows.start,
                np.float32(scale),
                workspace(len(table)),
                labels[rows],
                blocks.ravel(),
            )
        return labels, blocks[:, :-1]

    def posterior(self, chunk: Chunk) -> np.ndarray:
        """Return the dense posterior (rows, K) of a few rows, with their own events left in."""
        table = self.log_shares()
        clusters = self.column_labels[chunk.indices].astype(np.int32)
        events = replace(chunk, indices=clusters, n_columns=len(table)).to_scipy().toarray()
        scores = HalfStep(table, self.prior).scores(events, chunk.features)
        return softmax(scores[:, : table.shape[1]], axis=1)

    def log_shares(self) -> np.ndarray:
        """Return (L, K) what an event in each column cluster adds to each score."""
        return np.log(self.counts[:, :-1].T / self.counts[:, -1]) + self.log_rates.astype("f4")


def integer_scale(total_weight: float) -> float:
    """Return the largest power of two by which all events still fit in an int64 and a float32."""
    return float(2.0 ** min(61 - np.frexp(total_weight)[1], 126))


def count_blocks(
    chunk: Chunk, labels: tuple[np.ndarray, np.ndarray], shape: tuple[int, int], scale: float
) -> np.ndarray:
    """Return the events in each block times `scale`, as int64."""
    blocks, (rows, columns) = np.zeros(shape, np.int64), map(read_only, labels)
    for part, cells in slices(chunk):
        kernels.count_blocks(*cells, columns, np.float32(scale), rows[part], blocks)
    return blocks


@cache
def _gumbel_noise(width: int) -> np.ndarray:
    """Return the quantiles of the Gumbel distribution in a fixed random order."""
    count = 2**kernels.NOISE_BITS + width
    shares = (np.random.default_rng(0).permutation(count) + 0.5) / count
    return read_only(-np.log(-np.log(shares)).astype(np.float32))
