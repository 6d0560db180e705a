"""The members that a result keeps of one side, and the most characteristic of each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.report.views.outline import Outline
from dask_dclbm.results import Names
from dask_dclbm.results.format.labels import positions_in
from dask_dclbm.results.format.profile import Side

LEADERS = 8


@dataclass(frozen=True)
class Roster:
    """A side's members: first the leaders of the finest clusters, and then the busiest.

    A cluster's leaders are its most characteristic members.

    `table` has their `id`, `name`, `degree` and `evidence`, and `leaves` their cluster's place in
    the outline. `shortlist` (leaves, ranks) holds the lines of each cluster's leaders, or −1, and
    `scores` how well each of those would represent a coarser cluster.
    """

    table: pa.Table
    leaves: np.ndarray
    shortlist: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(
        cls, outline: Outline, side: Side, names: Names | None = None, n_leaders: int = LEADERS
    ) -> Roster:
        """Read a side's members. `names` replace those that the result was written with."""
        table, clusters = outline.result.contents.members(side), outline.side(side)
        numbers = np.array(clusters.tree.numbers(clusters.tree.n_leaves))[
            clusters.positions
        ].tolist()
        leaves = positions_in(numbers, table["cluster"].to_numpy())
        # Within a cluster, the table has the most evidence first.
        by_leaf = np.argsort(leaves, kind="stable")
        ranks = np.empty(len(leaves), int)
        ranks[by_leaf] = np.arange(len(leaves)) - np.searchsorted(leaves[by_leaf], leaves[by_leaf])
        order = np.lexsort((-table["degree"].to_numpy(), np.minimum(ranks, n_leaders)))
        table, leaves, ranks = table.take(order), leaves[order], ranks[order]
        if names:
            given = pa.array(names.of(table["id"].to_pylist()), pa.string())
            merged = pc.coalesce(given, table["name"])
            table = table.drop_columns("name").append_column("name", merged)
        lines = np.flatnonzero(ranks < n_leaders)
        shortlist = np.full((len(numbers), n_leaders), -1)
        shortlist[leaves[lines], ranks[lines]] = lines
        # Later leaders of a leaf score less, so that a coarser cluster's come from several leaves.
        scores = table["evidence"].to_numpy()[shortlist].clip(0) / np.arange(1, n_leaders + 1)
        return cls(table, leaves, shortlist, scores)

    @property
    def is_named(self) -> bool:
        """Whether most of the clusters' first members have names."""
        names = self.table["name"][: len(self.shortlist)]
        return bool(2 * names.null_count < len(names))

    def leaders(self, run: range, count: int = LEADERS) -> list[int]:
        """Return the lines of the most characteristic members of a run of leaves."""
        lines = slice(run.start, run.stop)
        return _best(self.shortlist[lines], self.scores[lines], count)

    def leaders_among(self, strengths: np.ndarray, count: int = LEADERS) -> list[int]:
        """Return the lines of the leaders of the leaves with the greatest positive `strengths`."""
        leaves = np.argsort(-strengths, kind="stable")[: min(count, (strengths > 0).sum())]
        scores = strengths[leaves, None] / np.arange(1, self.shortlist.shape[1] + 1)
        return _best(self.shortlist[leaves], scores, count)

    def name_of(self, line: int) -> str | None:
        return self.table["name"][line].as_py()

    def text_of(self, line: int) -> str:
        """Return a member's name, or else its id."""
        return self.name_of(line) or self.table["id"][line].as_py()


def _best(lines: np.ndarray, scores: np.ndarray, count: int) -> list[int]:
    is_member = lines >= 0
    lines, scores = lines[is_member], scores[is_member]
    return lines[np.lexsort((lines, -scores))[:count]].tolist()
