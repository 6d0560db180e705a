"""The expected weight and the surprise of given pairs of a row id and a column id."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from scipy.special import gammainc, gammaln, hyp1f1, xlogy

from dask_dclbm.errors import InputError
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.file_names import LABELS
from dask_dclbm.results.format.labels import positions_in
from dask_dclbm.results.format.memberships import shares_of
from dask_dclbm.results.format.profile import SIDES, Side

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Found:
    """Some ids' positions in `mu` (ids,), -1 where there is none, and their degrees (ids,).

    `shares` (ids, clusters) are their mixed memberships, if those were asked for.
    """

    clusters: np.ndarray
    degrees: np.ndarray
    shares: sp.csr_matrix | None = None


def find(result: StoredResult, side: Side, ids: ArrayLike, mixed: bool = False) -> Found:
    """Look ids up in a side's label table, and if `mixed` in its memberships, a part at a time."""
    contents, numbers = result.contents, getattr(result.numbering, side)
    memberships = contents.tables(contents.memberships_entry(side)) if mixed else None
    wanted = _as_text(ids).dictionary_encode(null_encoding="encode")
    clusters, degrees = np.full(len(wanted.dictionary), -1), np.zeros(len(wanted.dictionary))
    for part in contents.tables(LABELS[side]):
        places = pc.index_in(part["id"], wanted.dictionary)
        hits, at = part.filter(places.is_valid()), places.drop_null().to_numpy()
        clusters[at] = positions_in(numbers, hits["cluster"].to_numpy())
        degrees[at] = hits["degree"].to_numpy()
    codes = wanted.indices.to_numpy()
    if memberships is None:
        return Found(clusters[codes], degrees[codes])
    shares = shares_of(wanted.dictionary, memberships, numbers)
    return Found(clusters[codes], degrees[codes], shares[codes])


def expected_weights(
    result: StoredResult, row_ids: ArrayLike, column_ids: ArrayLike, mixed: bool
) -> np.ndarray:
    """Return θ λ μ for each pair of ids, or NaN where either has no cluster."""
    rows, columns = find(result, "rows", row_ids, mixed), find(result, "columns", column_ids, mixed)
    _check_lengths(len(rows.clusters), "row ids", len(columns.clusters), "column ids")
    model, total = result.model, result.summary["total_weight"]
    rate = model.theta(_degrees(result, "rows", rows), total)
    rate = rate * model.lambda_(_degrees(result, "columns", columns), total)
    known = (rows.clusters >= 0) & (columns.clusters >= 0)
    mu = model.mu[rows.clusters, columns.clusters]
    if rows.shares is not None and columns.shares is not None:
        of_rows, of_columns = (np.arange(len(mu)) % len(side.degrees) for side in (rows, columns))
        size = _VALUES_AT_ONCE // model.shape[1]
        for start in range(0, len(mu), size):
            some = slice(start, start + size)
            by_column_cluster = rows.shares[of_rows[some]] @ model.mu
            mu[some] = columns.shares[of_columns[some]].multiply(by_column_cluster).sum(1).A1
    return np.where(known, rate * mu, np.nan)


def _degrees(result: StoredResult, side: Side, found: Found) -> np.ndarray:
    """Return the members' degrees. One that only features place has its cluster's mean."""
    if not result.model.features[SIDES.index(side)]:
        return found.degrees
    sizes = result.model.row_sizes if side == "rows" else result.model.column_sizes
    means = result.profile.blocks.sum(axis=1 if side == "rows" else 0) / np.maximum(sizes, 1)
    return np.where(found.degrees > 0, found.degrees, means[found.clusters])


def surprise(expected: np.ndarray, counts: ArrayLike, weighting: Weighting) -> np.ndarray:
    """Return −log P(X ≥ count) for Poisson X, continued smoothly between integer counts."""
    raw = np.atleast_1d(np.asarray(counts, np.float64))
    _check_lengths(len(expected), "pairs", len(raw), "counts")
    if not (np.isfinite(raw) & (raw >= 0)).all():
        raise InputError("A count is negative, NaN or infinite. Counts must be 0 or more.")
    mean, count = np.broadcast_arrays(expected, weighting.shown(raw).astype(float))
    tail = np.where((count == 0) & ~np.isnan(mean), 1.0, gammainc(count, mean))
    with np.errstate(divide="ignore"):
        log_tail = np.log(tail)
    # Far out the tail underflows, so its logarithm is taken from a series.
    far = tail < 1e-290
    count, mean = count[far], mean[far]
    log_tail[far] = (
        xlogy(count, mean) - mean - gammaln(count + 1) + np.log(hyp1f1(1, count + 1, mean))
    )
    return np.abs(log_tail)


def _as_text(ids: ArrayLike) -> pa.Array:
    values = np.atleast_1d(ids if hasattr(ids, "dtype") else np.asarray(ids, object)).ravel()
    try:
        array = pa.array(values, from_pandas=True).cast(pa.string())
    except (pa.ArrowException, OverflowError):  # Numbers mixed with text, or past 64 bits.
        array = pa.array([str(value) for value in values], pa.string())
    return pc.utf8_trim_whitespace(array)


def _check_lengths(first: int, first_name: str, second: int, second_name: str) -> None:
    if first != second and 1 not in (first, second):
        raise InputError(
            f"There are {first:,} {first_name} and {second:,} {second_name}. "
            "Give equally many, or a single one."
        )
