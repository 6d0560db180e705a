"""Merge clusters, the cheapest pair first. The block sums and the sizes suffice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from dask_dclbm.model import kernels
from dask_dclbm.model.parameters import Model

ROWS, COLUMNS = 0, 1
_OVERLAP_MEMBERS = 4_000


def overlap(posterior: np.ndarray) -> np.ndarray:
    """Return how far each two clusters are one: 0 if no member is in doubt, 1 if all are 50:50.

    Merging two clusters saves the cost of telling them apart, but gives up the entropy of their
    members' doubt. This is the ratio of the two, which a few thousand members settle.
    """
    some = np.ascontiguousarray(posterior[:: -(-len(posterior) // _OVERLAP_MEMBERS)])
    sizes = some.sum(0, dtype=np.float64)
    saved = _telling_apart(sizes[:, None], sizes)
    return np.minimum(kernels.shared_entropy(some) / np.maximum(saved, 1e-30), 1)


def _telling_apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return xlogy(a + b, a + b) - xlogy(a, a) - xlogy(b, b)


@dataclass
class Merger:
    """Merges the clusters of a model step by step. Sides are numbered ROWS and COLUMNS."""

    model: Model
    blocks: np.ndarray
    sizes: list[np.ndarray]
    overlaps: list[np.ndarray]
    groups: list[np.ndarray]

    @classmethod
    def of(cls, model: Model, row_overlap: np.ndarray) -> Merger:
        columns = overlap(model.column_posterior[np.flatnonzero(model.column_degrees)])
        sizes = [model.row_sizes, model.column_sizes]
        groups = [np.eye(count) for count in model.shape]
        return cls(model, model.blocks, sizes, [row_overlap, columns], groups)

    def saving(self, side: int) -> float:
        """Return the penalty that one cluster fewer on this side saves."""
        rows, columns = self.blocks.shape
        fewer = self.model.penalty(rows - (side == ROWS), columns - (side == COLUMNS))
        return self.model.penalty(rows, columns) - fewer

    def cheapest(self, side: int) -> float:
        """Return the least gain that a merge on this side loses, before any iteration."""
        return float(self._all_costs(side).min())

    def merge(self, side: int, most: int, share_of_saving: float | None = None) -> None:
        """Merge down to `most` clusters, and on while a merge costs under a share of its saving."""
        costs = self._all_costs(side)
        while len(costs) > 1:
            pays = share_of_saving is not None and costs.min() < share_of_saving * self.saving(side)
            if len(costs) <= most and not pays:
                return
            kept, gone = sorted(divmod(int(costs.argmin()), len(costs)))
            self._join(side, kept, gone)
            costs = np.delete(np.delete(costs, gone, 0), gone, 1)
            costs[kept] = costs[:, kept] = self._costs(side, kept)

    def merged(self) -> Model:
        """Return the merged model, as a start for EM."""
        return self.model.regrouped(*self.groups)

    def _join(self, side: int, kept: int, gone: int) -> None:
        sizes = self.sizes[side]
        step = np.delete(np.eye(len(sizes)), gone, 1)
        step[gone, kept] = 1
        lost = step.T @ (self.overlaps[side] * _telling_apart(sizes[:, None], sizes)) @ step
        self.sizes[side] = sizes = sizes @ step
        saved = np.maximum(_telling_apart(sizes[:, None], sizes), 1e-30)
        self.overlaps[side] = np.clip(lost / saved, 0, 1)
        self.groups[side] = self.groups[side] @ step
        self.blocks = step.T @ self.blocks if side == ROWS else self.blocks @ step

    def _all_costs(self, side: int) -> np.ndarray:
        return np.array([self._costs(side, cluster) for cluster in range(len(self.sizes[side]))])

    def _costs(self, side: int, cluster: int) -> np.ndarray:
        """Return the gain lost by merging `cluster` with each other one."""
        blocks, sizes = self.blocks if side == ROWS else self.blocks.T, self.sizes[side]
        apart = self._fit(blocks, sizes)
        together = self._fit(blocks + blocks[cluster], sizes + sizes[cluster])
        saved = _telling_apart(sizes, sizes[cluster]) * (1 - self.overlaps[side][cluster])
        costs = apart + apart[cluster] - together - saved
        costs[cluster] = np.inf
        return costs

    def _fit(self, blocks: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        events = blocks.sum(1)
        exposure = events if self.model.degree_corrected else sizes
        logs = np.log(np.maximum(blocks, 1e-300))
        return (blocks * logs).sum(1) - events * np.log(np.maximum(exposure, 1e-300))
