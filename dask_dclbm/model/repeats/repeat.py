"""What is kept of the repeats: enough to give any member its votes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior, batches
from dask_dclbm.model.repeats.agreement import Agreement


@dataclass(frozen=True)
class Repeat:
    """One fit, in two bytes a column.

    Attributes
    ----------
    clusters : its model, with one column for each cluster of columns
    column_labels : (n,) int16; −1 for a column in which it saw no events
    """

    clusters: Model
    column_labels: np.ndarray

    @classmethod
    def of(cls, model: Model) -> Repeat:
        columns = PackedPosterior.of_labels(np.arange(model.shape[1]), model.rho)
        clusters = replace(model, columns=columns, column_degrees=model.blocks.sum(0))
        return cls(clusters, model.column_labels.astype(np.int16))

    def with_columns(self, positions: np.ndarray) -> Repeat:
        """Return the repeat for other columns, as `Model.with_columns` does."""
        labels = np.where(positions >= 0, self.column_labels[positions], np.int16(-1))
        return replace(self, column_labels=labels)


@dataclass(frozen=True)
class Repeats:
    """The repeats of a fit, and how they agree with its clusters of rows and of columns.

    Attributes
    ----------
    searched : when the repeats were run, as UTC in ISO 8601
    changed_share : the share of the events that has changed since then
    """

    fits: tuple[Repeat, ...]
    agreements: tuple[Agreement, Agreement]
    searched: str
    changed_share: float = 0.0

    def with_columns(self, positions: np.ndarray) -> Repeats:
        return replace(self, fits=tuple(fit.with_columns(positions) for fit in self.fits))

    def regrouped(self, rows: np.ndarray, columns: np.ndarray) -> Repeats:
        """Return the repeats of a fit whose clusters are renamed or joined by `Model.regrouped`."""
        of_rows, of_columns = self.agreements
        return replace(self, agreements=(of_rows.regrouped(rows), of_columns.regrouped(columns)))

    def column_stability(self, clusters: np.ndarray) -> np.ndarray:
        """Return (n,) the stability of the columns, whose `clusters` are positions in `mu`."""
        of_members = self.agreements[1].of_members
        parts = batches(len(clusters), len(self.fits))
        return np.concatenate(
            [of_members(clusters[at], column_votes(self.fits, at)) for at in parts]
        )

    def describe(self) -> dict[str, Any]:
        """Return the record that a result's summary has as `stability`."""
        return {
            "rows": self.agreements[0].overall,
            "columns": self.agreements[1].overall,
            "repeat_sizes": [fit.clusters.shape for fit in self.fits],
            "searched": self.searched,
            "changed_share": self.changed_share,
        }


def column_votes(repeats: Sequence[Repeat], columns: slice = slice(None)) -> np.ndarray:
    """Return the votes (columns, repeats) of some consecutive columns."""
    return np.column_stack([repeat.column_labels[columns] for repeat in repeats])
