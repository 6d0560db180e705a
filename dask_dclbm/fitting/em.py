"""Variational EM, the paper's Algorithm 1, as a map-reduce over row chunks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add
from typing import Any, Protocol

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix, LoadedChunk
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps import dense as steps
from dask_dclbm.model.steps.compact import CompactRowStep
from dask_dclbm.model.steps.dense import RowSums
from dask_dclbm.model.steps.scorers import Scorer, row_scorer
from dask_dclbm.runtime import Runtime

RowLabels = Callable[[LoadedChunk], np.ndarray]

# Float32 sums leave this much noise in the gain, for each nat of entropy.
_ROUNDING = 1e-8
# The row step is a compact one where there are more clusters, and a larger table, than this.
_COMPACT_CLUSTERS, _COMPACT_TABLE = 64, 2**24


class Iterating(Protocol):
    """Whatever can take one iteration of EM."""

    def iterate(self, model: Model) -> Model: ...


class Problem:
    """A matrix to fit, and where its passes run. Counts the passes.

    Unless it is `exact`, a large model's rows each keep only their few likeliest clusters.
    """

    def __init__(
        self,
        matrix: ChunkedMatrix,
        column_degrees: np.ndarray,
        corrected: bool,
        runtime: Runtime,
        exact: bool = True,
    ) -> None:
        self._exact = exact
        self.matrix = matrix
        self.column_degrees = column_degrees
        self.degree_corrected = corrected
        self.runtime = runtime
        self.n_passes = 0

    def row_step(self, model: Model) -> RowSums:
        """Take the row step on all rows, in one pass."""
        count = model.shape[0]
        is_large = count > _COMPACT_CLUSTERS and 4 * count * self.matrix.n_columns > _COMPACT_TABLE
        if is_large and not self._exact:
            return self._pass("iterate", _add_compact, (CompactRowStep.of(model), self._scales))
        return self._pass("iterate", _add_row_step, (row_scorer(model), self._scales))

    def iterate(self, model: Model) -> Model:
        """Take the row step, the column step and the M step."""
        rows = self.row_step(model)
        return steps.column_step(model, rows, self.column_degrees, self.runtime.map_in_driver)

    def from_labels(self, rows: RowLabels, columns: np.ndarray, shape: tuple[int, int]) -> Model:
        """Take the M step for certain labels, in one pass."""
        sums = self._pass("start", _add_row_labels, (rows, shape[0], self._scales))
        return steps.first_model(
            sums, columns, shape[1], self.column_degrees, self.degree_corrected
        )

    def hold(self, pick: Callable[..., Any], join: Callable[[list], Any], shared: Any) -> Any:
        """Leave the joined picks of all chunks on the workers, in one pass; see `Runtime.hold`."""
        self.n_passes += 1
        return self.runtime.hold("sample", pick, join, self.matrix, shared)

    def take_pass_count(self) -> int:
        """Return the passes since this was last asked."""
        count, self.n_passes = self.n_passes, 0
        return count

    @cached_property
    def _scales(self) -> np.ndarray:
        return steps.share_scales(self.column_degrees)

    def _pass(self, stage: str, step: Callable[..., RowSums], shared: object) -> RowSums:
        self.n_passes += 1
        return self.runtime.fold(stage, step, add, self.matrix, shared, report=False)


@dataclass(frozen=True)
class Ascent:
    """A run of EM: where it stands, and the gain after each iteration so far."""

    model: Model
    gains: tuple[float, ...] = ()
    converged: bool = False

    def resumed(self, tol: float) -> Ascent:
        """Return the run as not converged, unless its last rise has met `tol` already."""
        last = self.gains[-2:]
        met = self.converged and last[-1] - last[0] <= tol * abs(last[-1])
        return replace(self, converged=met)

    def advanced(self, problem: Iterating, tol: float) -> Ascent:
        """Return the run one iteration on. It has converged when the gain rises by under `tol`."""
        model = problem.iterate(self.model)
        if not self.gains:
            return Ascent(model, (model.gain,))
        rise = model.gain - self.gains[-1]
        if rise < 0:
            # Exact EM cannot fall, so this is float32's floor, and the last model is the better.
            return replace(self, converged=True)
        noise = _ROUNDING * (model.row_entropy + model.column_entropy) if tol else 0.0
        return Ascent(model, (*self.gains, model.gain), rise <= tol * abs(model.gain) + noise)


def climb(problem: Iterating, ascent: Ascent, tol: float, max_iter: int) -> Ascent:
    """Iterate to convergence or `max_iter` iterations."""
    while not ascent.converged and len(ascent.gains) < max_iter:
        ascent = ascent.advanced(problem, tol)
    return ascent


def given_labels(labels: np.ndarray, loaded: LoadedChunk) -> np.ndarray:
    """Return a chunk's part of the labels of all rows."""
    return labels[loaded.first_row : loaded.first_row + loaded.chunk.n_rows]


def _add_row_step(
    total: RowSums | None, loaded: LoadedChunk, shared: tuple[Scorer, np.ndarray]
) -> RowSums:
    return steps.add_row_step(total, loaded.chunk, *shared)


def _add_compact(
    total: RowSums | None, loaded: LoadedChunk, shared: tuple[CompactRowStep, np.ndarray]
) -> RowSums:
    step, scales = shared
    return step.added_to(total, loaded.chunk, scales)


def _add_row_labels(
    total: RowSums | None, loaded: LoadedChunk, shared: tuple[RowLabels, int, np.ndarray]
) -> RowSums:
    labels, n_clusters, scales = shared
    return steps.add_row_labels(total, loaded.chunk, labels(loaded), n_clusters, scales)
