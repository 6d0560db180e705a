"""The first pass: transform and filter a matrix, check it, and count what is left."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk, derive, token_of
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.model import kernels
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.padding import read_only
from dask_dclbm.runtime import Runtime

# The kernels work in float32. A smaller weight is taken as no event; a larger total is refused.
SMALLEST_WEIGHT = 1e-20
LARGEST_TOTAL = 1e30
# Cells are counted by powers of two of their weight, to notice a few huge ones.
_OCTAVES = 256


@dataclass(frozen=True)
class Totals:
    """The size of what is fitted. `n_rows` and `n_columns` include those with no events."""

    n_rows: int
    n_columns: int
    nnz: int
    total_weight: float
    n_active_rows: int
    n_active_columns: int
    n_rows_left_out: int = 0
    n_columns_left_out: int = 0


@dataclass(frozen=True)
class Prepared:
    """A matrix as passes read it, with its column degrees (n,)."""

    matrix: ChunkedMatrix
    column_degrees: np.ndarray
    totals: Totals
    warnings: tuple[str, ...]
    n_passes: int


@dataclass(frozen=True)
class _Census:
    column_degrees: ExactSum
    cells_by_octave: np.ndarray
    weight_by_octave: np.ndarray
    n_active_rows: int
    has_tiny_cells: bool

    def __add__(self, other: _Census) -> _Census:
        return _Census(
            self.column_degrees + other.column_degrees,
            self.cells_by_octave + other.cells_by_octave,
            self.weight_by_octave + other.weight_by_octave,
            self.n_active_rows + other.n_active_rows,
            self.has_tiny_cells or other.has_tiny_cells,
        )


def prepare_for_model(matrix: ChunkedMatrix, transform: str) -> ChunkedMatrix:
    """Return the matrix with `transform` applied to its cells."""
    if transform == "none":
        return matrix
    return derive(matrix, partial(_transformed, transform), transform)


def require_events(matrix: ChunkedMatrix) -> None:
    """Refuse a matrix that has no cells."""
    if matrix.nnz == 0:
        raise InputError("The input has no events: there is nothing to cluster.")


def prepare(matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime) -> Prepared:
    """Transform the cells, leave out rows and columns under the least degrees, and count."""
    require_events(matrix)
    matrix = prepare_for_model(matrix, settings.transform)
    before = census = runtime.fold("count", _count, add, matrix)
    degrees = before.column_degrees.value
    rare = (degrees > 0) & (degrees < settings.min_column_degree)
    if rare.any() or settings.min_row_degree > 0 or census.has_tiny_cells:
        keep = partial(_filtered, settings.min_row_degree, ~rare if rare.any() else None)
        name = token_of(matrix.token, settings.min_row_degree, settings.min_column_degree)
        matrix = derive(matrix, keep, name)
        census = runtime.fold("filter", _count, add, matrix)
    kept = degrees if census is before else census.column_degrees.value
    totals = Totals(
        matrix.n_rows,
        matrix.n_columns,
        int(census.cells_by_octave.sum()),
        float(kept.sum()),
        census.n_active_rows,
        int(np.count_nonzero(kept)),
        before.n_active_rows - census.n_active_rows,
        int(np.count_nonzero(degrees) - np.count_nonzero(kept)),
    )
    _check(totals, settings)
    warnings = _huge_weight_warnings(census) if settings.transform == "none" else ()
    return Prepared(matrix, kept, totals, warnings, 1 if census is before else 2)


def _transformed(transform: str, chunk: Chunk) -> Chunk:
    if transform == "binary":
        return replace(chunk, weights=(chunk.weights > 0).view(np.uint8))
    return replace(chunk, weights=np.log1p(chunk.weights, dtype=np.float64))


def _filtered(min_row_degree: float, columns: np.ndarray | None, chunk: Chunk) -> Chunk:
    keep = np.repeat(chunk.row_degrees() >= min_row_degree, np.diff(chunk.indptr))
    keep &= chunk.weights >= SMALLEST_WEIGHT
    return chunk.keeping(keep if columns is None else keep & columns[chunk.indices])


def _count(total: _Census | None, loaded: LoadedChunk, _: None) -> _Census:
    chunk = loaded.chunk
    none = np.zeros(_OCTAVES)
    total = total or _Census(ExactSum(np.zeros(chunk.n_columns)), none, none, 0, False)
    # The degrees are added in place, since there may be far more columns than a chunk has cells.
    degrees, errors = total.column_degrees.rounded, total.column_degrees.error
    if chunk.weights.dtype.kind == "f" and not isinstance(errors, np.ndarray):
        errors = np.zeros(chunk.n_columns)
    cells, weight = np.zeros((2, _OCTAVES))
    lost = errors if isinstance(errors, np.ndarray) else np.empty(0)
    indices, weights = read_only(chunk.indices), read_only(chunk.weights)
    kernels.count_cells(indices, weights, degrees, lost, cells, weight)
    has_tiny_cells = bool(chunk.nnz and chunk.weights.min() < SMALLEST_WEIGHT)
    n_active = np.count_nonzero(chunk.row_degrees() if has_tiny_cells else np.diff(chunk.indptr))
    return _Census(
        ExactSum(degrees, errors),
        total.cells_by_octave + cells,
        total.weight_by_octave + weight,
        total.n_active_rows + int(n_active),
        total.has_tiny_cells or has_tiny_cells,
    )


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


def _huge_weight_warnings(census: _Census) -> tuple[str, ...]:
    cells = np.cumsum(census.cells_by_octave[::-1]) / census.cells_by_octave.sum()
    weight = np.cumsum(census.weight_by_octave[::-1]) / census.weight_by_octave.sum()
    # A few cells hold much: a quarter of the weight, at ten times their share of the cells.
    lopsided = np.flatnonzero((cells <= 0.05) & (weight >= 0.25) & (weight >= 10 * cells))
    if not len(lopsided):
        return ()
    at = lopsided[0]
    return (
        f"The largest {100 * cells[at]:.2g}% of the cells hold {weight[at]:.0%} of the weight, "
        "and will decide the clusters. Consider --transform log1p or --transform binary.",
    )
