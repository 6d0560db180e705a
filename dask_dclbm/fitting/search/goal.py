"""What a search looks for, and how hard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.model.parameters import Model

# Passes over fewer nonzeros than these cost little, and next to nothing.
_SMALL, _TINY = 1_000_000, 100_000


@dataclass(frozen=True)
class Goal:
    """Effort follows from the size of the data, never from a clock, so that fits repeat.

    Attributes
    ----------
    most, free : for each side, its size; or where it is free, the largest that may be chosen
    tol, max_iter : end a candidate's run of EM
    split_iterations : between a split and the merges
    side_by_side : candidates in a round
    patience : rounds in a row that may fail to pay
    """

    most: tuple[int, int]
    free: tuple[bool, bool]
    tol: float
    max_iter: int
    split_iterations: int
    side_by_side: int
    patience: int

    @classmethod
    def of(cls, settings: FitSettings, totals: Totals, warm: bool) -> Goal:
        small, thorough = totals.nnz < _SMALL, settings.search == "thorough"
        patience = 2 if warm or not small else 4 if totals.nnz < _TINY else 3
        return cls(
            most=largest_shape(settings, totals),
            free=(settings.n_row_clusters == "auto", settings.n_column_clusters == "auto"),
            tol=max(settings.tol, 3e-5 if small else 1e-4),
            max_iter=min(settings.max_iter, 60 if small else 25),
            split_iterations=8,
            side_by_side=6 if thorough else 2,
            patience=4 * patience if thorough else patience,
        )

    @property
    def most_rounds(self) -> int:
        return 4 * self.patience + 4

    @property
    def free_sides(self) -> list[int]:
        return [side for side, free in enumerate(self.free) if free]

    def merit(self, model: Model) -> float:
        """Return what the search maximises: the criterion, of a model whose size is allowed."""
        allowed = (
            size <= most if free else size == most
            for size, most, free in zip(model.shape, self.most, self.free, strict=True)
        )
        return model.criterion if all(allowed) else -np.inf


def largest_shape(settings: FitSettings, totals: Totals) -> tuple[int, int]:
    """Return the largest K and L that the fit may end with."""
    actives = totals.n_active_rows, totals.n_active_columns
    rows, columns = (
        min(settings.max_clusters, active) if size == "auto" else size
        for size, active in zip(settings.sizes, actives, strict=True)
    )
    return rows, columns
