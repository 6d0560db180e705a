"""A result arranged for showing. The page, the terminal and the plots all start here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_dclbm.report.colours import Scale
from dask_dclbm.report.ordering import display_order
from dask_dclbm.results import Result
from dask_dclbm.results.profile import CERTAINTY_BINS, LOWEST_OCTAVE, SIDES, Profile, Side

MOST_SHOWN = 256
CONFIDENT = 0.9
_NOUNS = {"rows": "rows", "columns": "columns", "events": "events"}


def label_of(side: Side, number: int | str) -> str:
    """Return a cluster's short name: R3 for row cluster 3."""
    return f"{side[0].upper()}{number}"


def edges_of(sizes: np.ndarray) -> np.ndarray:
    """Return the edges (count + 1,), from 0 to 1, of bands of these sizes (count,)."""
    return np.concatenate([[0], np.cumsum(sizes)]) / sizes.sum()


@dataclass(frozen=True)
class Clusters:
    """The clusters of one side that are shown, in their order. Arrays have a line for each.

    `positions` are places in `mu`. `shares` are of all members, and `weight_shares` of all events.
    `exposure` is the share of events that a cluster would get if there were no structure.
    `degrees` are histograms with edges `degree_edges`. `certainty` is one histogram of the side.
    """

    side: Side
    noun: str
    positions: np.ndarray
    numbers: list[int]
    sizes: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    weight_shares: np.ndarray
    exposure: np.ndarray
    mean_probability: np.ndarray
    degrees: np.ndarray
    degree_edges: np.ndarray
    certainty: np.ndarray

    @property
    def labels(self) -> list[str]:
        return [label_of(self.side, number) for number in self.numbers]

    @property
    def edges(self) -> np.ndarray:
        """The bands of the block map: by share of events, but none too thin to choose."""
        shares = self.weights / self.weights.sum()
        return edges_of(np.maximum(shares, min(0.04, 0.35 / len(shares))))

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
    """Both sides' clusters with their blocks (K, L), all from the labels."""

    summary: Mapping[str, Any]
    events_noun: str
    rows: Clusters
    columns: Clusters
    blocks: np.ndarray
    expected: np.ndarray
    before: Binned
    after: Binned

    @classmethod
    def of(cls, result: Result) -> Overview:
        """Arrange a result. Empty clusters are left out, as are all but the 256 heaviest."""
        profile, nouns = result.profile, _NOUNS | result.summary.get("nouns", {})
        blocks = profile.blocks
        shown = [_heaviest(blocks.sum(axis=axis)) for axis in (1, 0)]
        # A cluster that is shown may have all its events with clusters that are not.
        orders = display_order(blocks[np.ix_(*shown)] + blocks.sum() * 1e-15)
        rows, columns = (
            _clusters(result, side, nouns[side], positions[order])
            for side, positions, order in zip(SIDES, shown, orders, strict=True)
        )
        return cls(
            result.summary,
            nouns["events"],
            rows,
            columns,
            blocks[np.ix_(rows.positions, columns.positions)],
            blocks.sum() * np.outer(rows.exposure, columns.exposure),
            Binned.of(profile.before, profile.rows.before_sizes, profile.columns.before_sizes),
            _reordered(profile, rows.positions, columns.positions),
        )

    @property
    def lift(self) -> np.ndarray:
        return self.blocks / self.expected

    @property
    def deviance(self) -> np.ndarray:
        """How strongly each block departs from expectation; negative where it falls short."""
        log_lift = np.log(np.maximum(self.lift, 1e-300))
        excess = self.blocks - self.expected
        return np.sign(excess) * np.abs(self.blocks * log_lift - excess)

    @property
    def lift_scale(self) -> Scale:
        return Scale.for_lift(self.lift)

    @property
    def density_scale(self) -> Scale:
        return Scale.for_density(np.append(self.before.density, self.after.density))

    def side(self, side: Side) -> Clusters:
        """Return the clusters of the rows or of the columns."""
        return self.rows if side == "rows" else self.columns


def _heaviest(weights: np.ndarray) -> np.ndarray:
    return np.argsort(-weights, kind="stable")[: min(MOST_SHOWN, np.count_nonzero(weights))]


def _clusters(result: Result, side: Side, noun: str, positions: np.ndarray) -> Clusters:
    counts = result.profile.side(side)
    weights = result.profile.blocks.sum(axis=1 if side == "rows" else 0)
    shares, weight_shares = counts.sizes / counts.sizes.sum(), weights / weights.sum()
    exposure = weight_shares if result.summary["settings"]["degree_corrected"] else shares
    first, last = np.flatnonzero(counts.degrees.sum(axis=0))[[0, -1]]
    return Clusters(
        side,
        noun,
        positions,
        [getattr(result.numbering, side)[position] for position in positions],
        counts.sizes[positions],
        shares[positions],
        weights[positions],
        weight_shares[positions],
        exposure[positions],
        counts.probability_sums[positions] / counts.sizes[positions],
        counts.degrees[positions, first : last + 1],
        2.0 ** (np.arange(first, last + 2) + LOWEST_OCTAVE),
        counts.certainty.sum(axis=0),
    )


def _reordered(profile: Profile, rows: np.ndarray, columns: np.ndarray) -> Binned:
    row_bins, column_bins = (
        np.concatenate([np.arange(*counts.first_bins[at : at + 2]) for at in positions])
        for counts, positions in ((profile.rows, rows), (profile.columns, columns))
    )
    return Binned.of(
        profile.after[np.ix_(row_bins, column_bins)],
        profile.rows.after_sizes[row_bins],
        profile.columns.after_sizes[column_bins],
    )
