"""The E step and its sums where both sides' posteriors are packed.

The bound holds for any posterior, so the gain is still a true one. No table has a row for each
member. The classes speak of rows; give them the transpose for columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.kernels import packed as kernels
from dask_dclbm.model.kernels.padding import float_cells, new_table, padded_width, read_only, tiled
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.model.steps.scorers import NEVER, Scorer


@dataclass(frozen=True)
class PackedSums:
    """The kernel's `sums` (K + 1, slots + 1) and H(q). They add up alike in any order."""

    sums: ExactSum
    entropy: ExactSum

    def __add__(self, other: PackedSums) -> PackedSums:
        return PackedSums(self.sums + other.sums, self.entropy + other.entropy)


@dataclass(frozen=True)
class PackedStep:
    """One side's E step, given the `others`' posterior.

    Attributes
    ----------
    table, bias : (slots, K), (K,) what an event in each slot adds to the scores, and their start
    background : (K,) of the posterior that the step makes
    """

    others: PackedPosterior
    table: np.ndarray
    bias: np.ndarray
    background: np.ndarray

    @classmethod
    def of(cls, scorer: Scorer, others: PackedPosterior, background: np.ndarray) -> PackedStep:
        """Prepare the step from the scores of events that are counted by cluster."""
        count = scorer.n_clusters
        table = by_slot(scorer.table[:, :count], others.background)
        return cls(others, table, scorer.bias[:count], background)

    def scores(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' padded scores, and whether each has an event with a known member."""
        scores = new_table(chunk.n_rows, padded_width(len(self.bias)), zeroed=False)
        known = np.empty(chunk.n_rows, np.bool_)
        kernels.score_rows(*self._inputs(chunk), *self._room(), scores, known)
        return scores, known

    def place(
        self, chunk: Chunk, present: np.ndarray | None = None, moving: np.ndarray | None = None
    ) -> tuple[np.ndarray, PackedSums]:
        """Return the rows' new packed posterior (rows, 4), and its sums.

        Given their `present` one, only the rows that are `moving` (rows,) change, or else none.
        """
        packed = np.empty((chunk.n_rows, 4), np.uint16) if present is None else present.copy()
        moving = np.full(len(packed), present is None) if moving is None else moving
        background = tiled(np.stack([self.background, xlogy(self.background, self.background)]))
        sums = np.zeros((len(self.bias) + 1, len(self.table) + 1))
        entropy = kernels.place_rows(
            *self._inputs(chunk), background, read_only(moving), *self._room(), packed, sums
        )
        return packed, PackedSums(ExactSum(sums), ExactSum(np.array(entropy)))

    def totals(self, sums: PackedSums) -> tuple[np.ndarray, np.ndarray]:
        """Return the blocks (runs of cells, K, L) with known members, and the sizes (K,)."""
        values = sums.sums.value
        values = values[:-1] + np.outer(self.background, values[-1])
        n_slots = len(self.others.background) + 2
        slots = values[:, :-1].reshape(len(values), -1, n_slots).swapaxes(0, 1)
        return slots[..., :-2] + slots[..., -2:-1] * self.others.background, values[:, -1]

    def _inputs(self, chunk: Chunk) -> tuple:
        others = read_only(self.others.packed)
        return float_cells(chunk), others, tiled(self.table), tiled(self.bias, NEVER)

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(self.table)), np.empty(len(self.table), np.uint32)


def by_slot(table: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Extend scores (L, K) by cluster to all slots. An unknown member counts for nothing."""
    return np.vstack([table, background @ table, np.zeros(table.shape[1])]).astype(np.float32)
