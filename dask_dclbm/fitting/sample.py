"""A sample of the rows, small enough for one task to search. A small matrix is its own sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, ChunkedMatrix, HeldChunk, LoadedChunk, ids_between
from dask_dclbm.fitting.em import Problem, given_labels
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.model.assignment import RowAssigner, row_profiles
from dask_dclbm.model.parameters import Model
from dask_dclbm.runtime import SerialRuntime

# The sample has to leave each column enough events to be placed.
CELLS_PER_COLUMN = 20
LEAST_CELLS = 2_000_000
# A matrix of few, long rows gives up columns rather than go under this.
_ROWS_PER_CLUSTER = 100
# The part of a check's sample that goes to the rows that the model explains worst.
_MISFIT_SHARE = 0.05
_PROFILE_VALUES = 2**21


@dataclass(frozen=True)
class Sample:
    """Some rows with float32 weights, and their own column degrees (n,)."""

    chunk: Chunk
    column_degrees: np.ndarray
    degree_corrected: bool

    def problem(self) -> Problem:
        """Return the sample as a matrix whose passes run in the calling task."""
        chunk = self.chunk
        source = HeldChunk(chunk, "sample", ids_between(None, 0, chunk.n_rows))
        column_ids = ids_between(None, 0, chunk.n_columns)
        matrix = ChunkedMatrix((source,), chunk.n_columns, "sample", column_ids)
        return Problem(matrix, self.column_degrees, self.degree_corrected, SerialRuntime())

    def model_of(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Model:
        """Take the M step for these labels."""
        return self.problem().from_labels(partial(given_labels, rows), columns, shape)

    @cached_property
    def narrowed(self) -> tuple[Sample, np.ndarray] | None:
        """The sample without its empty columns, and each column's place in that or −1.

        None unless most are empty, as in a sample of a very wide matrix.
        """
        used = self.column_degrees > 0
        if 2 * np.count_nonzero(used) >= len(used):
            return None
        places = np.where(used, np.cumsum(used, dtype=np.int32) - 1, np.int32(-1))
        chunk = self.chunk.renumbered(places, int(used.sum()))
        return Sample(chunk, self.column_degrees[used], self.degree_corrected), places

    @cached_property
    def by_row(self) -> sp.csr_matrix:
        return self.chunk.to_scipy()

    @cached_property
    def by_column(self) -> sp.csr_matrix:
        return self.by_row.T.tocsr()


def wanted_cells(totals: Totals) -> int:
    """Return the size of the sample, counting a row as one cell more, before any memory limit."""
    whole = totals.nnz + totals.n_rows
    wanted = max(LEAST_CELLS, CELLS_PER_COLUMN * totals.n_active_columns)
    return whole if whole <= 1.5 * wanted else wanted


@dataclass(frozen=True)
class Sampling:
    """How to draw about `cells` cells: a share of the rows, and if need be of the columns."""

    cells: int
    row_rate: float
    column_rate: float
    seed: int

    @classmethod
    def of(cls, totals: Totals, cells: int, n_row_clusters: int, seed: int) -> Sampling:
        rate = min(cells / (totals.nnz + totals.n_rows), 1.0)
        row_rate = min(max(rate, _ROWS_PER_CLUSTER * n_row_clusters / totals.n_active_rows), 1.0)
        return cls(cells, row_rate, rate / row_rate, seed)

    @property
    def whole(self) -> bool:
        """Whether the sample is the matrix itself."""
        return self.row_rate == self.column_rate == 1

    def draw(self, problem: Problem) -> Any:
        """Leave a uniform sample on the workers, in one pass, and return its handle."""
        return _hold(problem, _uniform, self)

    def draw_for_check(self, problem: Problem, model: Model, turn: int) -> Any:
        """Like `draw`, with as many rows of a small cluster as of a large one, and the misfits."""
        sampling = replace(self, seed=self.seed + turn + 1)
        return _hold(problem, _stratified, (sampling, RowAssigner.of(model), model))

    def lots(self, loaded: LoadedChunk) -> np.ndarray:
        """Return a uniform number for each row, that does not depend on how rows are chunked."""
        bits = np.random.PCG64(self.seed).advance(loaded.first_row)
        return np.random.Generator(bits).random(loaded.chunk.n_rows)

    def take(self, chunk: Chunk, chosen: np.ndarray) -> Chunk:
        """Return the chosen rows that have events."""
        if self.column_rate < 1:
            columns = np.random.default_rng([self.seed, 1]).random(chunk.n_columns, np.float32)
            chunk = chunk.keeping((columns < self.column_rate)[chunk.indices])
        lengths = np.diff(chunk.indptr)
        chosen = np.flatnonzero(chosen & (lengths > 0))
        # One giant row would make the sample's size a lottery, so it is thinned.
        stride = -(-lengths[chosen] // max(self.cells // 8, 1))
        kept = -(-lengths[chosen] // stride)
        indptr = np.concatenate([[0], np.cumsum(kept)])
        within = np.arange(indptr[-1]) - np.repeat(indptr[:-1], kept)
        at = np.repeat(chunk.indptr[chosen], kept) + within * np.repeat(stride, kept)
        return Chunk(indptr, chunk.indices[at], chunk.weights[at], chunk.n_columns)


def _hold(problem: Problem, pick: Callable[[LoadedChunk, Any], Chunk], shared: Any) -> Any:
    problem.n_passes += 1
    join = partial(_join, problem.degree_corrected)
    return problem.runtime.hold("sample", pick, join, problem.matrix, shared)


def _uniform(loaded: LoadedChunk, sampling: Sampling) -> Chunk:
    if sampling.whole:
        return loaded.chunk
    return sampling.take(loaded.chunk, sampling.lots(loaded) < sampling.row_rate)


def _stratified(loaded: LoadedChunk, shared: tuple[Sampling, RowAssigner, Model]) -> Chunk:
    sampling, assigner, model = shared
    chunk, size = loaded.chunk, _PROFILE_VALUES // max(model.shape)
    parts = (chunk.rows(at, min(at + size, chunk.n_rows)) for at in range(0, chunk.n_rows, size))
    judged = [_misfit(part, assigner, model) for part in parts]
    if not judged:
        return chunk
    labels, misfit = (np.concatenate(values) for values in zip(*judged, strict=True))
    chosen = sampling.lots(loaded) * model.pi[labels] * len(model.pi) < sampling.row_rate
    chosen |= misfit > np.quantile(misfit, 1 - sampling.row_rate * _MISFIT_SHARE)
    return sampling.take(chunk, chosen)


def _misfit(chunk: Chunk, assigner: RowAssigner, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cluster, and its largest excess over that cluster's usual profile."""
    labels, profiles = assigner(chunk).labels, row_profiles(chunk, model)
    usual = (model.lift * model.column_exposure).astype(np.float32)
    degrees = profiles.sum(1, keepdims=True)
    expected = usual[labels] * degrees
    return labels, ((profiles - expected) / np.sqrt(expected + degrees / 20 + 1e-30)).max(1)


def _join(degree_corrected: bool, parts: list[Chunk]) -> Sample:
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    indices = np.concatenate([part.indices for part in parts])
    weights = np.concatenate([part.weights for part in parts], dtype=np.float32, casting="unsafe")
    chunk = Chunk(np.cumsum(lengths), indices, weights, parts[0].n_columns)
    return Sample(chunk, np.bincount(indices, weights, chunk.n_columns), degree_corrected)
