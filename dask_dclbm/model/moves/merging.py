"""Merge clusters, the cheapest pair first. This needs only the block sums and the sizes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.kernels.merging import joint_entropies, shared_entropy
from dask_dclbm.model.kernels.padding import tiled
from dask_dclbm.model.parameters import Model, penalty
from dask_dclbm.model.partition import COLUMNS, ROWS, oriented

# An overlap is estimated from this many members.
OVERLAP_MEMBERS = 3_000
_PAIRS_IN_A_TASK = 8_192


def overlap(posterior: np.ndarray) -> np.ndarray:
    """Return the overlap of each pair of clusters: 0 if members are certain, 1 if all are 50:50.

    Merging two clusters saves the nats that tell their members apart, but loses the entropy of the
    posterior between them. The overlap is the loss divided by the saving.
    """
    sizes = posterior.sum(0, dtype=np.float64)
    saved = _telling_apart(sizes[:, None], sizes)
    return np.minimum(shared_entropy(posterior) / np.maximum(saved, 1e-30), 1)


def named_clusters(
    features: Sequence[FeatureModel | None], shape: tuple[int, int]
) -> list[np.ndarray]:
    """Return `Merger.named` for the features of both sides."""
    sides = zip(features, shape, strict=True)
    return [own.is_named if own else np.zeros(count, bool) for own, count in sides]


@dataclass
class Merger:
    """Merges clusters step by step. The lists have an entry for ROWS and one for COLUMNS.

    `groups` gives the present number of each of the original clusters. `map_tasks` may work in
    parallel. Two clusters that are `named` by pins are never merged.
    """

    blocks: np.ndarray
    sizes: list[np.ndarray]
    overlaps: list[np.ndarray]
    degree_corrected: bool
    map_tasks: Callable[..., Iterable[np.ndarray]] = map
    named: list[np.ndarray] = field(default_factory=list)
    groups: list[np.ndarray] = field(init=False)
    _known_costs: dict[int, np.ndarray] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.groups = [np.arange(count) for count in self.blocks.shape]
        self.named = self.named or [np.zeros(count, bool) for count in self.blocks.shape]

    @classmethod
    def of(cls, model: Model, row_overlap: np.ndarray | None = None) -> Merger:
        """Begin with a model's clusters. With no `row_overlap`, rows count as certain."""
        rows = np.zeros((model.shape[ROWS],) * 2) if row_overlap is None else row_overlap
        seen = np.flatnonzero(model.column_degrees)
        columns = overlap(model.columns.take(seen[:: -(-len(seen) // OVERLAP_MEMBERS)]).toarray())
        sizes = [model.row_sizes, model.column_sizes]
        named = named_clusters(model.features, model.shape)
        return cls(model.blocks, sizes, [rows, columns], model.degree_corrected, named=named)

    def saving(self, side: int) -> float:
        """Return the penalty that one cluster fewer on this side saves."""
        counts = self.sizes[ROWS].sum(), self.sizes[COLUMNS].sum(), self.blocks.sum()
        rows, columns = self.blocks.shape
        fewer = rows - (side == ROWS), columns - (side == COLUMNS)
        return penalty(*counts, (rows, columns)) - penalty(*counts, fewer)

    def cheapest(self, side: int) -> float:
        """Return the least gain that a merge on this side loses, before any iteration."""
        return float(self._costs(side).min())

    def merge(self, side: int, most: int, share_of_saving: float | None = None) -> None:
        """Merge down to `most` clusters, and on while a merge costs under a share of its saving."""
        count = len(self.sizes[side])
        if count <= most and share_of_saving is None:
            return
        worth = -np.inf if share_of_saving is None else share_of_saving * self.saving(side)
        costs = self._costs(side)
        least = costs.min(1)
        if count <= most and least.min() >= worth:
            return
        pairs, survivors, left = self._pairs(side), np.arange(count), np.ones(count, bool)
        while count > 1 and (count > most or least.min() < worth):
            first = int(least.argmin())
            kept, gone = sorted((first, int(costs[first].argmin())))
            pairs.join(kept, gone)
            survivors[survivors == gone], left[gone], count = kept, False, count - 1
            is_stale = left & (np.minimum(costs[kept], costs[gone]) <= least)
            others = np.flatnonzero(left)
            costs[kept, others] = costs[others, kept] = pairs.costs(np.full(count, kept), others)
            costs[gone] = costs[:, gone] = costs[kept, kept] = least[gone] = np.inf
            is_stale[kept], least = True, np.minimum(least, costs[kept])
            least[is_stale] = costs[is_stale].min(1)
        among = np.ix_(left, left)
        self.blocks = oriented(pairs.blocks[left], side)
        self.sizes[side], self.overlaps[side] = pairs.sizes[left], pairs.overlaps[among]
        self.named[side] = pairs.named[left]
        self.groups[side] = (np.cumsum(left) - 1)[survivors][self.groups[side]]
        self._known_costs = {side: costs[among]}

    def merged(self, model: Model) -> Model:
        """Return `model` with the merges made, as a start for EM."""
        return model.regrouped(*self.groups)

    def _pairs(self, side: int) -> _Pairs:
        blocks = np.array(oriented(self.blocks, side), order="C")
        sizes, overlaps = self.sizes[side].copy(), self.overlaps[side].copy()
        return _Pairs(blocks, sizes, overlaps, self.named[side].copy(), self.degree_corrected)

    def _costs(self, side: int) -> np.ndarray:
        if side not in self._known_costs:
            count = len(self.sizes[side])
            costs, both = np.full((count, count), np.inf), np.array(np.triu_indices(count, 1))
            parts = np.array_split(both, both.shape[1] // _PAIRS_IN_A_TASK + 1, axis=1)
            pairs, map_tasks = self._pairs(side), self.map_tasks if len(parts) > 1 else map
            found = np.concatenate(list(map_tasks(lambda part: pairs.costs(*part), parts)))
            costs[both[0], both[1]] = costs[both[1], both[0]] = found
            self._known_costs[side] = costs
        return self._known_costs[side]


class _Pairs:
    """One side's clusters while they merge. A cluster that was merged away keeps its row."""

    def __init__(
        self,
        blocks: np.ndarray,
        sizes: np.ndarray,
        overlaps: np.ndarray,
        named: np.ndarray,
        degree_corrected: bool,
    ) -> None:
        self.blocks, self.sizes, self.overlaps, self.named = blocks, sizes, overlaps, named
        self._degree_corrected = degree_corrected
        self._events, self._table = blocks.sum(1), tiled(blocks)
        everyone = np.arange(len(sizes))
        self._fits = self._joint_fits(everyone, everyone) / 2

    def costs(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the gain that is lost by merging `some[i]` with `others[i]`."""
        saved = _telling_apart(self.sizes[some], self.sizes[others])
        saved *= 1 - self.overlaps[some, others]
        costs = self._fits[some] + self._fits[others] - self._joint_fits(some, others) - saved
        costs[self.named[some] & self.named[others]] = np.inf
        return costs

    def join(self, kept: int, gone: int) -> None:
        both = [kept, gone]
        lost = (self.overlaps[both] * _telling_apart(self.sizes[both, None], self.sizes)).sum(0)
        for sums in (self.blocks, self._table, self._events, self.sizes, self.named):
            sums[kept] += sums[gone]
        saved = np.maximum(_telling_apart(self.sizes[kept], self.sizes), 1e-30)
        self.overlaps[kept] = self.overlaps[:, kept] = np.minimum(lost / saved, 1)
        self._fits[[kept]] = self._joint_fits(np.array([kept]), np.array([kept])) / 2

    def _joint_fits(self, some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each pair as one cluster, up to a term that stays the same.

        A cluster that is paired with itself has twice its own.
        """
        entropies, events = np.empty(len(some)), self._events[some] + self._events[others]
        joint_entropies(
            self._table, self._events, *map(np.ascontiguousarray, (some, others)), entropies
        )
        if self._degree_corrected:
            return -events * entropies
        return events * (_log(events) - _log(self.sizes[some] + self.sizes[others]) - entropies)


def _telling_apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the nats that say which members of two clusters of these sizes are in which."""
    return (a + b) * _log(a + b) - a * _log(a) - b * _log(b)


def _log(values: np.ndarray) -> np.ndarray:
    """Return logarithms that are finite, to be multiplied by the values."""
    return np.log(values + 1e-300)
