"""Variational EM, the paper's Algorithm 1, as a map-reduce over row chunks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix, LoadedChunk
from dask_dclbm.model import steps
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.scorers import Scorer, row_scorer
from dask_dclbm.model.steps import RowSums
from dask_dclbm.runtime import Runtime

RowLabels = Callable[[LoadedChunk], np.ndarray]

# Float32 sums leave this much noise in the gain, for each nat of entropy.
_ROUNDING = 1e-8
# A run is not expected to add more than this many times its last rise.
_HOPE = 12


class Problem:
    """A matrix to fit, and where its passes run. Counts the passes."""

    def __init__(
        self, matrix: ChunkedMatrix, column_degrees: np.ndarray, corrected: bool, runtime: Runtime
    ) -> None:
        self.matrix = matrix
        self.column_degrees = column_degrees
        self.degree_corrected = corrected
        self.runtime = runtime
        self.n_passes = 0
        self._scales = steps.share_scales(column_degrees)

    def row_step(self, model: Model) -> RowSums:
        """Take the row step on all rows, in one pass."""
        return self._pass("iterate", _add_row_step, (row_scorer(model), self._scales))

    def iterate(self, model: Model) -> Model:
        """Take the row step, the column step and the M step."""
        return steps.column_step(model, self.row_step(model), self.column_degrees)

    def from_labels(self, rows: RowLabels, columns: np.ndarray, shape: tuple[int, int]) -> Model:
        """Take the M step for certain labels, in one pass."""
        sums = self._pass("start", _add_row_labels, (rows, shape[0], self._scales))
        return steps.first_model(
            sums, columns, shape[1], self.column_degrees, self.degree_corrected
        )

    def _pass(self, stage: str, step: Callable[..., RowSums], shared: object) -> RowSums:
        self.n_passes += 1
        return self.runtime.fold(stage, step, add, self.matrix, shared, report=False)


@dataclass(frozen=True)
class Ascent:
    """A run of EM: where it stands, and the gain after each iteration so far."""

    model: Model
    gains: tuple[float, ...] = ()
    converged: bool = False

    def advanced(self, problem: Problem, tol: float) -> Ascent:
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


def climb(
    problem: Problem, ascent: Ascent, tol: float, max_iter: int, to_beat: float = -np.inf
) -> Ascent:
    """Iterate to convergence or `max_iter` iterations, or until the gain `to_beat` is hopeless."""
    while not ascent.converged and len(ascent.gains) < max_iter:
        ascent = ascent.advanced(problem, tol)
        *earlier, gain = ascent.gains
        if earlier and gain + _HOPE * (gain - earlier[-1]) < to_beat:
            break
    return ascent


def given_labels(labels: np.ndarray, loaded: LoadedChunk) -> np.ndarray:
    """Return a chunk's part of the labels of all rows."""
    return labels[loaded.first_row : loaded.first_row + loaded.chunk.n_rows]


def _add_row_step(
    total: RowSums | None, loaded: LoadedChunk, shared: tuple[Scorer, np.ndarray]
) -> RowSums:
    return steps.add_row_step(total, loaded.chunk, *shared)


def _add_row_labels(
    total: RowSums | None, loaded: LoadedChunk, shared: tuple[RowLabels, int, np.ndarray]
) -> RowSums:
    labels, n_clusters, scales = shared
    return steps.add_row_labels(total, loaded.chunk, labels(loaded), n_clusters, scales)
