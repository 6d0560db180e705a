"""A sample of the rows, small enough for one worker to hold. A small matrix is its own sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, ChunkedMatrix, HeldChunk, LoadedChunk, ids_between
from dask_dclbm.fitting.em import Problem
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps.assignment import RowAssigner, row_assigner, row_profiles
from dask_dclbm.runtime import SerialRuntime

# A matrix of few, long rows gives up columns rather than go under this.
_ROWS_PER_CLUSTER = 100
# The part of a stratified sample that goes to the rows that the model explains worst.
_MISFIT_SHARE = 0.05
_PROFILE_VALUES = 2**21


@dataclass(frozen=True)
class Sample:
    """Some rows with float32 weights, and their own column degrees (n,)."""

    chunk: Chunk
    column_degrees: np.ndarray
    degree_corrected: bool

    def problem(self, exact: bool = False) -> Problem:
        """Return the sample as a matrix whose passes run in the calling task."""
        chunk = self.chunk
        source = HeldChunk(chunk, "sample", ids_between(None, 0, chunk.n_rows))
        column_ids = ids_between(None, 0, chunk.n_columns)
        matrix = ChunkedMatrix((source,), chunk.n_columns, "sample", column_ids)
        return Problem(matrix, self.column_degrees, self.degree_corrected, SerialRuntime(), exact)

    @cached_property
    def by_row(self) -> sp.csr_matrix:
        return self.chunk.to_scipy()

    @cached_property
    def by_column(self) -> sp.csr_matrix:
        return self.by_row.T.tocsr()


@dataclass(frozen=True)
class Sampling:
    """How to draw about `cells` cells: a share of the rows, and if need be of the columns."""

    cells: int
    row_rate: float
    column_rate: float
    seed: int

    @classmethod
    def of(cls, totals: Totals, cells: int, n_row_clusters: int, seed: int) -> Sampling:
        """A row counts as one cell more."""
        whole = totals.nnz + totals.n_rows
        rate = min(cells / whole, 1.0)
        row_rate = min(max(rate, _ROWS_PER_CLUSTER * n_row_clusters / totals.n_active_rows), 1.0)
        return cls(min(cells, whole), row_rate, rate / row_rate, seed)

    @property
    def whole(self) -> bool:
        """Whether the sample is the matrix itself."""
        return self.row_rate == self.column_rate == 1


@dataclass(frozen=True)
class RowChoice:
    """Chooses rows uniformly, or where it has a model, evenly from that model's clusters."""

    sampling: Sampling
    strata: tuple[RowAssigner, Model] | None = None

    @classmethod
    def stratified(cls, sampling: Sampling, model: Model) -> RowChoice:
        """Choose as many rows of a small cluster as of a large one, and the misfits."""
        return cls(sampling, (row_assigner(model), model))

    def take(self, loaded: LoadedChunk) -> tuple[Chunk, np.ndarray]:
        """Return a chunk's part of the sample, and the positions of its rows in the chunk."""
        chunk, sampling = replace(loaded.chunk, raw=None), self.sampling
        if sampling.whole or not chunk.n_rows:
            return chunk, np.arange(chunk.n_rows)
        chosen = self._chosen(loaded)
        if sampling.column_rate < 1:
            columns = np.random.default_rng([sampling.seed, 1]).random(chunk.n_columns, np.float32)
            chunk = chunk.keeping((columns < sampling.column_rate)[chunk.indices])
        chosen = np.flatnonzero(chosen & (np.diff(chunk.indptr) > 0))
        return thinned(chunk, chosen, max(sampling.cells // 8, 1)), chosen

    def _chosen(self, loaded: LoadedChunk) -> np.ndarray:
        chunk, rate = loaded.chunk, self.sampling.row_rate
        uniform = uniform_by_row(loaded, self.sampling.seed)
        if self.strata is None:
            return uniform < rate
        assigner, model = self.strata
        size, count = _PROFILE_VALUES // max(model.shape), chunk.n_rows
        parts = (chunk.rows(at, min(at + size, count)) for at in range(0, count, size))
        judged = [_misfit(part, assigner, model) for part in parts]
        labels, misfit = (np.concatenate(values) for values in zip(*judged, strict=True))
        evenly = uniform * model.pi[labels] * len(model.pi) < rate
        return evenly | (misfit > np.quantile(misfit, 1 - rate * _MISFIT_SHARE))


def hold_sample(problem: Problem, sampling: Sampling) -> Any:
    """Leave a uniform sample on the workers, in one pass, and return its handle."""
    return problem.hold(_pick, partial(_join, problem.degree_corrected), RowChoice(sampling))


def uniform_by_row(loaded: LoadedChunk, seed: int) -> np.ndarray:
    """Return a random number from 0 to 1 for each row, which does not depend on the chunks."""
    bits = np.random.PCG64(seed).advance(loaded.first_row)
    return np.random.Generator(bits).random(loaded.chunk.n_rows)


def thinned(chunk: Chunk, rows: np.ndarray, longest: int) -> Chunk:
    """Return some rows that have cells, with at most `longest` cells each.

    One giant row would make a sample's size a lottery.
    """
    lengths = np.diff(chunk.indptr)[rows]
    stride = -(-lengths // longest)
    if stride.max(initial=1) == 1 and chunk.fades is None:
        return Chunk.of(chunk.to_scipy()[rows])
    kept = -(-lengths // stride)
    indptr = np.concatenate([[0], np.cumsum(kept)])
    within = np.arange(indptr[-1]) - np.repeat(indptr[:-1], kept)
    at = np.repeat(chunk.indptr[rows], kept) + within * np.repeat(stride, kept)
    return chunk.with_cells(indptr, at)


def joined(parts: Sequence[Chunk], dtype: type = np.float32) -> Chunk:
    """Return the rows of some chunks as one chunk, with weights of type `dtype`."""
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    indices = np.concatenate([part.indices for part in parts])
    cells = [part.weights for part in parts]
    weights: np.ndarray = np.concatenate(cells, dtype=dtype, casting="unsafe")
    faded = [part.fades for part in parts if part.fades is not None]
    fades = np.concatenate(faded) if faded else None
    return Chunk(np.cumsum(lengths), indices, weights, parts[0].n_columns, fades)


def _pick(loaded: LoadedChunk, choice: RowChoice) -> Chunk:
    return choice.take(loaded)[0]


def _join(degree_corrected: bool, parts: list[Chunk]) -> Sample:
    chunk = joined(parts)
    degrees = np.bincount(chunk.indices, chunk.weights, chunk.n_columns)
    return Sample(chunk, degrees, degree_corrected)


def _misfit(chunk: Chunk, assigner: RowAssigner, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cluster, and its largest excess over that cluster's usual profile."""
    labels, profiles = assigner(chunk).labels, row_profiles(chunk, model)
    usual = (model.lift * model.column_exposure).astype(np.float32)
    degrees = profiles.sum(1, keepdims=True)
    expected = usual[labels] * degrees
    return labels, ((profiles - expected) / np.sqrt(expected + degrees / 20 + 1e-30)).max(1)
