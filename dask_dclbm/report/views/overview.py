"""One level of a result, arranged for showing. The page, the terminal and the plots start here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_dclbm.report.views.colours import Scale
from dask_dclbm.report.views.nouns import Noun
from dask_dclbm.report.views.outline import Cut, Leaves, Outline, deviance, lift_of
from dask_dclbm.results.format.profile import CERTAINTY_BINS, LOWEST_OCTAVE, Side, SideProfile

CONFIDENT = 0.9


def edges_of(sizes: np.ndarray) -> np.ndarray:
    """Return the edges (count + 1,), from 0 to 1, of bands of these sizes (count,)."""
    return np.concatenate([[0], np.cumsum(sizes)]) / sizes.sum()


@dataclass(frozen=True)
class Clusters:
    """The clusters of one side at one level, in their order. Arrays have a line for each.

    `degrees` are histograms with edges `degree_edges`. `certainty` is one histogram of the side,
    of the probabilities of the finest clusters.
    """

    side: Side
    noun: Noun
    cut: Cut
    sizes: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    degrees: np.ndarray
    degree_edges: np.ndarray
    certainty: np.ndarray

    @classmethod
    def of(cls, leaves: Leaves, n_clusters: int, counts: SideProfile) -> Clusters:
        cut = leaves.cut(n_clusters)
        first, last = np.flatnonzero(counts.degrees.sum(axis=0))[[0, -1]]
        return cls(
            leaves.side,
            leaves.noun,
            cut,
            cut.sums(leaves.sizes),
            cut.sums(leaves.weights),
            cut.sums(leaves.exposure),
            cut.sums(counts.degrees[leaves.positions, first : last + 1]),
            2.0 ** (np.arange(first, last + 2) + LOWEST_OCTAVE),
            counts.certainty.sum(axis=0),
        )

    @property
    def labels(self) -> list[str]:
        return self.cut.labels

    @property
    def weight_shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @property
    def by_number(self) -> list[int]:
        """The places of the clusters, in the order of their numbers."""
        return np.argsort(self.cut.numbers).tolist()

    @property
    def edges(self) -> np.ndarray:
        """The bands of a picture of the blocks: by share of events, but none too thin to see."""
        return edges_of(np.maximum(self.weight_shares, min(0.04, 0.35 / len(self.weights))))

    @property
    def confident_share(self) -> float:
        """The share of members whose probability is at least `CONFIDENT`."""
        return self.certainty[round(CONFIDENT * CERTAINTY_BINS) :].sum() / self.certainty.sum()


@dataclass(frozen=True)
class Binned:
    """A matrix in a × b bins: the mean of each one's cells, and edges from 0 to 1."""

    density: np.ndarray
    row_edges: np.ndarray
    column_edges: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, row_sizes: np.ndarray, column_sizes: np.ndarray) -> Binned:
        density = weights / np.maximum(np.outer(row_sizes, column_sizes), 1)
        return cls(density, edges_of(row_sizes), edges_of(column_sizes))


@dataclass(frozen=True)
class Overview:
    """Both sides' clusters at one level, with the events seen and expected in their blocks."""

    outline: Outline
    rows: Clusters
    columns: Clusters
    blocks: np.ndarray
    expected: np.ndarray

    @classmethod
    def of(cls, outline: Outline, level: tuple[int, int] | None = None) -> Overview:
        """Arrange a level (K, L), by default the top one. Empty clusters are left out."""
        result = outline.result
        n_row_clusters, n_column_clusters = level or outline.levels[0]
        rows = Clusters.of(outline.rows, n_row_clusters, result.profile.rows)
        columns = Clusters.of(outline.columns, n_column_clusters, result.profile.columns)
        blocks = columns.cut.sums(rows.cut.sums(outline.blocks), axis=1)
        expected = outline.total * np.outer(rows.exposure, columns.exposure)
        return cls(outline, rows, columns, blocks, expected)

    @property
    def summary(self) -> Mapping[str, Any]:
        return self.outline.result.summary

    @property
    def events_noun(self) -> Noun:
        return self.outline.events_noun

    @property
    def lift(self) -> np.ndarray:
        return lift_of(self.blocks, self.expected)

    @property
    def deviance(self) -> np.ndarray:
        return deviance(self.blocks, self.expected)

    @property
    def lift_scale(self) -> Scale:
        return Scale.for_lift(self.lift)

    @cached_property
    def before(self) -> Binned:
        """The matrix as it is stored."""
        profile = self.outline.result.profile
        return Binned.of(profile.before, profile.rows.before_sizes, profile.columns.before_sizes)

    @cached_property
    def after(self) -> Binned:
        """The matrix reordered by its finest clusters."""
        profile = self.outline.result.profile
        down = _bins(profile.rows, self.outline.rows)
        across = _bins(profile.columns, self.outline.columns)
        sizes = profile.rows.after_sizes[down], profile.columns.after_sizes[across]
        return Binned.of(profile.after[np.ix_(down, across)], *sizes)

    @property
    def density_scale(self) -> Scale:
        return Scale.for_density(np.append(self.before.density, self.after.density))

    def side(self, side: Side) -> Clusters:
        """Return the clusters of the rows or of the columns."""
        return self.rows if side == "rows" else self.columns


def _bins(counts: SideProfile, leaves: Leaves) -> np.ndarray:
    return np.concatenate([np.arange(*counts.first_bins[at : at + 2]) for at in leaves.positions])
