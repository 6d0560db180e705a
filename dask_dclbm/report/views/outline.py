"""A result's finest clusters, the leaves of its trees, in the order in which they are drawn.

In that order every coarser cluster is a range of consecutive leaves, which is called a `run`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.report.views.nouns import Noun, nouns_of
from dask_dclbm.report.views.ordering import display_order
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.levels import paired_sizes
from dask_dclbm.results.format.profile import SIDES, Side

# A lift within this factor of 1 is not mentioned.
NOTABLE_LIFT = 1.1
# A level with more clusters a side is too large to open with.
_MOST_AT_FIRST = 48


def label_of(side: Side, number: int | str, n_clusters: int | None = None) -> str:
    """Return a short name: R3 for row cluster 3 of the fit, and R3/8 for that of the cut into 8."""
    return f"{side[0].upper()}{number}" + (f"/{n_clusters}" if n_clusters else "")


def other_side(side: Side) -> Side:
    return "columns" if side == "rows" else "rows"


def deviance(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return how strongly blocks depart from expectation; negative where they fall short."""
    log_lift = np.log(np.maximum(lift_of(seen, expected), 1e-300))
    return np.sign(seen - expected) * np.abs(seen * log_lift - seen + expected)


def lift_of(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return events seen over events expected, and 1 where none are expected."""
    return np.divide(seen, expected, out=np.ones(seen.shape), where=expected > 0)


@dataclass(frozen=True)
class Cut:
    """The clusters with members at one level of a side. `starts` (count + 1,) bounds their runs."""

    n_clusters: int
    starts: np.ndarray
    numbers: list[int]
    labels: list[str]

    @property
    def runs(self) -> list[range]:
        return [range(*bounds) for bounds in pairwise(self.starts.tolist())]

    def sums(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Add up the values of the leaves in each cluster."""
        return np.add.reduceat(values, self.starts[:-1], axis=axis)


@dataclass(frozen=True)
class Leaves:
    """One side's finest clusters that have members, in order. Arrays have a line for each.

    `positions` are places in `mu`. `exposure` is the share of events that a cluster would get if
    there were no structure. `level_sizes` are the cuts that are shown, from the one that opens the
    report to the finest.
    """

    side: Side
    noun: Noun
    tree: Tree
    positions: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    level_sizes: list[int]

    def cut(self, n_clusters: int) -> Cut:
        """Return the clusters of the cut into `n_clusters`."""
        groups = self.tree.groups(n_clusters)[self.positions]
        starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
        numbers = np.array(self.tree.numbers(n_clusters))[groups[starts[:-1]]].tolist()
        level = None if n_clusters == self.tree.n_leaves else n_clusters
        return Cut(n_clusters, starts, numbers, [label_of(self.side, at, level) for at in numbers])

    @cached_property
    def suggested_cuts(self) -> list[Cut]:
        """The cuts at the levels that are shown, the coarsest first."""
        return [self.cut(size) for size in self.level_sizes]

    def name_of(self, run: range) -> str | None:
        """Return the name of the suggested cluster that is this run of leaves, if it has one."""
        return self._names.get(run)

    @cached_property
    def _names(self) -> dict[range, str]:
        found: dict[range, str] = {}
        for cut in self.suggested_cuts if self.tree.names else ():
            size = cut.n_clusters
            names = dict(zip(self.tree.numbers(size), self.tree.names_at(size), strict=True))
            found |= {
                run: name
                for run, at in zip(cut.runs, cut.numbers, strict=True)
                if (name := names[at])
            }
        return found

    def parent(self, run: range) -> range | None:
        """Return the smallest suggested group of which a cluster is a part, if there is one."""
        for cut in reversed(self.suggested_cuts):
            place = np.searchsorted(cut.starts, run.start, side="right")
            around = range(*cut.starts[place - 1 : place + 1])
            if len(around) > len(run) and run.stop <= around.stop:
                return around
        return None

    def joins(self, cut: Cut) -> list[int]:
        """Return the order in which a cut's clusters merge; i means those at i − 1 and at i."""
        starts = cut.starts[1:-1]
        apart = np.zeros(len(starts), int)
        for size in range(1, cut.n_clusters):
            groups = self.tree.groups(size)[self.positions]
            apart += groups[starts - 1] != groups[starts]
        return (np.argsort(apart) + 1).tolist()


@dataclass(frozen=True)
class Outline:
    """Both sides' leaves, and the events (K, L) between them, all from the labels."""

    result: StoredResult
    events_noun: Noun
    rows: Leaves
    columns: Leaves
    blocks: np.ndarray

    @classmethod
    def of(cls, result: StoredResult) -> Outline:
        blocks, nouns = result.profile.blocks, nouns_of(result.summary)
        orders = display_order(blocks, *(result.tree(side).merges for side in SIDES))
        rows, columns = (
            _leaves(result, side, nouns[side], order, blocks.sum(axis=axis))
            for side, order, axis in zip(SIDES, orders, (1, 0), strict=True)
        )
        ordered = blocks[np.ix_(rows.positions, columns.positions)]
        return cls(result, nouns["events"], rows, columns, ordered)

    @property
    def levels(self) -> tuple[tuple[int, int], ...]:
        """The levels that are shown. The first is the one that headlines speak of."""
        return paired_sizes(self.rows.level_sizes, self.columns.level_sizes)

    @cached_property
    def total(self) -> float:
        return float(self.rows.weights.sum())

    def side(self, side: Side) -> Leaves:
        """Return the leaves of the rows or of the columns."""
        return self.rows if side == "rows" else self.columns

    def events_by_leaf(self, side: Side, run: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the events seen and expected between a cluster and each leaf of the other side."""
        lines = slice(run.start, run.stop)
        seen = self.blocks[lines].sum(0) if side == "rows" else self.blocks[:, lines].sum(1)
        exposure = self.side(side).exposure[lines].sum() * self.side(other_side(side)).exposure
        return seen, self.total * exposure


def _leaves(
    result: StoredResult, side: Side, noun: Noun, order: np.ndarray, weights: np.ndarray
) -> Leaves:
    sizes = result.profile.side(side).sizes
    shown = order[sizes[order] > 0]
    mass = weights if result.summary["settings"]["degree_corrected"] else sizes
    exposure = mass[shown] / mass.sum()
    tree, first = result.tree(side), _first_size(result, side)
    levels = [size for size in sorted(tree.levels) if size >= first]
    return Leaves(side, noun, tree, shown, sizes[shown], weights[shown], exposure, levels)


def _first_size(result: StoredResult, side: Side) -> int:
    """Return the size that the user has asked for, by a cut, a job's levels or names, or else 1."""
    summary, tree = result.summary, result.tree(side)
    is_cut = len(summary.get("cut", {}).get(f"{side[:-1]}_groups", ())) > tree.n_leaves
    published = [level[SIDES.index(side)] for level in summary.get("published_levels", ())]
    named = [
        size for size, names in (tree.names or {}).items() if any(names) and size < tree.n_leaves
    ]
    size = min([tree.n_leaves] * is_cut or published or named or [1])
    return min(size, tree.n_leaves) if size <= _MOST_AT_FIRST else 1
