"""The cells on which a log's weights are judged: a small, well-filled part, and the heaviest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.fitting.held_out import expected_without_cell
from dask_dclbm.fitting.prepare import Prepared
from dask_dclbm.fitting.samples.rows import RowChoice, Sampling
from dask_dclbm.runtime import Runtime

# Random rows with about this many cells are drawn, in enough rows for this many clusters.
_DRAWN_CELLS, _ROW_CLUSTERS = 800_000, 16
# They are cut down to this many cells. Only the busiest columns stay, so that clusters still show.
_KEPT_CELLS, _CELLS_PER_COLUMN = 250_000, 40
_HEAVIEST_CELLS, _LEAST_OF_A_CHUNK, _GLIMPSED_CELLS = 1_000, 10, 200_000
# Clusters seldom explain a cell of more than this many times its expected weight, and chance
# seldom explains this many events more.
_HIGHEST_LIFT, _CHANCE_EVENTS = 30, 10


@dataclass(frozen=True)
class WeightSample:
    """Some cells with float64 weights, and the heaviest cells of all the chunks that were read.

    Attributes
    ----------
    heaviest, expected : (count,) their weights, and what their rows and columns lead one to expect
    total_weight : of the chunks that were read
    members_per_cell : the rows and the columns of the whole matrix, over its cells
    """

    cells: Chunk
    heaviest: np.ndarray
    expected: np.ndarray
    total_weight: float
    members_per_cell: float

    def outlier_dispersion(self, dispersion: float) -> float:
        """Return what cells such as a bot's add to the `dispersion` of the others."""
        explained = _HIGHEST_LIFT * self.expected + _CHANCE_EVENTS * dispersion
        excess = np.maximum(self.heaviest - explained, 0)
        return float(excess @ excess / self.total_weight)


def draw_weight_sample(
    prepared: Prepared, seed: int, runtime: Runtime, first_chunks_only: bool = False
) -> WeightSample:
    """Draw the sample in one pass, over all chunks or over the first few."""
    totals, matrix = prepared.totals, prepared.matrix
    matrix = matrix.head() if first_chunks_only else matrix
    share = matrix.nnz / prepared.matrix.nnz
    choice = RowChoice(Sampling.of(totals, int(_DRAWN_CELLS / share), _ROW_CLUSTERS, seed))
    count = max(_HEAVIEST_CELLS // len(matrix.sources), _LEAST_OF_A_CHUNK)
    parts, heaviest = zip(
        *runtime.map_chunks("weights", _pick, matrix, (choice, count)), strict=True
    )
    if first_chunks_only and not any(part.nnz for part in parts):  # A window has emptied them.
        return draw_weight_sample(prepared, seed, runtime)
    weights, row_degrees, columns = map(np.concatenate, zip(*heaviest, strict=True))
    expected = expected_without_cell(
        weights, row_degrees, prepared.column_degrees[columns], totals.total_weight
    )
    cells = _well_filled_part(Chunk.stacked(parts, np.float64), seed)
    members = totals.n_active_rows + totals.n_active_columns
    return WeightSample(cells, weights, expected, share * totals.total_weight, members / totals.nnz)


def _pick(
    loaded: LoadedChunk, shared: tuple[RowChoice, int]
) -> tuple[Chunk, tuple[np.ndarray, ...]]:
    """Return a chunk's sample, and the weight, row degree and column of its heaviest cells."""
    (choice, count), chunk = shared, loaded.chunk
    # A glance at some cells rules out most, since selecting among millions of ties is slow.
    glimpse = np.sort(chunk.weights[:: chunk.nnz // _GLIMPSED_CELLS + 1])
    cells = np.flatnonzero(chunk.weights > (glimpse[-count] if len(glimpse) > count else 0))
    cells = cells[np.argsort(chunk.weights[cells], kind="stable")[-count:]]
    row_degrees = chunk.row_degrees()[np.searchsorted(chunk.indptr, cells, side="right") - 1]
    heaviest = chunk.weights[cells].astype(np.float64), row_degrees, chunk.indices[cells]
    return choice.take(loaded)[0], heaviest


def _well_filled_part(chunk: Chunk, seed: int) -> Chunk:
    """Return at most about `_KEPT_CELLS` cells, in rows and columns that all have some."""
    columns, places, counts = _distinct_columns(chunk)
    chunk, random = replace(chunk, indices=places, n_columns=columns), np.random.default_rng(seed)
    if chunk.nnz > _KEPT_CELLS:
        busiest = np.argsort(-counts - random.random(len(counts)))
        # Where no column is busy, more of them are needed to fill the sample.
        enough = np.searchsorted(np.cumsum(counts[busiest]), _KEPT_CELLS / 2)
        kept = np.zeros(chunk.n_columns, bool)
        kept[busiest[: max(_KEPT_CELLS // _CELLS_PER_COLUMN, enough)]] = True
        rows = random.random(chunk.n_rows) < _KEPT_CELLS / counts[kept].sum()
        rows[np.diff(chunk.indptr).argmax()] = True
        chunk = chunk.keeping(kept[chunk.indices] & rows.repeat(np.diff(chunk.indptr)))
        columns, places, _ = _distinct_columns(chunk)
    return replace(chunk, indptr=np.unique(chunk.indptr), indices=places, n_columns=columns)


def _distinct_columns(chunk: Chunk) -> tuple[int, np.ndarray, np.ndarray]:
    """Return how many columns have cells, each cell's place among those, and their cell counts."""
    counts = np.bincount(chunk.indices)
    places = np.cumsum(counts > 0, dtype=np.int32) - 1
    return int(np.count_nonzero(counts)), places[chunk.indices], counts[counts > 0]
