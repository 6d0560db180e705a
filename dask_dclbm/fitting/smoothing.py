"""Choose the smoothing of the rows' mixed memberships, from a few rows' held-out cells."""

from dataclasses import dataclass

import numpy as np

from dask_dclbm.chunks import HEAD_NNZ, LoadedChunk
from dask_dclbm.fitting.held_out import is_held_out
from dask_dclbm.fitting.outcome import Fit
from dask_dclbm.model.partition import ROWS
from dask_dclbm.model.steps.mixing import Mixer
from dask_dclbm.runtime import Runtime

HELD_OUT_SHARE = 0.2
# The choice is made on this many cells. They are taken evenly from the matrix's first rows, so
# that no full pass is needed and the chunking does not matter.
_CELLS, _LEAST_ROWS = 15_000, 100


@dataclass(frozen=True)
class _Job:
    rows: np.ndarray
    column_labels: np.ndarray
    n_clusters: int
    seed: int


def choose_row_smoothing(fit: Fit, runtime: Runtime) -> float:
    """Return the smoothing, as a weight of events."""
    matrix, totals = fit.matrix, fit.totals
    cells_a_row = totals.nnz / totals.n_rows
    stop = min(int(HEAD_NNZ / cells_a_row) + _LEAST_ROWS, totals.n_rows)
    chosen = np.arange(0, stop, max(stop // max(int(_CELLS / cells_a_row), _LEAST_ROWS), 1))
    labels = fit.model.column_labels.astype(np.int16)
    job = _Job(chosen, labels, fit.model.shape[1], fit.settings.seed)
    counts = np.concatenate(runtime.map_chunks("smoothing", _count, matrix.head(stop), job))
    return Mixer.of(fit.model, ROWS, totals.total_weight / totals.nnz).best_smoothing(counts)


def _count(loaded: LoadedChunk, job: _Job) -> np.ndarray:
    """Return (rows, 2, L) the chosen rows' events by cluster that are seen, and held out."""
    rows = job.rows - loaded.first_row
    rows = rows[(rows >= 0) & (rows < loaded.chunk.n_rows)]
    rows = rows[np.diff(loaded.chunk.indptr)[rows] > 0]
    chunk = loaded.chunk.take(rows)
    held = is_held_out(chunk, loaded.first_row + rows, HELD_OUT_SHARE, job.seed)
    places = 2 * np.arange(len(rows)).repeat(np.diff(chunk.indptr)) + held
    # A column with no cluster has only cells of weight 0.
    places = places * job.n_clusters + job.column_labels[chunk.indices].clip(0)
    counts = np.bincount(places, chunk.weights, len(rows) * 2 * job.n_clusters)
    return counts.reshape(len(rows), 2, job.n_clusters)
