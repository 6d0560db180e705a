"""A sample of the rows, small enough for one worker to hold. A small matrix is its own sample."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import (
    NO_FEATURES,
    Chunk,
    ChunkedMatrix,
    HeldChunk,
    LoadedChunk,
    MatrixFeatures,
    ids_between,
)
from dask_dclbm.fitting.held_out import uniform_by_row
from dask_dclbm.fitting.prepare import LONG_ROW, Totals
from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.model.features import entries_of
from dask_dclbm.model.kernels.padding import padded
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import batches
from dask_dclbm.model.steps.assignment import RowAssigner
from dask_dclbm.model.steps.dense import product
from dask_dclbm.runtime import SerialRuntime

# If a sample would have fewer rows for each cluster, it takes more rows and only some columns.
_ROWS_PER_CLUSTER = 100
# The part of a stratified sample that goes to the rows that the model explains worst.
_MISFIT_SHARE = 0.05
# A sample has at least about this many of the pinned rows.
_PINNED_ROWS = 2_000


@dataclass(frozen=True)
class Sample:
    """Some rows with float32 weights, and the column degrees (n,) among those rows."""

    chunk: Chunk
    column_degrees: np.ndarray
    degree_corrected: bool
    features: MatrixFeatures = NO_FEATURES

    @classmethod
    def joined(cls, degree_corrected: bool, features: MatrixFeatures, parts: list[Chunk]) -> Sample:
        chunk = Chunk.stacked(parts)
        degrees = np.bincount(chunk.indices, chunk.weights, chunk.n_columns)
        return cls(chunk, degrees, degree_corrected, features)

    def problem(self, exact: bool = False) -> DenseProblem:
        """Return the sample as a matrix whose passes run in the calling task."""
        chunk, corrected = self.chunk, self.degree_corrected
        source = HeldChunk(chunk, "sample", ids_between(None, 0, chunk.n_rows))
        column_ids = ids_between(None, 0, chunk.n_columns)
        matrix = ChunkedMatrix((source,), chunk.n_columns, "sample", column_ids, self.features)
        return DenseProblem(matrix, self.column_degrees, corrected, SerialRuntime(), exact)

    @cached_property
    def by_row(self) -> sp.csr_matrix:
        return self.chunk.to_scipy()

    @cached_property
    def by_column(self) -> sp.csr_matrix:
        return self.by_row.T.tocsr()


@dataclass(frozen=True)
class Sampling:
    """How to draw about `cells` cells: a share of the rows, and if necessary of the columns.

    With `chances`, that of a row depends on its number of cells. The last is for all longer rows.
    """

    cells: int
    row_rate: float
    column_rate: float
    seed: int
    chances: np.ndarray | None = None

    @classmethod
    def of(
        cls, totals: Totals | ChunkedMatrix, cells: int, n_row_clusters: int, seed: int
    ) -> Sampling:
        """Choose the rates for a matrix of these sizes, in which a row counts as one more cell."""
        everything = totals.nnz + totals.n_rows
        n_rows = totals.n_active_rows if isinstance(totals, Totals) else totals.n_rows
        rate = min(cells / everything, 1.0)
        row_rate = min(max(rate, _ROWS_PER_CLUSTER * n_row_clusters / n_rows), 1.0)
        return cls(min(cells, everything), row_rate, rate / row_rate, seed)

    def preferring_long_rows(self, totals: Totals) -> Sampling:
        """Return a sampling of as many cells, mostly from long rows.

        A row of a few cells says little about which columns go together. So this shows clusters
        that a uniform sample of several times the size does not.
        """
        if self.column_rate < 1:
            return self
        cells = np.array(totals.rows_by_length) * np.arange(1, LONG_ROW + 2)
        cells[-1] += totals.nnz + totals.n_rows - cells.sum()
        return replace(self, chances=chances_by_length(cells, self.cells, power=2))

    @property
    def is_everything(self) -> bool:
        """Whether the sample is the matrix itself."""
        return self.row_rate == self.column_rate == 1


@dataclass(frozen=True)
class PinnedRows:
    """Pinned rows join a sample with this `chance`, as even a few decide where their name goes."""

    first_pin: int = 0
    chance: float = 0.0

    @classmethod
    def of(cls, features: MatrixFeatures) -> PinnedRows:
        if not ((rows := features.vocabularies[0]) and features.n_pinned_rows):
            return cls()
        return cls(rows.n_values, _PINNED_ROWS / features.n_pinned_rows)

    def among(self, loaded: LoadedChunk, seed: int) -> np.ndarray:
        """Mark (rows,) those of a chunk that join."""
        joins, features = np.zeros(loaded.chunk.n_rows, bool), loaded.chunk.features
        if self.chance and features:
            pinned, _, _ = entries_of(features, self.first_pin, features.n_columns)
            joins[pinned] = uniform_by_row(loaded, seed)[pinned] < self.chance
        return joins


@dataclass(frozen=True)
class RowChoice:
    """Chooses rows uniformly, or if it has a model, equally from that model's clusters."""

    sampling: Sampling
    strata: tuple[RowAssigner, Model] | None = None
    pinned: PinnedRows = field(default_factory=PinnedRows)

    @classmethod
    def stratified(cls, sampling: Sampling, model: Model) -> RowChoice:
        """Choose as many rows of a small cluster as of a large one, and those that fit worst."""
        return cls(sampling, (RowAssigner.of(model), model))

    def take(self, loaded: LoadedChunk) -> tuple[Chunk, np.ndarray]:
        """Return a chunk's part of the sample, and the positions of its rows in the chunk."""
        chunk, sampling = replace(loaded.chunk, raw=None), self.sampling
        if sampling.is_everything or not chunk.n_rows:
            return chunk, np.arange(chunk.n_rows)
        chosen = self._chosen(loaded) | self.pinned.among(loaded, sampling.seed)
        if sampling.column_rate < 1:
            columns = np.random.default_rng([sampling.seed, 1]).random(chunk.n_columns, np.float32)
            chunk = chunk.keeping((columns < sampling.column_rate)[chunk.indices])
        chosen = np.flatnonzero(chosen & (np.diff(chunk.indptr) > 0))
        # Without a limit, one giant row would decide the size of the sample.
        return chunk.take(chosen, most_cells=max(sampling.cells // 8, 1)), chosen

    def _chosen(self, loaded: LoadedChunk) -> np.ndarray:
        chunk, rate = loaded.chunk, self.sampling.row_rate
        uniform = uniform_by_row(loaded, self.sampling.seed)
        if self.sampling.chances is not None:
            return uniform < self.sampling.chances[np.diff(chunk.indptr).clip(max=LONG_ROW)]
        if self.strata is None:
            return uniform < rate
        assigner, model = self.strata
        columns = padded(model.column_posterior)
        columns[~model.columns.known] = 0
        parts = (chunk.rows(at.start, at.stop) for at in batches(chunk.n_rows, max(model.shape)))
        judged = [_misfit(part, assigner, model, columns) for part in parts]
        labels, misfit = (np.concatenate(values) for values in zip(*judged, strict=True))
        equally = uniform * model.pi[labels] * len(model.pi) < rate
        return equally | (misfit > np.quantile(misfit, 1 - rate * _MISFIT_SHARE))


def chances_by_length(cells: np.ndarray, wanted: int, power: int) -> np.ndarray:
    """Return the chances, by a `power` of a row's length, that give at most `wanted` cells.

    `cells` has the cells in all rows of length 0, 1, and so on.
    """
    lengths = np.arange(len(cells), dtype=np.float64)
    for factor in 0.98 ** np.arange(2_000):
        chances = np.minimum(factor * lengths**power, 1) * (lengths > 0)
        if chances @ cells <= wanted:
            break
    return chances


def hold_sample(problem: Problem, sampling: Sampling) -> Any:
    """Leave a uniform sample on the workers, in one pass, and return its handle."""
    return problem.hold(
        _pick,
        partial(Sample.joined, problem.degree_corrected, problem.matrix.features),
        RowChoice(sampling, pinned=PinnedRows.of(problem.matrix.features)),
    )


def _pick(loaded: LoadedChunk, choice: RowChoice) -> Chunk:
    return choice.take(loaded)[0]


def _misfit(
    chunk: Chunk, assigner: RowAssigner, model: Model, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cluster, and its largest excess over that cluster's usual profile."""
    labels, profiles = assigner(chunk).labels, product(chunk, columns)[:, : model.shape[1]]
    usual = (model.lift * model.column_exposure).astype(np.float32)
    degrees = profiles.sum(1, keepdims=True)
    expected = usual[labels] * degrees
    return labels, ((profiles - expected) / np.sqrt(expected + degrees / 20 + 1e-30)).max(1)
