"""One move of the search: split clusters in two, let the labels settle, and merge back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np

from dask_dclbm.fitting.search.sweeps import Sweeper
from dask_dclbm.fitting.sizes import Shape, SizeRule
from dask_dclbm.fitting.tuning import TUNING, Sweeps
from dask_dclbm.model.moves.halving import Direction, members_of
from dask_dclbm.model.moves.merging import Merger, named_clusters
from dask_dclbm.model.partition import COLUMNS, ROWS, SIDES, Partition, oriented


class SplitBy(Enum):
    """How one side's clusters are halved."""

    CELLS = "along the main singular vector of each cluster's own cells"
    PROFILE = "along that of its members' events in the other side's clusters"


@dataclass(frozen=True)
class Move:
    """How a move splits the rows' and the columns' clusters, and how long the labels settle.

    Attributes
    ----------
    repeats : how many times every cluster is split and merged back
    deep : sides whose size is given are split twice before the merge, and then annealed
    share_of_penalty, counts_overlaps : as in `FineMove`
    is_first : it follows the spectral start, before any side has been labelled from its pins
    """

    seed: tuple[int, ...]
    splits: tuple[SplitBy, SplitBy] = (SplitBy.CELLS, SplitBy.CELLS)
    repeats: int = 1
    sweeps: Sweeps = TUNING.quick.sweeps
    deep: bool = False
    share_of_penalty: float = 1.0
    counts_overlaps: bool = True
    is_first: bool = False


class Mover:
    """Makes one move on a sample, within a rule of sizes."""

    def __init__(self, sweeper: Sweeper, rule: SizeRule, move: Move) -> None:
        # Draws would take clusters that pins define towards others, which only fit events better.
        named = None if move.is_first else rule.named_side(sweeper.summary.features.n_pins)
        self.sweeps = replace(move.sweeps, fixed_side=named)
        self._sweeper, self._rule, self._move = sweeper, rule, move
        self.random = np.random.default_rng(move.seed)

    def moved(self, partition: Partition) -> Partition:
        """Split and merge. A repeat in which a side grows much towards its cap is not counted."""
        repeats = self._move.repeats
        while repeats:
            before = partition.shape
            partition = self.merged(self.split(partition))
            repeats -= not any(self._keeps_growing(side, before, partition.shape) for side in SIDES)
            if self._move.deep:
                how = TUNING.annealing_sweeps, self.random, self.sweeps
                partition = self._sweeper.annealed(partition, *how)
            partition = self.settled(partition)
        return self.filled(partition)

    def split(self, partition: Partition) -> Partition:
        """Split every cluster, and let the labels settle."""
        partition = self.doubled(partition.without_empty_clusters(), (True, True))
        if self._move.deep:
            partition = self.doubled(partition, tuple(not free for free in self._rule.free))
        return partition

    def merged(self, partition: Partition) -> Partition:
        """Merge clusters as the rule says."""
        merge = partial(self._rule.merge, share_of_penalty=self._move.share_of_penalty)
        return self._merged(partition, merge, self._move.counts_overlaps)

    def within_cap(self, partition: Partition) -> Partition:
        """Merge only down to the rule's cap."""
        return self._merged(partition, self._rule.merge_to_cap, counts_overlaps=False)

    def settled(self, partition: Partition) -> Partition:
        return self._swept(partition, self._move.sweeps.after_merge, self.random)

    def likeliest(self, partition: Partition) -> Partition:
        """Stop drawing, and take each member's likeliest label."""
        return self._swept(partition, self._move.sweeps.greedy, None)

    def filled(self, partition: Partition) -> Partition:
        """Split clusters until each side whose size is given has it, even if draws emptied some."""
        sides = zip(partition.shape, self._rule.cap, self._rule.free, strict=True)
        rows, columns = (size if free else cap for size, cap, free in sides)
        while partition.shape != (rows, columns):
            before = partition.shape
            partition = self._halved(partition, [rows, columns], (SplitBy.CELLS, SplitBy.CELLS))
            if partition.shape == before:  # The sample has too few members.
                return self._sweeper.counted(*partition.labels, (rows, columns), partition)
        return partition

    def _swept(
        self, partition: Partition, count: int, random: np.random.Generator | None
    ) -> Partition:
        return self._sweeper.swept(partition, count, random, self.sweeps)

    def _merged(
        self, partition: Partition, merge: Callable[[Merger], None], counts_overlaps: bool
    ) -> Partition:
        if counts_overlaps:
            overlaps = self._sweeper.overlaps(partition)
        else:
            overlaps = [np.zeros((size, size)) for size in partition.shape]
        how = self._sweeper.summary.degree_corrected, self._sweeper.runtime.map_in_driver
        summary, named = self._sweeper.summary, []
        if any(summary.features.n_pins):
            named = named_clusters(
                [summary.features_of(partition, side) for side in SIDES], partition.shape
            )
        merger = Merger(partition.blocks, list(partition.sizes), overlaps, *how, named=named)
        merge(merger)
        for side in SIDES:
            if merger.blocks.shape[side] < partition.shape[side]:
                partition = partition.regrouped(side, merger.groups[side])
        return partition

    def _keeps_growing(self, side: int, before: Shape, after: Shape) -> bool:
        factor = TUNING.keeps_growing if self._rule.free[side] else 1.1
        return factor * before[side] <= after[side] < self._rule.cap[side]

    def doubled(self, partition: Partition, sides: tuple[bool, ...]) -> Partition:
        """Split every cluster of the `sides` that are marked, and let the labels settle."""
        wanted = list(partition.shape)
        for side, cap in enumerate(self._rule.cap):
            if sides[side] and cap > 1 and side != self.sweeps.fixed_side:
                wanted[side] = min(2 * wanted[side], cap + TUNING.overshoot)
        partition = self._halved(partition, wanted, self._move.splits)
        return self._swept(partition, self._move.sweeps.after_split, self.random)

    def _halved(
        self, partition: Partition, wanted: list[int], splits: tuple[SplitBy, SplitBy]
    ) -> Partition:
        """Halve clusters, mostly the heaviest, until there are `wanted` or each is halved."""
        labels, shape = list(partition.labels), list(partition.shape)
        for side in SIDES:
            weights = oriented(partition.blocks, side).sum(1) * self.random.random(shape[side])
            order = np.argsort(-weights, kind="stable")
            chosen = order[partition.sizes[side][order] > 1][: max(wanted[side] - shape[side], 0)]
            if not len(chosen):
                continue
            features = labels[1 - side] if splits[side] is SplitBy.PROFILE else None
            direction = Direction(
                TUNING.power_iterations, int(self.random.integers(2**62)), features
            )
            halves = self._sweeper.halves(side, members_of(labels[side], chosen), direction)
            is_chosen = np.bincount(chosen, minlength=shape[side])
            firsts = np.arange(shape[side]) + np.cumsum(is_chosen) - is_chosen
            labels[side] = firsts.astype(np.uint16)[labels[side]]
            labels[side][np.concatenate(halves)] += 1
            shape[side] += len(chosen)
        return self._sweeper.counted(
            labels[ROWS], labels[COLUMNS], (shape[ROWS], shape[COLUMNS]), partition
        )
