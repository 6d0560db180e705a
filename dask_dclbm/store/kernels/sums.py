"""Summing events into cells, and cells over segments and periods."""

import numpy as np

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.compiling.intrinsics import AHEAD, ITEM, copy, prefetch

_ONE = np.uint64(1)


@lean_kernel
def sum_events(
    order: np.ndarray,
    events: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Sum events, visited in `order` of (row, column, period), and count each row's entries.

    Events have no periods, or all weigh 1, where that array is empty.
    """
    rows, columns, weights, periods = events
    lengths, out_columns, out_weights, out_periods = out
    timed, weighted = len(periods) > 0, len(weights) > 0
    n, last_row, last_column, last_period = 0, -1, -1, 0
    for i in range(len(order)):
        event, later = order[i], order[min(i + AHEAD, len(order) - 1)]
        prefetch(rows, later, ITEM)
        prefetch(columns, later, ITEM)
        prefetch(weights, later * weighted, ITEM)
        prefetch(periods, later * timed, ITEM)
        row, column = rows[event], columns[event]
        weight = weights[event] if weighted else 1.0
        period = periods[event] if timed else 0
        if weight == 0:
            continue
        if row == last_row and column == last_column and period == last_period:
            out_weights[n - 1] += weight
            continue
        out_columns[n], out_weights[n] = column, weight
        if timed:
            out_periods[n] = period
        lengths[row] += 1
        n, last_row, last_column, last_period = n + 1, row, column, period
    return n


@inlined
def _first_from(indices: np.ndarray, start: int, stop: int, column: int) -> int:
    """Find the first entry from `start` whose column is not below `column`, without branching."""
    count = stop - start
    while count > 1:
        half = count >> 1
        start += half * (indices[np.uint64(start + half - 1)] < column)
        count -= half
    return start + (count > 0 and indices[np.uint64(start)] < column)


@lean_kernel
def add_cells(
    large: tuple[np.ndarray, ...], small: tuple[np.ndarray, ...], out: tuple[np.ndarray, ...]
) -> int:
    """Merge two sets of (indptr, indices, weights, periods) that have the same rows.

    The large set is copied in runs, between the places where the small one inserts or adds.
    """
    indptr, indices, weights, periods = large
    small_indptr, small_indices, small_weights, small_periods = small
    out_indptr, out_indices, out_weights, out_periods = out
    timed = len(out_periods) > 0
    copied = inserted = 0
    for row in range(len(indptr) - 1):
        start, stop = indptr[row], indptr[row + 1]
        for j in range(np.uint64(small_indptr[row]), np.uint64(small_indptr[row + 1])):
            column, period = small_indices[j], small_periods[j] if timed else 0
            at = _first_from(indices, start, stop, column)
            while timed and at < stop and indices[at] == column and periods[at] < period:
                at += 1
            copy(out_indices, copied + inserted, indices, copied, at - copied)
            copy(out_weights, copied + inserted, weights, copied, at - copied)
            n = np.uint64(at + inserted)
            out_indices[n], out_weights[n] = column, small_weights[j]
            if timed:
                copy(out_periods, copied + inserted, periods, copied, at - copied)
                out_periods[n] = period
            if at < stop and indices[at] == column and (not timed or periods[at] == period):
                out_weights[n] += weights[at]
                copied = at + 1
            else:
                copied, inserted = at, inserted + 1
        out_indptr[row + 1] = stop + inserted
    copy(out_indices, copied + inserted, indices, copied, len(indices) - copied)
    copy(out_weights, copied + inserted, weights, copied, len(indices) - copied)
    copy(out_periods, copied + inserted, periods, copied, (len(indices) - copied) * timed)
    return len(indices) + inserted


@lean_kernel
def sum_periods(
    cells: tuple[np.ndarray, ...],
    oldest: int,
    newest: int,
    factors: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> int:
    """Sum each cell over the periods `oldest..newest`, times `factors[age]` unless it is empty.

    The last array of `out` then gets the factor of each cell's newest event.
    """
    indptr, indices, weights, periods = cells
    out_indptr, out_indices, out_weights, out_fades = out
    fading = len(factors) > 0
    n = np.uint64(0)
    for row in range(len(indptr) - 1):
        last = -1
        for i in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            if not oldest <= periods[i] <= newest:
                continue
            if indices[i] != last:
                last = indices[i]
                out_indices[n], out_weights[n] = last, 0
                n += _ONE
            if fading:
                factor = factors[np.uint64(newest - periods[i])]
                out_weights[n - _ONE] += weights[i] * factor
                out_fades[n - _ONE] = factor
            else:
                out_weights[n - _ONE] += weights[i]
        out_indptr[row + 1] = n
    return int(n)


@inlined
def _has(indices: np.ndarray, start: int, stop: int, column: int) -> bool:
    at = _first_from(indices, start, stop, column)
    return at < stop and indices[at] == column


@lean_kernel
def count_new_cells(
    cells: tuple[np.ndarray, ...], known: tuple[np.ndarray, ...], also_known: tuple[np.ndarray, ...]
) -> int:
    """Count the distinct (row, column) pairs of `cells` that are in neither of the other sets.

    Each set is (indptr, indices), with the same rows.
    """
    (indptr, indices), (first_indptr, first), (second_indptr, second) = cells, known, also_known
    count = 0
    for row in range(len(indptr) - 1):
        last = -1
        for i in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = indices[i]
            count += column != last and not (
                _has(first, first_indptr[row], first_indptr[row + 1], column)
                or _has(second, second_indptr[row], second_indptr[row + 1], column)
            )
            last = column
    return count
