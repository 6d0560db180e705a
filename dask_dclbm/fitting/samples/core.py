"""The core of a matrix: its busiest columns, and mostly its busiest rows. The search runs on that.

A random sample of a matrix with millions of columns has too few events in each to cluster it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import add

import numpy as np

from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk, from_chunk, token_of
from dask_dclbm.fitting.held_out import ValidationRows, uniform_by_row
from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.fitting.samples.rows import PinnedRows, chances_by_length
from dask_dclbm.fitting.tuning import TUNING

# A chunk of the core has this many cells and rows together.
CHUNK_WORK = 2**20
# All rows of more cells than this have the same chance of being chosen.
_LONG_ROW = 1_000


@dataclass(frozen=True)
class CoreSize:
    """The most columns and cells that there is memory for."""

    n_columns: int
    n_cells: int


@dataclass(frozen=True)
class Core:
    """A small matrix, and (n,) where each of the large one's columns is in it, or −1."""

    matrix: ChunkedMatrix
    positions: np.ndarray


@dataclass(frozen=True)
class _Choice:
    """`chosen` has a bit for each column. A row of c such cells is taken with `chances[c]`."""

    chosen: np.ndarray
    chances: np.ndarray
    longest: int
    seed: int
    left_out: ValidationRows | None
    pinned: PinnedRows


def draw_core(problem: Problem, size: CoreSize, seed: int, left_out: ValidationRows | None) -> Core:
    """Draw the core in two passes. Without degree correction, busy members get no preference."""
    matrix, runtime = problem.matrix, problem.runtime
    columns = _columns(problem, size.n_columns, seed)
    chosen = np.packbits(columns, bitorder="little")
    lengths = runtime.fold("core", _count_lengths, add, matrix, chosen)
    longest = max(_LONG_ROW, 2 * size.n_cells // int(lengths[1:].sum()))
    by_length = lengths * np.append(np.arange(_LONG_ROW), longest)
    chances = chances_by_length(by_length, size.n_cells, 2 * problem.degree_corrected)
    parts = runtime.map_chunks(
        "core",
        _pick,
        matrix,
        _Choice(chosen, chances, longest, seed, left_out, PinnedRows.of(matrix.features)),
    )
    problem.n_passes += 2
    positions = np.where(columns, np.cumsum(columns, dtype=np.int32) - 1, np.int32(-1))
    cells = Chunk.stacked(parts)
    kept = np.flatnonzero(columns)
    core = replace(cells, indices=positions[cells.indices], n_columns=len(kept))
    features = matrix.features.with_columns(kept)
    token = token_of(matrix.token, size, seed, left_out, problem.degree_corrected)
    return Core(
        replace(from_chunk(core, chunk_nnz=CHUNK_WORK, features=features), token=token), positions
    )


def _columns(problem: Problem, most: int, seed: int) -> np.ndarray:
    """Mark the fewest columns that have enough of the events."""
    degrees = problem.column_degrees
    priorities = degrees.astype(np.float32)
    if not problem.degree_corrected:
        priorities = (priorities > 0) * (
            1 + np.random.default_rng(seed).random(len(priorities), np.float32)
        )
    most = min(most, int(np.count_nonzero(priorities)))
    candidates = np.flatnonzero(priorities >= np.partition(priorities, -most)[-most])
    # Ties are broken at random, since the columns' order may follow their clusters.
    candidates = np.random.default_rng(seed).permutation(candidates)
    ranked = candidates[np.argsort(-priorities[candidates], kind="stable")[:most]]
    enough = np.searchsorted(np.cumsum(degrees[ranked]), TUNING.core_events * degrees.sum())
    chosen = np.zeros(len(degrees), bool)
    chosen[ranked[: max(enough, TUNING.core_columns)]] = True
    return chosen


def _in_core(chunk: Chunk, chosen: np.ndarray) -> Chunk:
    bits = chosen[chunk.indices >> 3] >> (chunk.indices.astype(np.uint8) & 7)
    return chunk.keeping((bits & 1).view(bool))


def _count_lengths(total: np.ndarray | None, loaded: LoadedChunk, chosen: np.ndarray) -> np.ndarray:
    lengths = np.diff(_in_core(loaded.chunk, chosen).indptr).clip(max=_LONG_ROW)
    counts = np.bincount(lengths, minlength=_LONG_ROW + 1)
    return counts if total is None else total + counts


def _pick(loaded: LoadedChunk, choice: _Choice) -> Chunk:
    chunk = _in_core(replace(loaded.chunk, raw=None), choice.chosen)
    chances = choice.chances[np.diff(chunk.indptr).clip(max=_LONG_ROW)]
    chances[choice.pinned.among(loaded, choice.seed) & (np.diff(chunk.indptr) > 0)] = 1
    if choice.left_out:
        chances[choice.left_out.among(loaded)] = 0
    rows = np.flatnonzero(uniform_by_row(loaded, choice.seed) < chances)
    return chunk.take(rows, choice.longest)
