"""Keep some cells from the search, and score its labels by how well they predict those."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.partition import Partition

_ODD_MULTIPLIERS = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)
# Weights are capped at this quantile wherever a few huge ones must not decide the outcome.
CAP_QUANTILE = 0.99


@dataclass(frozen=True)
class HeldOutScore:
    """The nats that the clusters save on a held-out event, against popularity alone.

    Where `score` is None, `reason` is a sentence that says why. A warm start has seen all
    events, so it reports the previous result's score on the new events, with `of_previous` set.
    """

    score: float | None = None
    standard_error: float | None = None
    n_cells: int = 0
    reason: str | None = None
    of_previous: bool = False

    @property
    def is_doubtful(self) -> bool:
        """Whether there is a score, and it is not clearly above 0."""
        return self.score is not None and not self.exceeds(TUNING.standard_errors)

    @property
    def figure(self) -> str:
        """The score with its standard error, as text."""
        return f"{round(self.score or 0, 3) + 0.0:.3f} ± {self.standard_error:.3f} nats"

    def exceeds(self, standard_errors: float) -> bool:
        """Tell whether there is a score, and it is above 0 by this many standard errors."""
        return self.score is not None and self.score > standard_errors * (self.standard_error or 0)


TOO_FEW_CELLS = HeldOutScore(reason="The log has too few cells to hold some out.")


@dataclass(frozen=True)
class HeldOutCells:
    """Each cell's row, column and weight, numbered as in the sample that lacks them."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    def log_lifts(self, partition: Partition, smoothing: float) -> np.ndarray:
        """Return the log of how much likelier each cell is by its block than by popularity."""
        table = smoothed_log_lifts(partition.blocks, smoothing)
        return table[partition.row_labels[self.rows], partition.column_labels[self.columns]]

    def mean(self, values: np.ndarray) -> HeldOutScore:
        """Return the weighted mean of one value for each cell, with its standard error."""
        shares = self._shares
        mean = float((shares * values).sum())
        return HeldOutScore(mean, float(np.linalg.norm(shares * (values - mean))), len(values))

    @cached_property
    def _shares(self) -> np.ndarray:
        """The weights as shares, with the heaviest capped so that no few cells decide a score."""
        cap = np.sort(self.weights)[int(CAP_QUANTILE * len(self.weights))]
        capped = np.minimum(self.weights, cap, dtype=np.float64)
        return capped / capped.sum()


@dataclass(frozen=True)
class HoldOut:
    """Holds out a `share` of the weight, mostly as whole cells.

    A cell in which the degrees expect many events is divided instead. Removing all of it would
    leave a gap so unlikely that the search would make a cluster of the rows that have one.

    Attributes
    ----------
    dispersion : the weight of one independent event; infinite if no cell may be divided
    column_degrees : (n,) of the whole matrix
    """

    share: float
    seed: int
    dispersion: float
    column_degrees: np.ndarray

    def split(
        self, chunk: Chunk, row_numbers: np.ndarray, row_degrees: Callable[[], np.ndarray]
    ) -> tuple[Chunk, HeldOutCells]:
        """Return what is left to fit, and what is held out. The arguments are as for `parts`."""
        cells, parts = self.parts(chunk, row_numbers, row_degrees)
        rows = np.repeat(np.arange(chunk.n_rows), np.diff(np.searchsorted(cells, chunk.indptr)))
        held = HeldOutCells(rows, chunk.indices[cells], chunk.weights[cells] * parts)
        if (parts < 1).any():
            chunk = replace(chunk, weights=chunk.weights.astype(np.float32))
            chunk.weights[cells] *= 1 - parts
        gone, kept = cells[parts == 1], np.ones(chunk.nnz, bool)
        kept[gone] = False
        return chunk.with_cells(chunk.indptr - np.searchsorted(gone, chunk.indptr), kept), held

    def parts(
        self, chunk: Chunk, row_numbers: np.ndarray, row_degrees: Callable[[], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the held-out cells, and the part of each that is held out.

        The chunk may be a sample, whose rows have these numbers and degrees in the whole matrix.
        """
        bits = _hash_cells(chunk, row_numbers, self.seed)
        held = bits < int(self.share * 2**32)
        divided, n_events = self._divided(chunk, row_degrees)
        # This part of a cell, with this chance, has the mean and the variance of holding out each
        # of its events alone. So the part that is left says nothing of the part that is taken.
        fractions = self.share + (1 - self.share) / n_events
        held[divided] = taken = bits[divided] < self.share / fractions * 2**32
        cells = np.flatnonzero(held)
        parts = np.ones(len(cells), np.float32)
        parts[np.searchsorted(cells, divided[taken])] = fractions[taken]
        return cells, parts

    def _divided(
        self, chunk: Chunk, row_degrees: Callable[[], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the cells that count as several events, and as how many."""
        cells = np.flatnonzero(chunk.weights >= 2 * self.dispersion)
        if not len(cells):
            return cells[:0], np.empty(0)
        weights = chunk.weights[cells]
        of_rows = row_degrees().repeat(np.diff(np.searchsorted(cells, chunk.indptr)))
        expected = expected_without_cell(
            weights, of_rows, self.column_degrees[chunk.indices[cells]], self.column_degrees.sum()
        )
        n_events = np.minimum(weights, expected) // self.dispersion
        return cells[n_events > 1], n_events[n_events > 1]


@dataclass(frozen=True)
class ValidationRows:
    """A random `share` of the rows, which a sharded fit leaves out until it has been scored.

    Rows can be left out of both steps at no cost, whereas cells would have to be found in shards.
    """

    share: float
    seed: int

    @classmethod
    def of(cls, nnz: int, seed: int) -> ValidationRows:
        """Choose rows with enough cells for a score, but no more than the held-out share."""
        wanted = TUNING.most_held_out / TUNING.held_out_share
        return cls(min(wanted / nnz, TUNING.held_out_share), seed)

    def among(self, loaded: LoadedChunk) -> np.ndarray:
        """Mark (rows,) a chunk's validation rows."""
        return uniform_by_row(loaded, [self.seed, 2]) < self.share


def uniform_by_row(loaded: LoadedChunk, seed: int | list[int]) -> np.ndarray:
    """Return a random number from 0 to 1 for each row, which does not depend on the chunks."""
    bits = np.random.PCG64(seed).advance(loaded.first_row)
    return np.random.Generator(bits).random(loaded.chunk.n_rows)


def expected_without_cell(
    weights: np.ndarray, row_degrees: np.ndarray, column_degrees: np.ndarray, total: float
) -> np.ndarray:
    """Return the weight that the rest of its row and of its column lead one to expect of a cell."""
    elsewhere = np.maximum(total - row_degrees - column_degrees + weights, 1e-9 * total)
    return np.maximum(row_degrees - weights, 0) * (column_degrees - weights) / elsewhere


def smoothed_log_lifts(blocks: np.ndarray, smoothing: float) -> np.ndarray:
    """Return (K, L) the log of how much likelier an event is by its block than by popularity."""
    column_shares = blocks.sum(0) / blocks.sum()
    lift = (blocks + smoothing) / (np.outer(blocks.sum(1), column_shares) + smoothing)
    return np.log(lift / (lift @ column_shares)[:, None])


def is_held_out(chunk: Chunk, row_numbers: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Mark about `share` of the cells (nnz,), by a hash of their row's number and their column.

    So whatever a smaller share holds out, a larger one does too, in any sample of the rows.
    """
    return _hash_cells(chunk, row_numbers, seed) < int(share * 2**32)


def _hash_cells(chunk: Chunk, row_numbers: np.ndarray, seed: int) -> np.ndarray:
    first, second = _ODD_MULTIPLIERS
    keys = (row_numbers + seed % 2**32 * int(second) % 2**32).astype(np.uint32) * first
    bits = np.repeat(keys ^ (keys >> 15), np.diff(chunk.indptr))
    bits += chunk.indices.view(np.uint32)
    bits *= second
    bits ^= bits >> 15
    bits *= first
    return bits
