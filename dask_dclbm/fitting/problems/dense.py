"""An iteration in one pass: the row step on the workers, and the column step in the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from operator import add
from typing import Any

import numpy as np

from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.fitting.problems.base import Problem, RowLabels, counted_features, with_labels
from dask_dclbm.model.features import count_by_posterior
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.priors import label_features
from dask_dclbm.model.steps.column_sums import RowSums, share_scales, update_columns
from dask_dclbm.model.steps.compact import CompactStep
from dask_dclbm.model.steps.dense import DenseStep
from dask_dclbm.model.steps.half_step import HalfStep
from dask_dclbm.runtime import Runtime

# The row step is a compact one if a dense one would have more clusters and more bytes than these.
_COMPACT_CLUSTERS, _COMPACT_TABLE = 64, 2**24

_Update = Callable[[LoadedChunk], tuple[Any, np.ndarray]]


class DenseProblem(Problem):
    """A matrix whose columns have a dense posterior.

    Unless it is `exact`, the row step of a large model is a `CompactStep`, which is faster.
    """

    def __init__(
        self,
        matrix: ChunkedMatrix,
        column_degrees: np.ndarray,
        degree_corrected: bool,
        runtime: Runtime,
        exact: bool = True,
    ) -> None:
        super().__init__(matrix, column_degrees, degree_corrected, runtime)
        self._exact = exact

    def _iterate(self, model: Model) -> Model:
        return self.column_step(model, self.row_step(model))

    def row_step(self, model: Model) -> RowSums:
        """Take the row step on all rows, in one pass."""
        half_step = HalfStep.of(model, ROWS)
        step: DenseStep | CompactStep
        if self.is_approximate(model):
            step = CompactStep.of(half_step, model.columns)
        else:
            step = DenseStep.of(half_step, model.columns, model.column_degrees)
        return self._pass(
            "iterate",
            partial(_update, step),
            model.shape[ROWS],
            bool(counted_features(model, ROWS)),
        )

    def column_step(self, model: Model, rows: RowSums) -> Model:
        """Take the column step with the model's parameters and new rows, and then the M step."""
        step, features = (
            HalfStep.of(model, COLUMNS, (rows.sizes, rows.events)),
            self.matrix.features.columns,
        )
        after = replace(self._update_columns(step, rows, features), features=model.features)
        if (of_rows := counted_features(model, ROWS)) and rows.features:
            after = after.with_features(ROWS, of_rows.with_counts(rows.features.value))
        if (of_columns := counted_features(model, COLUMNS)) and features:
            counts = count_by_posterior(features, after.columns)
            after = after.with_features(COLUMNS, of_columns.with_counts(counts))
        return after

    def from_labels(self, rows: RowLabels, columns: np.ndarray, shape: tuple[int, int]) -> Model:
        sums = self._pass("start", partial(_update_labelled, rows, shape[ROWS]), shape[ROWS])
        return self.from_column_labels(sums, columns, shape[COLUMNS])

    def from_column_labels(self, rows: RowSums, labels: np.ndarray, n_clusters: int) -> Model:
        """Take the M step for given labels (n,). A column labelled −1 is in all clusters alike."""
        step = HalfStep.of_labels(len(rows.shares), n_clusters)
        return self._update_columns(step, rows, label_features(labels, n_clusters))

    def is_approximate(self, model: Model) -> bool:
        count = model.shape[ROWS]
        is_large = count > _COMPACT_CLUSTERS and 4 * count * self.matrix.n_columns > _COMPACT_TABLE
        return is_large and not self._exact

    @cached_property
    def _scales(self) -> np.ndarray:
        return share_scales(self.column_degrees)

    def _pass(
        self, stage: str, update: _Update, n_clusters: int, counts_features: bool = False
    ) -> RowSums:
        self.n_passes += 1
        shared = update, n_clusters, self._scales, counts_features
        return self.runtime.fold(stage, _fold_step, add, self.matrix, shared, report=False)

    def _update_columns(
        self, step: HalfStep, rows: RowSums, features: Chunk | None = None
    ) -> Model:
        degrees, in_parallel = self.column_degrees, self.runtime.map_in_driver
        return update_columns(step, rows, degrees, self.degree_corrected, features, in_parallel)


def _fold_step(
    total: RowSums | None, loaded: LoadedChunk, shared: tuple[_Update, int, np.ndarray, bool]
) -> RowSums:
    update, n_clusters, scales, counts_features = shared
    total = total or RowSums.zeros(n_clusters, len(scales))
    chunk = loaded.chunk if counts_features else replace(loaded.chunk, features=None)
    return total.plus_chunk(chunk, *update(loaded), scales)


def _update(step: DenseStep | CompactStep, loaded: LoadedChunk) -> tuple[Any, np.ndarray]:
    return step.update(loaded.chunk)


def _update_labelled(
    labels: RowLabels, n_clusters: int, loaded: LoadedChunk
) -> tuple[np.ndarray, np.ndarray]:
    chunk = with_labels(labels, n_clusters, loaded)
    no_events = np.empty((chunk.n_rows, 0), np.float32)
    return HalfStep.of_labels(0, n_clusters).update(no_events, chunk.row_degrees(), chunk.features)
