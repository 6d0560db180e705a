"""Which numbers of clusters a fit may have, and the record of those that it has tried."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.moves.merging import Merger
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS, SIDES, with_side
from dask_dclbm.options.settings import DEFAULT_CAP, FitSettings

Shape = tuple[int, int]
# A cluster with fewer expected members than this is empty.
LEAST_MEMBERS = 0.5


@dataclass(frozen=True)
class SizeRule:
    """The numbers of clusters that are allowed. Each attribute has an entry for each side.

    Attributes
    ----------
    free : whether the size is to be chosen, as opposed to given
    cap : the given size, or the largest that the criterion may choose
    ceiling : the largest that held-out events may choose. Only `--max-clusters auto` raises it
        above the cap
    """

    cap: Shape
    ceiling: Shape
    free: tuple[bool, bool]

    @classmethod
    def of(cls, settings: FitSettings, members: Shape, auto_cap: int = DEFAULT_CAP) -> SizeRule:
        """Return the rule for a matrix with this many rows and columns that have events.

        `auto_cap` is the most clusters that memory allows `--max-clusters auto`.
        """

        def limited_to(limit: int) -> Shape:
            rows, columns = (
                min(limit, count) if size == "auto" else size
                for size, count in zip(settings.sizes, members, strict=True)
            )
            return rows, columns

        ceiling = auto_cap if settings.max_clusters == "auto" else settings.max_clusters
        cap = min(ceiling, DEFAULT_CAP) if settings.max_clusters == "auto" else ceiling
        rows, columns = (size == "auto" for size in settings.sizes)
        return cls(limited_to(cap), limited_to(ceiling), (rows, columns))

    @classmethod
    def exactly(cls, shape: Shape) -> SizeRule:
        return cls(shape, shape, (False, False))

    @property
    def free_sides(self) -> list[int]:
        return [side for side in SIDES if self.free[side]]

    @property
    def may_pass_cap(self) -> bool:
        """Whether held-out events may choose more clusters than the criterion."""
        return self.ceiling != self.cap

    def holding(self, n_names: Shape) -> SizeRule:
        """Return the rule with a cap of at least a cluster for each name, within the ceiling."""
        rows, columns = (min(max(self.cap[at], n_names[at]), self.ceiling[at]) for at in SIDES)
        return replace(self, cap=(rows, columns))

    def named_side(self, n_names: Shape) -> int | None:
        """Return a side of given size on which most clusters bear a name, if there is one."""
        given = (
            side for side in SIDES if not self.free[side] and self.cap[side] <= TUNING.most_named
        )
        return next((side for side in given if 2 * n_names[side] > self.cap[side]), None)

    def up_to_ceiling(self) -> SizeRule:
        return replace(self, cap=self.ceiling)

    def with_size(self, side: int, count: int) -> SizeRule:
        """Return the rule with one side's number of clusters given, and no higher ceiling."""
        cap = with_side(self.cap, side, count)
        return SizeRule(cap, cap, with_side(self.free, side, False))

    def shape_of(self, labels: tuple[np.ndarray, np.ndarray]) -> Shape:
        """Return the shape of a start from these labels of the rows and the columns."""
        sides = zip(labels, self.free, self.cap, strict=True)
        rows, columns = (int(own.max()) + 1 if free else cap for own, free, cap in sides)
        return rows, columns

    def allows(self, shape: Shape) -> bool:
        """Tell whether the criterion may choose this shape."""
        sides = zip(shape, self.cap, self.free, strict=True)
        return all(size <= cap if free else size == cap for size, cap, free in sides)

    def is_fine_grained(self, shape: Shape) -> bool:
        """Tell whether only held-out events could have chosen this shape."""
        return not self.allows(shape) and self.up_to_ceiling().allows(shape)

    def is_at_cap(self, shape: Shape) -> bool:
        """Tell whether the criterion might have chosen more clusters, had it been allowed to."""
        return self.allows(shape) and any(shape[at] == self.cap[at] for at in self.free_sides)

    def objective(self, model: Model) -> float:
        """Return what the search maximises: the criterion, or −∞ if the size is not allowed."""
        return model.criterion if self.allows(model.shape) else -np.inf

    def is_clearly_better(self, after: Model, before: Model, cost: float = 0) -> bool:
        """Tell whether the criterion rises by more than chance gives, and `cost` nats more."""
        rise = self.objective(after) - self.objective(before)
        return rise > TUNING.clear_rise * abs(after.gain) + TUNING.clear_nats + cost

    def could_add_cluster(self, model: Model, gain: float) -> bool:
        """Tell whether a cluster that adds `gain` nats could be added, or could replace another."""
        if model.shape != self.cap:
            return True
        merger = Merger.of(model)
        return min(merger.cheapest(side) for side in (ROWS, COLUMNS)) < gain

    def without_empty(self, model: Model) -> Model | None:
        """Return the model without the empty clusters of its free sides, if it has any."""
        groups = []
        for sizes, is_free in zip((model.row_sizes, model.column_sizes), self.free, strict=True):
            kept = (sizes >= LEAST_MEMBERS) | (not is_free)
            positions = np.cumsum(kept) - 1
            groups.append(np.where(kept, positions, positions[sizes.argmax()]))
        is_smaller = tuple(own.max() + 1 for own in groups) != model.shape
        return model.regrouped(*groups) if is_smaller else None

    def merge_to_cap(self, merger: Merger) -> None:
        for side in SIDES:
            merger.merge(side, self.cap[side])

    def merge(self, merger: Merger, share_of_penalty: float = 1.0) -> None:
        """Merge down to the cap, and on free sides for as long as the criterion rises.

        With only a share of the criterion's penalty, finer clusters are left.
        """
        self.merge_to_cap(merger)
        # A cluster's penalty grows with the other side's size, so the clear cases of both go first.
        clear_cases = (share for share in (0.25, 0.5) if share < share_of_penalty)
        for share in (*clear_cases, share_of_penalty):
            for side in self.free_sides:
                merger.merge(side, len(merger.sizes[side]), share)


@dataclass(frozen=True)
class SizeTried:
    """The best that `auto` found at one size. `sampled` figures are from some of the events."""

    n_row_clusters: int
    n_column_clusters: int
    criterion: float
    icl: float
    sampled: bool = False

    @classmethod
    def of(cls, model: Model) -> SizeTried:
        return cls(*model.shape, model.criterion, model.icl)


def best_of_each_size(sizes: list[SizeTried]) -> tuple[SizeTried, ...]:
    """Keep the best figures for each size, preferring those from all events to a sample's."""
    ranked = sorted(sizes, key=lambda size: (not size.sampled, size.criterion))
    best = {(size.n_row_clusters, size.n_column_clusters): size for size in ranked}
    return tuple(best[shape] for shape in sorted(best))
