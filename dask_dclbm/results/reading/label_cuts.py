"""The label tables of a cut of the tree, with the probability and the stability of its clusters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_dclbm.model.posteriors import Posterior
from dask_dclbm.model.repeats.agreement import Agreement
from dask_dclbm.model.repeats.repeat import column_votes
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.labels import label_table, positions_in, with_names
from dask_dclbm.results.format.profile import SIDES, Side, SideProfile
from dask_dclbm.results.format.row_details import RowDetails
from dask_dclbm.results.reading.contents import Contents
from dask_dclbm.results.reading.parts import Part


@dataclass(frozen=True)
class LabelCut:
    """Cuts one side's labels into `size` clusters.

    Attributes
    ----------
    shares : (size,) of the members in each cluster of the cut
    agreement : of the cut's clusters, if the fit has repeats
    """

    side: Side
    tree: Tree
    size: int
    shares: np.ndarray
    agreement: Agreement | None

    @classmethod
    def of(
        cls, contents: Contents, summary: Mapping[str, Any], side: Side, tree: Tree, size: int
    ) -> LabelCut:
        groups, agreements = tree.groups(size), contents.agreements
        shares = np.bincount(groups, summary["pi" if side == "rows" else "rho"])
        agreement = agreements[SIDES.index(side)].regrouped(groups) if agreements else None
        return cls(side, tree, size, shares, agreement)

    def parts(self, contents: Contents, summary: Mapping[str, Any]) -> list[Part]:
        """Return the parts of the cut's label table, given the result that is cut."""
        if self.size == self.tree.n_leaves:
            return contents.parts(file_names.LABELS[self.side], convert=self._renamed)
        if self.side == "rows":
            # Earlier releases wrote no details, so there a row keeps its finest probability.
            details = [file_names.ROW_DETAILS] if contents.names(file_names.ROW_DETAILS) else []
            return contents.parts(file_names.ROWS, *details, convert=self._of_rows)
        groups, entry = self.tree.groups(self.size), file_names.MODEL
        if "cut" in summary:
            groups, entry = groups[summary["cut"]["column_groups"]], file_names.FINEST
        posterior = contents.model(entry).model.columns.regrouped(groups)
        repeats = contents.repeats(summary)
        convert = partial(
            self._of_columns, posterior, column_votes(repeats.fits) if repeats else None
        )
        return contents.parts(file_names.COLUMNS, convert=convert)

    def row_details(self, table: pa.Table, details: pa.Table) -> pa.Table:
        """Return the cut's details of some rows, given their labels and details before it."""
        return RowDetails.from_table(details).after(self._merges_made(table)).to_table()

    def counted(self, counts: SideProfile, tables: Iterable[pa.Table]) -> SideProfile:
        """Return the cut's `counts` with the probabilities that its label `tables` have."""
        numbers = self.tree.numbers(self.size)
        return counts.with_probabilities(
            (positions_in(numbers, table["cluster"].to_numpy()), table["probability"].to_numpy())
            for table in tables
        )

    def _renamed(self, table: pa.Table) -> pa.Table:
        return with_names(table.drop_columns({"name"} & set(table.column_names)), self.tree)

    def _of_rows(self, table: pa.Table, details: pa.Table | None = None) -> pa.Table:
        probability = table["probability"].to_numpy()
        if details is None:
            return self._table(table, probability, None)
        known = RowDetails.from_table(details)
        return self._table(
            table, probability + known.added_by(self._merges_made(table)), known.votes
        )

    def _of_columns(
        self, posterior: Posterior, votes: np.ndarray | None, table: pa.Table
    ) -> pa.Table:
        clusters = self.tree.groups(self.size)[self._leaves(table)]
        return self._table(table, posterior.probability(clusters), votes)

    def _merges_made(self, table: pa.Table) -> np.ndarray:
        return self.tree.merges_above(self.size)[self._leaves(table)]

    def _leaves(self, table: pa.Table) -> np.ndarray:
        return positions_in(self.tree.numbers(self.tree.n_leaves), table["cluster"].to_numpy())

    def _table(
        self, table: pa.Table, probability: np.ndarray, votes: np.ndarray | None
    ) -> pa.Table:
        clusters = np.append(self.tree.groups(self.size), -1)[self._leaves(table)]
        probability = np.where(clusters < 0, self.shares.max(), probability.clip(max=1))
        stability = None
        if self.agreement and votes is not None:
            stability = self.agreement.of_members(clusters, votes)
        degrees, numbers = table["degree"].to_numpy(), self.tree.numbers(self.size)
        labels = label_table(table["id"], clusters, probability, degrees, numbers, stability)
        return with_names(labels, self.tree, self.size)
