"""Keep some cells from the search, and score its labels by how well they predict those."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.partition import Partition

_ODD_MULTIPLIERS = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)


@dataclass(frozen=True)
class HeldOutScore:
    """The nats that the clusters save on a held-out event, against popularity alone.

    Where `score` is None, `reason` is a sentence that says why.
    """

    score: float | None = None
    standard_error: float | None = None
    n_cells: int = 0
    reason: str | None = None

    def exceeds(self, standard_errors: float) -> bool:
        """Tell whether there is a score, and it is above 0 by so many standard errors."""
        return self.score is not None and self.score > standard_errors * (self.standard_error or 0)


@dataclass(frozen=True)
class HeldOutCells:
    """Each cell's row, column and weight, numbered as in the sample that lacks them."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    def log_lifts(self, partition: Partition, smoothing: float) -> np.ndarray:
        """Return the log of how much likelier each cell is by its block than by popularity."""
        blocks = partition.blocks
        column_shares = blocks.sum(0) / blocks.sum()
        lift = (blocks + smoothing) / (np.outer(blocks.sum(1), column_shares) + smoothing)
        lift /= (lift @ column_shares)[:, None]
        return np.log(lift)[partition.row_labels[self.rows], partition.column_labels[self.columns]]

    def mean(self, values: np.ndarray) -> HeldOutScore:
        """Return the weighted mean of one value for each cell, with its standard error."""
        shares = self.weights / self.weights.sum(dtype=np.float64)
        mean = float((shares * values).sum())
        return HeldOutScore(mean, float(np.linalg.norm(shares * (values - mean))), len(values))


def is_held_out(chunk: Chunk, row_numbers: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Mark about `share` of the cells (nnz,), by a hash of their row's number and their column.

    So whatever a smaller share holds out, a larger one does too, in any sample of the rows.
    """
    first, second = _ODD_MULTIPLIERS
    keys = (row_numbers + seed % 2**32 * int(second) % 2**32).astype(np.uint32) * first
    bits = np.repeat(keys ^ (keys >> 15), np.diff(chunk.indptr))
    bits += chunk.indices.view(np.uint32)
    bits *= second
    bits ^= bits >> 15
    bits *= first
    return bits < int(share * 2**32)
