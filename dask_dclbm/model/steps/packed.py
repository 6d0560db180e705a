"""A half-step on chunks of cells, where both sides' posteriors are packed.

It needs no table of members × clusters. The bound holds for any posterior, so the gain is still a
true one. The code speaks of rows; give it the transpose for columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.kernels import packed as kernels
from dask_dclbm.model.kernels.padding import float_cells, new_table, padded_width, tiled
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.model.priors import NEVER, LogPrior
from dask_dclbm.model.steps.half_step import HalfStep


@dataclass(frozen=True)
class PackedSums:
    """The kernel's sums (K + 1, slots + 1) and H(q). They add up to the same bits in any order."""

    by_slot: ExactSum
    entropy: ExactSum

    def __add__(self, other: PackedSums) -> PackedSums:
        return PackedSums(self.by_slot + other.by_slot, self.entropy + other.entropy)


@dataclass(frozen=True)
class PackedStep:
    """A half-step with the `others`' posterior.

    Attributes
    ----------
    table : (kinds of cells × slots, K); see kernels/packed.py for slots
    background : (K,) of the posterior that the step makes
    """

    others: PackedPosterior
    table: np.ndarray
    prior: LogPrior
    background: np.ndarray

    @classmethod
    def of(cls, step: HalfStep, others: PackedPosterior, background: np.ndarray) -> PackedStep:
        """Prepare the step. The other side's unknown members add nothing to a score."""
        tables = step.table.reshape(-1, len(others.background), step.n_clusters)
        unknown = np.zeros(step.n_clusters)
        slots = [part for table in tables for part in (table, others.background @ table, unknown)]
        return cls(others, np.vstack(slots).astype(np.float32), step.prior, background)

    def scores(self, chunk: Chunk) -> np.ndarray:
        """Return the padded scores (rows, width) of a chunk's rows."""
        scores = new_table(chunk.n_rows, padded_width(len(self.background)), zeroed=False)
        for rows, prior in self.prior.in_batches(chunk.n_rows, chunk.features):
            kernels.score_rows(*self._arguments(chunk, rows, prior), scores[rows])
        return scores

    def update(
        self, chunk: Chunk, present: np.ndarray | None = None, moving: np.ndarray | None = None
    ) -> tuple[PackedPosterior, PackedSums]:
        """Return the rows' posterior and its sums.

        Given their `present` packed posterior (rows, 4), only the `moving` rows (rows,) change.
        """
        n_rows = chunk.n_rows // self._n_kinds
        packed = np.empty((n_rows, 4), np.uint16) if present is None else present.copy()
        moving = read_only(np.ones(n_rows, bool) if moving is None else moving)
        background = tiled(np.stack([self.background, xlogy(self.background, self.background)]))
        sums, entropy = np.zeros((len(self.background) + 1, len(self.table) + 1)), 0.0
        for rows, prior in self.prior.in_batches(n_rows, chunk.features):
            arguments = self._arguments(chunk, rows, prior)
            entropy += kernels.update_rows(*arguments, background, moving[rows], packed[rows], sums)
        posterior = PackedPosterior(packed, self.background)
        return posterior, PackedSums(ExactSum(sums), ExactSum(np.array(entropy)))

    def totals(self, sums: PackedSums) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the blocks (kinds of cells, K, L), the clusters' sizes (K,) and the entropy."""
        values = sums.by_slot.value
        values = values[:-1] + np.outer(self.background, values[-1])
        slots = values[:, :-1].reshape(len(values), self._n_kinds, -1).swapaxes(0, 1)
        blocks = slots[..., :-2] + slots[..., -2:-1] * self.others.background
        return blocks, values[:, -1], float(sums.entropy.value)

    @property
    def _n_kinds(self) -> int:
        return len(self.table) // (len(self.others.background) + 2)

    def _arguments(self, chunk: Chunk, rows: slice, prior: np.ndarray) -> tuple:
        start, stop = rows.start * self._n_kinds, rows.stop * self._n_kinds
        cells = float_cells(replace(chunk, features=None).rows(start, stop))
        workspace = np.zeros(len(self.table)), np.empty(len(self.table), np.uint32)
        others = read_only(self.others.packed)
        return cells, others, tiled(self.table), tiled(prior, NEVER), *workspace
