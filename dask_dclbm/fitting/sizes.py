"""Which numbers of clusters a fit may have, and the choice among them by the criterion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dask_dclbm.fitting.em import Ascent, Problem, climb
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.moves.merging import Merger
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS, SIDES
from dask_dclbm.options.settings import DEFAULT_CAP, FitSettings

Shape = tuple[int, int]


@dataclass(frozen=True)
class SizeRule:
    """For each side, its size; or where it is `free`, the largest that may be chosen.

    The criterion chooses up to `most`. Held-out events choose on up to `ceiling`, which is higher
    only with `--max-clusters auto`.
    """

    most: Shape
    ceiling: Shape
    free: tuple[bool, bool]

    @classmethod
    def of(cls, settings: FitSettings, totals: Totals, auto_cap: int = DEFAULT_CAP) -> SizeRule:
        """`auto_cap` is the most clusters that memory allows `--max-clusters auto`."""
        cap = auto_cap if settings.max_clusters == "auto" else settings.max_clusters
        most = min(cap, DEFAULT_CAP) if settings.max_clusters == "auto" else cap
        rows, columns = (size == "auto" for size in settings.sizes)
        return cls(_capped(settings, totals, most), _capped(settings, totals, cap), (rows, columns))

    @property
    def free_sides(self) -> list[int]:
        return [side for side in SIDES if self.free[side]]

    def up_to_ceiling(self) -> SizeRule:
        return replace(self, most=self.ceiling)

    def holding(self, side: int, size: int) -> SizeRule:
        """Return the rule with one side fixed at `size`."""
        if side == ROWS:
            most, free = (size, self.most[COLUMNS]), (False, self.free[COLUMNS])
        else:
            most, free = (self.most[ROWS], size), (self.free[ROWS], False)
        return SizeRule(most, most, free)

    def shape_of(self, labels: tuple[np.ndarray, np.ndarray]) -> Shape:
        """Return the shape of a start from these labels of the rows and the columns."""
        sides = zip(labels, self.free, self.most, strict=True)
        rows, columns = (int(own.max()) + 1 if free else most for own, free, most in sides)
        return rows, columns

    def allows(self, shape: Shape) -> bool:
        sides = zip(shape, self.most, self.free, strict=True)
        return all(size <= most if free else size == most for size, most, free in sides)

    def is_fine(self, shape: Shape) -> bool:
        """Tell whether only held-out events could have chosen this shape."""
        return not self.allows(shape) and self.up_to_ceiling().allows(shape)

    def merit(self, model: Model) -> float:
        """Return what the search maximises: the criterion, of a model whose size is allowed."""
        return model.criterion if self.allows(model.shape) else -np.inf

    def is_clearly_better(self, after: Model, before: Model, cost: float = 0) -> bool:
        """Tell whether the criterion rises by more than chance gives, and `cost` nats more."""
        rise = self.merit(after) - self.merit(before)
        return rise > TUNING.clear_rise * abs(after.gain) + TUNING.clear_nats + cost

    def has_room(self, model: Model, worth: float) -> bool:
        """Tell whether a new cluster that gains `worth` nats could have a place in the model."""
        if model.shape != self.most:
            return True
        merger = Merger.of(model)
        return min(merger.cheapest(side) for side in SIDES) < worth

    def merge_to_limits(self, merger: Merger) -> None:
        for side in SIDES:
            merger.merge(side, self.most[side])

    def sits_on_cap(self, shape: Shape) -> bool:
        """Tell whether the criterion might have chosen more clusters, had it been allowed to."""
        return self.allows(shape) and any(shape[at] == self.most[at] for at in self.free_sides)

    def merge(self, merger: Merger) -> None:
        """Merge down to the sizes allowed, and on free sides for as long as the criterion rises."""
        self.merge_to_limits(merger)
        # A cluster's penalty grows with the other side's size, so the clear cases of both go first.
        for share in (0.25, 0.5, 1.0):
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
    """Keep the best figures for each size, those from all events before those of a sample."""
    ranked = sorted(sizes, key=lambda size: (not size.sampled, size.criterion))
    best = {(size.n_row_clusters, size.n_column_clusters): size for size in ranked}
    return tuple(best[shape] for shape in sorted(best))


@dataclass(frozen=True)
class Candidate:
    """The best run of EM in one attempt at a better fit, and the figures of each of its runs."""

    best: Ascent
    tried: tuple[SizeTried, ...]
    n_passes: int = 0


@dataclass(frozen=True)
class Judge:
    """Runs EM from a proposal, to the `tol` at which candidates are compared.

    A run that must not lose by its roughness goes on to `settled_tol`.
    """

    rule: SizeRule
    tol: float
    settled_tol: float
    max_iter: int

    def climb(self, problem: Problem, model: Model) -> Ascent:
        return climb(problem, Ascent(model.softened()), self.tol, self.max_iter)

    def pruned(
        self,
        problem: Problem,
        best: Ascent,
        row_overlap: Callable[[Model], np.ndarray],
        slack: float = TUNING.merge_slack,
    ) -> Candidate:
        """On free sides, try each merge that costs under `slack` times the penalty it saves."""
        # Or a smaller model could win just by its further iterations.
        best = climb(problem, best.resumed(self.settled_tol), self.settled_tol, self.max_iter)
        tried, open_sides = [SizeTried.of(best.model)], self.rule.free_sides
        while open_sides := [side for side in open_sides if best.model.shape[side] > 1]:
            merger = Merger.of(best.model, row_overlap(best.model))
            ratio, side = min((merger.cheapest(at) / merger.saving(at), at) for at in open_sides)
            if ratio > slack:
                break
            merger.merge(side, best.model.shape[side] - 1, 1.0)
            smaller = self.climb(problem, merger.merged(best.model))
            tried.append(SizeTried.of(smaller.model))
            if smaller.model.criterion > best.model.criterion:
                best = smaller
            else:
                open_sides.remove(side)
        return Candidate(best, tuple(tried))


def _capped(settings: FitSettings, totals: Totals, cap: int) -> Shape:
    actives = totals.n_active_rows, totals.n_active_columns
    rows, columns = (
        min(cap, active) if size == "auto" else size
        for size, active in zip(settings.sizes, actives, strict=True)
    )
    return rows, columns
