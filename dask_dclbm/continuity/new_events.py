"""Score the previous result on the events that have come since, which it cannot have seen.

Members that had no events then are left out. Their cluster was a guess from attributes, and one
label for a whole table of future customers would make any result look worse than popularity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.fitting.held_out import HeldOutScore, smoothed_log_lifts
from dask_dclbm.fitting.tuning import TUNING, Sweeps
from dask_dclbm.model.steps.drawing import count_blocks, integer_scale

if TYPE_CHECKING:
    from dask_dclbm.continuity.rows import EarlierRows
    from dask_dclbm.fitting.prepare import Prepared
    from dask_dclbm.results import StoredResult
    from dask_dclbm.runtime import Runtime

# Sums of float32 weights agree to about this share.
_ROUNDING = 1e-5
_NOT_KNOWN = HeldOutScore(
    reason="The fit began from earlier clusters, and the log does not tell which events are new."
)
_NOT_MEASURED = HeldOutScore(
    reason="The fit began from earlier clusters. To score new events in a log without times, it "
    "must measure the noise in the weights, which it skips with no search or with very few cells."
)


@dataclass(frozen=True)
class PreviousBlocks:
    """Adds up cells by the blocks (K, L) of the previous result.

    `columns` (n,) are the previous clusters as uint16, with L for a column that had none.
    """

    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, columns: np.ndarray, shape: tuple[int, int]) -> PreviousBlocks:
        """Prepare for columns whose previous clusters (n,) are positions in `mu`, or −1."""
        return cls((columns % (shape[1] + 1)).astype(np.uint16), shape)

    def __call__(self, chunk: Chunk, rows: np.ndarray) -> np.ndarray:
        """Return the blocks of a chunk whose rows had the clusters `rows`, or −1."""
        padded_shape = self.shape[0] + 1, self.shape[1] + 1
        labels = (rows % padded_shape[0]).astype(np.uint16), self.columns
        scale = integer_scale(float(chunk.weights.sum(dtype=np.float64)))
        return count_blocks(chunk, labels, padded_shape, scale)[:-1, :-1] / scale


@dataclass(frozen=True)
class NewEvents:
    """Finds the events that have come since the `previous` result, and scores that result on them.

    In a log with times, they are the matrix `since`. In one without, they are the growth of the
    previous result's blocks, provided that the log `has_only_grown`. `dispersion` is the weight of
    one independent event, or infinity if the fit did not measure it.
    """

    previous: StoredResult
    rows: EarlierRows
    blocks: PreviousBlocks
    since: ChunkedMatrix | None
    has_only_grown: bool
    dispersion: float

    @property
    def needs_all_blocks(self) -> bool:
        """Whether all events must be summed by the previous blocks, as the rows are labelled."""
        return self.since is None and self.has_only_grown and math.isfinite(self.dispersion)

    def score(self, all_blocks: np.ndarray | None, runtime: Runtime) -> HeldOutScore:
        """Return the score. `all_blocks` (K, L) are the sums that `needs_all_blocks` asks for."""
        if self.since is not None:
            matrix = self.previous.weighting.applied_to(self.since.head())
            sums = runtime.fold("score", _add, add, matrix, (self.rows, self.blocks))
            dispersion = sums.squares / sums.weight if sums.weight else 1
            return _score(self.previous, sums.blocks, dispersion)
        if all_blocks is None:
            return _NOT_MEASURED if self.has_only_grown else _NOT_KNOWN
        before = self.previous.profile.fitted_blocks
        if (all_blocks < (1 - _ROUNDING) * before).any():
            return _NOT_KNOWN
        gained = np.where(all_blocks > (1 + _ROUNDING) * before, all_blocks - before, 0)
        return _score(self.previous, gained, self.dispersion)


def has_only_grown(
    previous: StoredResult, data: Prepared, rows: EarlierRows, column_degrees: np.ndarray
) -> bool:
    """Tell whether `data` may be the previous events, of these `column_degrees` (n,), and more."""
    return bool(
        data.weighting == previous.weighting
        and not rows.n_gone.any()
        and (data.column_degrees >= (1 - _ROUNDING) * column_degrees).all()
    )


def _score(previous: StoredResult, new: np.ndarray, dispersion: float) -> HeldOutScore:
    """Score the `new` weight in each block. A weight of `dispersion` counts as one event."""
    before, n_events = previous.profile.fitted_blocks, new.sum() / dispersion
    if min(before.shape) == 1:
        return HeldOutScore(reason="The previous result has one cluster on a side.")
    if n_events < TUNING.least_held_out:
        return HeldOutScore(reason="Too few events have come since the previous result.")
    values = smoothed_log_lifts(before, Sweeps.smoothing * before.sum() / previous.summary["nnz"])
    score = float(np.average(values, weights=new))
    variance = np.average((values - score) ** 2, weights=new) / n_events
    return HeldOutScore(score, float(np.sqrt(variance)), round(n_events), of_previous=True)


@dataclass(frozen=True)
class _Sums:
    """The weight in each of the previous blocks (K, L), and the sums of all weights and squares."""

    blocks: np.ndarray
    weight: float
    squares: float

    def __add__(self, other: _Sums) -> _Sums:
        return _Sums(
            self.blocks + other.blocks, self.weight + other.weight, self.squares + other.squares
        )


def _add(
    total: _Sums | None, loaded: LoadedChunk, job: tuple[EarlierRows, PreviousBlocks]
) -> _Sums:
    (rows, blocks), weights = job, loaded.chunk.weights
    squares = np.einsum("i,i", weights, weights, dtype=np.float64)
    before = rows.before(loaded, only_with_events=True)
    sums = _Sums(blocks(loaded.chunk, before), weights.sum(dtype=np.float64), squares)
    return sums if total is None else total + sums
