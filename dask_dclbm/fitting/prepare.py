"""The first pass: transform and filter a matrix, check it, and count what is left."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk, derive, token_of
from dask_dclbm.errors import InputError
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.kernels.counting import count_cells
from dask_dclbm.model.weighting import SMALLEST_WEIGHT, Weighting
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note
from dask_dclbm.runtime import Runtime

# The kernels work in float32, so a larger total is refused.
LARGEST_TOTAL = 1e30
# Cells are counted by powers of two of their weight, to notice a few huge ones.
_OCTAVES = 256
# Rows are counted by their number of cells, up to this. More would say little more of a row.
LONG_ROW = 128


@dataclass(frozen=True)
class Totals:
    """The size of what is fitted. `n_rows` and `n_columns` include those with no events.

    `rows_by_length` counts the rows of 0, 1, … cells, and last those of at least `LONG_ROW`.
    """

    n_rows: int
    n_columns: int
    nnz: int
    total_weight: float
    n_active_rows: int
    n_active_columns: int
    n_rows_left_out: int = 0
    n_columns_left_out: int = 0
    rows_by_length: tuple[int, ...] = ()

    @property
    def members(self) -> tuple[int, int]:
        """The rows and the columns that have events."""
        return self.n_active_rows, self.n_active_columns


@dataclass(frozen=True)
class Prepared:
    """A weighted matrix as passes read it. Its degrees and totals are in units of evidence.

    Attributes
    ----------
    column_degrees, raw_column_degrees : (n,) as the model sees them, and as users are shown them
    weight_range : the lightest and the heaviest cell
    dispersion : the weight of one independent event, or infinity where that was not measured
    """

    matrix: ChunkedMatrix
    weighting: Weighting
    column_degrees: np.ndarray
    raw_column_degrees: np.ndarray
    totals: Totals
    weight_range: tuple[float, float]
    warnings: tuple[Note, ...]
    n_passes: int
    dispersion: float = math.inf


@dataclass(frozen=True)
class _Tally:
    """The column degrees of some chunks, and their cells and weight by powers of two."""

    column_degrees: ExactSum
    cells_by_octave: np.ndarray
    weight_by_octave: np.ndarray

    @classmethod
    def after(cls, total: _Tally | None, chunk: Chunk) -> _Tally:
        """Add a chunk to `total`, whose arrays are changed in place."""
        total = total or cls(ExactSum(np.zeros(chunk.n_columns)), *np.zeros((2, _OCTAVES)))
        # The degrees are added in place, since there may be far more columns than cells.
        degrees, errors = total.column_degrees.rounded, total.column_degrees.error
        if chunk.weights.dtype.kind == "f" and not isinstance(errors, np.ndarray):
            errors = np.zeros(chunk.n_columns)
        cells, weight = total.cells_by_octave, total.weight_by_octave
        lost = errors if isinstance(errors, np.ndarray) else np.empty(0)
        indices, weights = read_only(chunk.indices), read_only(chunk.weights)
        count_cells(indices, weights, degrees, lost, cells, weight)
        return cls(ExactSum(degrees, errors), cells, weight)

    def __add__(self, other: _Tally) -> _Tally:
        return _Tally(
            self.column_degrees + other.column_degrees,
            self.cells_by_octave + other.cells_by_octave,
            self.weight_by_octave + other.weight_by_octave,
        )


@dataclass(frozen=True)
class _Counts:
    """What a pass finds. `raw` counts the log's own weights, if it was asked to."""

    fitted: _Tally
    raw: _Tally | None
    n_active_rows: int
    rows_by_length: np.ndarray
    lightest: float
    heaviest: float
    has_tiny_cells: bool

    def __add__(self, other: _Counts) -> _Counts:
        raw = self.raw + other.raw if self.raw and other.raw else None
        return replace(self.plus_scalars(other), fitted=self.fitted + other.fitted, raw=raw)

    def plus_scalars(self, other: _Counts) -> _Counts:
        """Add all of `other` but its tallies."""
        return replace(
            self,
            n_active_rows=self.n_active_rows + other.n_active_rows,
            rows_by_length=self.rows_by_length + other.rows_by_length,
            lightest=min(self.lightest, other.lightest),
            heaviest=max(self.heaviest, other.heaviest),
            has_tiny_cells=self.has_tiny_cells or other.has_tiny_cells,
        )


def require_events(matrix: ChunkedMatrix) -> None:
    """Refuse a matrix that has no cells."""
    if matrix.nnz == 0:
        raise InputError("The input has no events: there is nothing to cluster.")


def prepare(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    weighting: Weighting | None = None,
    raw_column_degrees: np.ndarray | None = None,
) -> Prepared:
    """Weight the cells, leave out rows and columns under the least degrees, and count.

    With no `weighting`, it is the transform of the settings, and "auto" changes nothing. Give the
    log's `raw_column_degrees` (n,) if they are known, so that they are not counted again.
    """
    require_events(matrix)
    weighting = weighting or Weighting(settings.transform_without_auto)
    matrix = weighting.applied_to(matrix)
    before = counts = runtime.fold("count", _count, add, matrix, raw_column_degrees is None)
    degrees = kept = before.fitted.column_degrees.value
    if raw_column_degrees is not None:
        degrees = raw_column_degrees
    elif before.raw:
        degrees = before.raw.column_degrees.value
    shown, rare = degrees, (degrees > 0) & (degrees < settings.min_column_degree)
    if rare.any() or settings.min_row_degree > 0 or counts.has_tiny_cells:
        keep = partial(_filtered, settings.min_row_degree, ~rare if rare.any() else None)
        name = token_of(matrix.token, settings.min_row_degree, settings.min_column_degree)
        matrix = derive(matrix, keep, name)
        counts = runtime.fold("filter", _count, add, matrix, True)
        kept = counts.fitted.column_degrees.value
        shown = counts.raw.column_degrees.value if counts.raw else kept
    totals = Totals(
        matrix.n_rows,
        matrix.n_columns,
        int(counts.fitted.cells_by_octave.sum()),
        float(kept.sum()),
        counts.n_active_rows,
        int(np.count_nonzero(kept)),
        before.n_active_rows - counts.n_active_rows,
        int(np.count_nonzero(degrees) - np.count_nonzero(kept)),
        tuple(counts.rows_by_length.tolist()),
    )
    _check(totals, settings)
    return Prepared(
        matrix,
        weighting,
        kept,
        shown,
        totals,
        (counts.lightest, counts.heaviest),
        _huge_weight_warnings(counts.fitted) if settings.transform == "none" else (),
        1 if counts is before else 2,
    )


def _filtered(min_row_degree: float, columns: np.ndarray | None, chunk: Chunk) -> Chunk:
    raw = chunk.untempered
    keep = np.repeat(raw.row_degrees() >= min_row_degree, np.diff(chunk.indptr))
    keep &= raw.weights >= SMALLEST_WEIGHT
    return chunk.keeping(keep if columns is None else keep & columns[chunk.indices])


def _count(total: _Counts | None, loaded: LoadedChunk, counts_raw: bool) -> _Counts:
    chunk, raw = loaded.chunk, loaded.chunk.untempered
    lightest, heaviest = (chunk.weights.min(), chunk.weights.max()) if chunk.nnz else (math.inf, 0)
    lightest_raw = lightest if raw is chunk or not chunk.nnz else raw.weights.min()
    has_tiny_cells = bool(lightest_raw < SMALLEST_WEIGHT)
    lengths = np.diff(chunk.indptr)
    n_active = np.count_nonzero(raw.row_degrees() if has_tiny_cells else lengths)
    so_far = (total.fitted, total.raw) if total else (None, None)
    counts = _Counts(
        _Tally.after(so_far[0], chunk),
        _Tally.after(so_far[1], raw) if counts_raw and raw is not chunk else None,
        int(n_active),
        np.bincount(lengths.clip(max=LONG_ROW), minlength=LONG_ROW + 1),
        float(lightest),
        float(heaviest),
        has_tiny_cells,
    )
    return counts.plus_scalars(total) if total else counts


def _check(totals: Totals, settings: FitSettings) -> None:
    if totals.nnz == 0:
        if settings.min_row_degree or settings.min_column_degree:
            raise InputError(
                "--min-row-degree and --min-column-degree leave no events. Lower them."
            )
        raise InputError("The input has no events: there is nothing to cluster.")
    if not totals.total_weight < LARGEST_TOTAL:
        raise InputError(
            f"The weights add up to {totals.total_weight:.3g}, over the limit of "
            f"{LARGEST_TOTAL:.0e}. Scale them down, or use --transform log1p."
        )
    for side, unit, flag, asked, found in (
        ("row", "sample", "-k", settings.n_row_clusters, totals.n_active_rows),
        ("column", "feature", "-l", settings.n_column_clusters, totals.n_active_columns),
    ):
        if asked != "auto" and asked > found:
            raise InputError(
                f"There cannot be more clusters than {side}s: {asked} {side} clusters were asked "
                f"for, and the {side}s with events are {found} {unit}(s). Lower {flag}."
            )


def _huge_weight_warnings(tally: _Tally) -> tuple[Note, ...]:
    cells = np.cumsum(tally.cells_by_octave[::-1]) / tally.cells_by_octave.sum()
    weight = np.cumsum(tally.weight_by_octave[::-1]) / tally.weight_by_octave.sum()
    # A few cells hold much: a quarter of the weight, at ten times their share of the cells.
    lopsided = np.flatnonzero((cells <= 0.05) & (weight >= 0.25) & (weight >= 10 * cells))
    if not len(lopsided):
        return ()
    at = lopsided[0]
    text = (
        f"The largest {100 * cells[at]:.2g}% of the cells hold {weight[at]:.0%} of the weight, "
        "and will decide the clusters. Consider --transform log1p or --transform binary, or "
        "--transform auto to have the weights judged."
    )
    return (Note(text, warning=True),)
