"""The members that a result keeps of one side, and the most characteristic of each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.model.partition import ranks_within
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
    `ranks` their places among all members by evidence.
    """

    table: pa.Table
    leaves: np.ndarray
    shortlist: np.ndarray
    ranks: np.ndarray

    @classmethod
    def of(
        cls, outline: Outline, side: Side, names: Names | None = None, n_leaders: int = LEADERS
    ) -> Roster:
        """Read a side's members. `names` replace those that the result was written with."""
        table, clusters = outline.result.contents.members(side), outline.side(side)
        # This order does not depend on the clusters, so a group has the same leaders in a cut.
        table = table.sort_by(
            [("evidence", "descending"), ("degree", "descending"), ("id", "ascending")]
        )
        numbers = np.array(clusters.tree.numbers(clusters.tree.n_leaves))[
            clusters.positions
        ].tolist()
        leaves = positions_in(numbers, table["cluster"].to_numpy())
        ranks = ranks_within(leaves)
        order = np.lexsort((-table["degree"].to_numpy(), np.minimum(ranks, n_leaders)))
        table, leaves, ranks = table.take(order), leaves[order], ranks[order]
        if names:
            given = pa.array(
                names.of_side(table["id"].to_pylist(), side, outline.result.summary), pa.string()
            )
            merged = pc.coalesce(given, table["name"])
            table = table.drop_columns("name").append_column("name", merged)
        lines = np.flatnonzero(ranks < n_leaders)
        shortlist = np.full((len(numbers), n_leaders), -1)
        shortlist[leaves[lines], ranks[lines]] = lines
        return cls(table, leaves, shortlist, order[shortlist])

    @property
    def is_named(self) -> bool:
        """Whether most of the clusters' first members have names."""
        names = self.table["name"][: len(self.shortlist)]
        return bool(2 * names.null_count < len(names))

    def leaders(self, run: range, count: int = LEADERS) -> list[int]:
        """Return the lines of the most characteristic members of a run of leaves."""
        lines = slice(run.start, run.stop)
        return _best(self.shortlist[lines], -self.ranks[lines], count)

    def leaders_among(self, strengths: np.ndarray, count: int = LEADERS) -> list[int]:
        """Return the lines of the leaders of the leaves with the greatest positive `strengths`."""
        leaves = np.argsort(-strengths, kind="stable")[: min(count, (strengths > 0).sum())]
        scores = strengths[leaves, None] / np.arange(1, self.shortlist.shape[1] + 1)
        return _best(self.shortlist[leaves], scores, count)

    def lines_of(self, ids: pa.Array) -> np.ndarray:
        """Return the lines of some of the members."""
        return np.asarray(pc.index_in(ids, self.table["id"]))

    def name_of(self, line: int) -> str | None:
        return self.table["name"][line].as_py()

    def text_of(self, line: int) -> str:
        """Return a member's name, or else its id."""
        return self.name_of(line) or self.table["id"][line].as_py()


def _best(lines: np.ndarray, scores: np.ndarray, count: int) -> list[int]:
    is_member = lines >= 0
    lines, scores = lines[is_member], scores[is_member]
    return lines[np.lexsort((lines, -scores))[:count]].tolist()
