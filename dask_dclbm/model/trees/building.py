"""Build the trees of a model from its block sums alone.

Ward's method merges the clusters whose events go most alike. It cannot undo an early merge, which
costs most at the coarse end. So the cuts at a few sizes are improved by moves (see `tree_moves`),
and the clusters are merged again within those cuts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.trees.moves import Nesting, improve, log_likelihoods
from dask_dclbm.model.trees.tree import Level, Tree, cut_groups

# The coarsest suggested cut has about this many clusters, and within these limits.
_TOP_SIZE, _TOP_RANGE = 8, (5, 12)
# Each further one aims at this many times the last, and stays within these multiples.
_STEP, _STEP_RANGE = 4, (2, 8)
# Cuts of these sizes are improved whether they are suggested or not.
_USUAL_SIZES = (8, 32)
# The share of the log-likelihood ratio that a move must add to undo an earlier tree's grouping.
# It is higher for a tree whose groups the user publishes or has named.
_GAIN_TO_CHANGE, _GAIN_TO_CHANGE_IN_USE = 0.01, 0.05
# A cluster's mass is its exposure to this power. At 1 the costs follow the log-likelihood, which
# splits large groups before it tells small ones apart, and so hides the levels of a true hierarchy.
_MASS_POWER = 2 / 3
# This replaces the exposure of an empty cluster.
_NO_EXPOSURE = 1e-30
# The stability of this many promising sizes is measured, and counts with this weight.
_SIZES_TO_MEASURE, _MERIT_OF_STABILITY = 8, 4.0

# Gives the mean stability of the members in a cut, from the group (K,) of each cluster.
StabilityOfCut = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Ancestry:
    """An earlier tree, and (K,) the leaf of it that each of today's clusters comes from."""

    tree: Tree
    origins: np.ndarray
    is_in_use: bool = False


def build_trees(
    model: Model,
    ancestries: Sequence[Ancestry | None] = (None, None),
    stabilities: Sequence[StabilityOfCut | None] = (None, None),
) -> tuple[Tree, Tree]:
    """Return the rows' tree and the columns', with clusters numbered by their position.

    A tied model has one tree for both. With `ancestries`, the trees keep the suggested sizes of
    earlier trees, and also their grouping unless another is clearly better. With `stabilities`,
    the suggested sizes are preferably those whose clusters repeat.
    """
    blocks, exposures = model.blocks, (model.row_exposure, model.column_exposure)
    if model.tied:
        both = np.hstack([blocks, blocks.T]), np.mean(exposures, axis=0)
        sides = [_Side(*both, ancestries[0], stabilities[0])]
    else:
        sides = list(map(_Side, (blocks, blocks.T), exposures, ancestries, stabilities))
    depth = max(len(side.suggested_sizes) for side in sides) - 1
    nestings = [side.first_nesting(depth) for side in sides]
    least_gain = _GAIN_TO_CHANGE if any(ancestries) else 0.0
    if any(ancestry and ancestry.is_in_use for ancestry in ancestries):
        least_gain = _GAIN_TO_CHANGE_IN_USE
    improve(nestings, least_gain)
    trees = [side.tree(nesting.groups) for side, nesting in zip(sides, nestings, strict=True)]
    return trees[0], trees[-1]


@dataclass(frozen=True)
class _Side:
    """One side's clusters: their events (K, L) and their share of the exposure (K,)."""

    blocks: np.ndarray
    exposure: np.ndarray
    ancestry: Ancestry | None
    stability: StabilityOfCut | None

    @cached_property
    def suggested_sizes(self) -> list[int]:
        """Sizes at which the next merge costs much more than the last one did, and K."""
        count, costs = len(self.blocks), self._first_merges[1]
        earlier = sorted(self.ancestry.tree.levels)[:-1] if self.ancestry else []
        sizes = [size for size in earlier if size < count]
        # Entry n − 2 is the cost of going from n clusters to n − 1.
        log_costs = np.log(np.maximum(costs[::-1], 0) + 1e-9 * costs.sum() + 1e-300)
        while count > _TOP_RANGE[1]:
            target, least, most = _TOP_SIZE, *_TOP_RANGE
            if sizes:
                target, least, most = (sizes[-1] * factor for factor in (_STEP, *_STEP_RANGE))
                most = min(most, count // 2)
            if least > most:
                break
            choices = np.arange(least, most + 1)
            gaps = log_costs[choices - 2] - log_costs[choices - 1]
            sizes.append(self._best_size(choices, gaps - 2 * np.log(choices / target) ** 2))
        return [*sizes, count]

    def _best_size(self, sizes: np.ndarray, merits: np.ndarray) -> int:
        best = np.argsort(-merits, kind="stable")[:_SIZES_TO_MEASURE]
        sizes, merits = sizes[best], merits[best]
        if self.stability:
            cuts = (cut_groups(self._first_merges[0], self.blocks.sum(1), size) for size in sizes)
            merits = merits + _MERIT_OF_STABILITY * np.array(list(map(self.stability, cuts)))
        return int(sizes[merits.argmax()])

    def first_nesting(self, depth: int) -> Nesting:
        """Return the cuts to improve: the usual ones, and `depth` for the suggested sizes."""
        count, weights = len(self.blocks), self.blocks.sum(1)
        sizes = sorted([*(self.suggested_sizes + [count] * depth)[:depth], *_USUAL_SIZES])
        cuts = [cut_groups(self._first_merges[0], weights, min(size, count)) for size in sizes]
        return Nesting(self.blocks, self.exposure, cuts)

    def tree(self, cuts: Sequence[np.ndarray]) -> Tree:
        """Return a tree that has these nested cuts."""
        merges = _merge_all(self._costs, self._masses, cuts)[0]
        nodes = list(np.column_stack([self.blocks, self.exposure]))
        for first, second in merges:
            nodes.append(nodes[first] + nodes[second])
        fits = log_likelihoods(np.array(nodes))
        losses = np.maximum(fits[merges].sum(1) - fits[len(self.blocks) :], 0)
        levels = {size: Level.default(size) for size in self.suggested_sizes}
        return Tree(merges, losses, self.blocks.sum(1), levels)

    @cached_property
    def _first_merges(self) -> tuple[np.ndarray, np.ndarray]:
        if self.ancestry is None:
            return _merge_all(self._costs, self._masses, [])
        tree, origins = self.ancestry.tree, self.ancestry.origins
        sizes = [size for size in {*tree.levels, *_USUAL_SIZES} if size < tree.n_leaves]
        return _merge_all(self._costs, self._masses, [tree.groups(n)[origins] for n in sizes])

    @cached_property
    def _costs(self) -> np.ndarray:
        """(K, K) Ward's costs by the Hellinger distance, which takes one matrix product."""
        exposure = self.exposure + _NO_EXPOSURE
        points = np.sqrt(self.blocks / self.blocks.sum() / exposure[:, None])
        products = points @ points.T
        lengths = products.diagonal()
        distances = np.maximum(lengths[:, None] + lengths - 2 * products, 0)
        return distances / (1 / self._masses[:, None] + 1 / self._masses)

    @cached_property
    def _masses(self) -> np.ndarray:
        return (self.exposure + _NO_EXPOSURE) ** _MASS_POWER


def _merge_all(
    costs: np.ndarray, masses: np.ndarray, cuts: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return Ward's merges (K − 1, 2) and their costs. None crosses a cut before it must."""
    count, costs, masses = len(costs), costs.copy(), masses.copy()
    # No merge costs more than the sum over all pairs.
    barriers, height = np.zeros_like(costs), 2 * costs.sum() + 1
    for groups in cuts:
        barriers += height * (groups[:, None] != groups)
    np.fill_diagonal(barriers, np.inf)
    totals = costs + barriers
    nearest, lowest = totals.argmin(1), totals.min(1)
    nodes, merges, paid = np.arange(count), np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    for step in range(count - 1):
        kept = int(lowest.argmin())
        gone = int(nearest[kept])
        merges[step], paid[step] = (nodes[kept], nodes[gone]), costs[kept, gone]
        # The formula of Lance and Williams.
        joined = (masses + masses[kept]) * costs[kept] - masses * paid[step]
        joined += (masses + masses[gone]) * costs[gone]
        nodes[kept], masses[kept] = count + step, masses[kept] + masses[gone]
        costs[kept] = costs[:, kept] = joined / (masses + masses[kept])
        barriers[:, gone] = np.inf
        stale = np.flatnonzero((nearest == kept) | (nearest == gone))
        totals = costs[stale] + barriers[stale]
        nearest[stale], lowest[stale] = totals.argmin(1), totals.min(1)
        nearest[gone], lowest[gone] = -1, np.inf
    return merges, paid
