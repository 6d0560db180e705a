"""The core of a matrix: its busiest columns, and mostly its busiest rows. The search runs on that.

A random sample of a matrix with millions of columns has too few events in each to place any.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import add

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk, from_scipy, token_of
from dask_dclbm.fitting.em import Problem
from dask_dclbm.fitting.sample import joined, thinned, uniform_by_row
from dask_dclbm.fitting.tuning import TUNING

# A chunk of the core has so many cells and rows.
CHUNK_WORK = 2**20
# Rows of more cells than this are all alike to the choice of rows.
_LONG_ROW = 1_000


@dataclass(frozen=True)
class CoreSize:
    """The most columns and cells that a core has room for."""

    n_columns: int
    n_cells: int


@dataclass(frozen=True)
class Core:
    """A small matrix, and (n,) where each of the large one's columns is in it, or −1."""

    matrix: ChunkedMatrix
    places: np.ndarray


@dataclass(frozen=True)
class _Choice:
    """`chosen` has a bit for each column. A row of c such cells is taken with `chances[c]`."""

    chosen: np.ndarray
    chances: np.ndarray
    longest: int
    seed: int


def draw_core(problem: Problem, size: CoreSize, seed: int) -> Core:
    """Draw the core in two passes. Without degree correction, busy members get no preference."""
    matrix, runtime = problem.matrix, problem.runtime
    columns = _columns(problem, size.n_columns, seed)
    chosen = np.packbits(columns, bitorder="little")
    lengths = runtime.fold("core", _count_lengths, add, matrix, chosen)
    longest = max(_LONG_ROW, 2 * size.n_cells // int(lengths[1:].sum()))
    chances = _chances(lengths, size.n_cells, 2 * problem.degree_corrected, longest)
    parts = runtime.map_chunks("core", _pick, matrix, _Choice(chosen, chances, longest, seed))
    problem.n_passes += 2
    places = np.where(columns, np.cumsum(columns, dtype=np.int32) - 1, np.int32(-1))
    cells = joined(parts)
    shape = cells.n_rows, np.count_nonzero(columns)
    core = sp.csr_matrix((cells.weights, places[cells.indices], cells.indptr), shape)
    token = token_of(matrix.token, size, seed, problem.degree_corrected)
    return Core(replace(from_scipy(core, chunk_nnz=CHUNK_WORK), token=token), places)


def _columns(problem: Problem, most: int, seed: int) -> np.ndarray:
    """Mark the fewest columns that have enough of the events."""
    degrees = problem.column_degrees
    merits = degrees.astype(np.float32)
    if not problem.degree_corrected:
        merits = (merits > 0) * (1 + np.random.default_rng(seed).random(len(merits), np.float32))
    most = min(most, int(np.count_nonzero(merits)))
    candidates = np.flatnonzero(merits >= np.partition(merits, -most)[-most])
    # Ties fall at random, since the columns' order may follow their clusters.
    candidates = np.random.default_rng(seed).permutation(candidates)
    ranked = candidates[np.argsort(-merits[candidates], kind="stable")[:most]]
    enough = np.searchsorted(np.cumsum(degrees[ranked]), TUNING.core_events * degrees.sum())
    chosen = np.zeros(len(degrees), bool)
    chosen[ranked[: max(enough, TUNING.core_columns)]] = True
    return chosen


def _chances(n_rows: np.ndarray, n_cells: int, power: int, longest: int) -> np.ndarray:
    """Return the chances, by a `power` of a row's length, that give at most `n_cells` cells."""
    lengths = np.arange(len(n_rows), dtype=np.float64)
    cells = n_rows * np.append(lengths[:-1], longest)
    for factor in 0.98 ** np.arange(2_000):
        chances = np.minimum(factor * lengths**power, 1) * (lengths > 0)
        if chances @ cells <= n_cells:
            break
    return chances


def _in_core(chunk: Chunk, chosen: np.ndarray) -> Chunk:
    bits = chosen[chunk.indices >> 3] >> (chunk.indices.astype(np.uint8) & 7)
    return chunk.keeping((bits & 1).view(bool))


def _count_lengths(total: np.ndarray | None, loaded: LoadedChunk, chosen: np.ndarray) -> np.ndarray:
    lengths = np.diff(_in_core(loaded.chunk, chosen).indptr).clip(max=_LONG_ROW)
    counts = np.bincount(lengths, minlength=_LONG_ROW + 1)
    return counts if total is None else total + counts


def _pick(loaded: LoadedChunk, choice: _Choice) -> Chunk:
    chunk = _in_core(loaded.chunk, choice.chosen)
    chances = choice.chances[np.diff(chunk.indptr).clip(max=_LONG_ROW)]
    rows = np.flatnonzero(uniform_by_row(loaded, choice.seed) < chances)
    return thinned(chunk, rows, choice.longest)
