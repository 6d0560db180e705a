"""The store's compiled loops. Import this late: Numba is slow to load.

Counters are unsigned in the hot loops, which spares Numba's test for negative indices.
"""

import numpy as np
from numba import njit

_compiled = njit(cache=True, nogil=True)
_ONE = np.uint64(1)
_MINUS, _ZERO = ord("-"), ord("0")


@njit(inline="always")
def _mix(value: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    value += np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@_compiled
def hash_numbers(numbers: np.ndarray, hashes: np.ndarray) -> None:
    """Hash integers of at most 18 digits."""
    for i in range(len(hashes)):
        hashes[i] = _mix(np.uint64(np.int64(numbers[i])))


@_compiled
def hash_texts(offsets: np.ndarray, text: np.ndarray, hashes: np.ndarray) -> None:
    """Hash strings: as the integer that they spell, if any, and otherwise by FNV-1a."""
    for i in range(len(hashes)):
        start, stop = offsets[i], offsets[i + 1]
        negative = start < stop and text[start] == _MINUS
        first = start + negative
        is_number = 0 < stop - first <= 18 and (text[first] != _ZERO or stop - start == 1)
        number = 0
        while is_number and first < stop:
            digit = np.int64(text[np.uint64(first)]) - _ZERO
            is_number = 0 <= digit <= 9
            number = number * 10 + digit
            first += 1
        value = np.uint64(-number if negative else number)
        if not is_number:
            value = np.uint64(0xCBF29CE484222325)
            for at in range(start, stop):
                value = (value ^ np.uint64(text[np.uint64(at)])) * np.uint64(0x100000001B3)
        hashes[i] = _mix(value)


@_compiled
def group_by_bucket(hashes: np.ndarray, shift: int, edges: np.ndarray, order: np.ndarray) -> None:
    """Fill `order` with a stable sort by `hashes >> shift`, and `edges` with where each starts."""
    for value in hashes:
        edges[(value >> np.uint64(shift)) + _ONE] += 1
    for bucket in range(1, len(edges)):
        edges[bucket] += edges[bucket - 1]
    free = edges.copy()
    for i in range(len(hashes)):
        place = hashes[i] >> np.uint64(shift)
        order[np.uint64(free[place])] = i
        free[place] += 1


@_compiled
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
    for event in order:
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


@_compiled
def add_cells(
    large: tuple[np.ndarray, ...], small: tuple[np.ndarray, ...], out: tuple[np.ndarray, ...]
) -> int:
    """Merge two sets of (indptr, indices, weights, periods) that have the same rows."""
    indptr, indices, weights, periods = large
    small_indptr, small_indices, small_weights, small_periods = small
    out_indptr, out_indices, out_weights, out_periods = out
    timed = len(out_periods) > 0
    i = n = np.uint64(0)
    for row in range(len(indptr) - 1):
        stop = np.uint64(indptr[row + 1])
        for j in range(np.uint64(small_indptr[row]), np.uint64(small_indptr[row + 1])):
            column, period = small_indices[j], small_periods[j] if timed else 0
            while i < stop and (
                indices[i] < column or (timed and indices[i] == column and periods[i] < period)
            ):
                out_indices[n], out_weights[n] = indices[i], weights[i]
                if timed:
                    out_periods[n] = periods[i]
                i, n = i + _ONE, n + _ONE
            out_indices[n], out_weights[n] = column, small_weights[j]
            if timed:
                out_periods[n] = period
            if i < stop and indices[i] == column and (not timed or periods[i] == period):
                out_weights[n] += weights[i]
                i += _ONE
            n += _ONE
        while i < stop:
            out_indices[n], out_weights[n] = indices[i], weights[i]
            if timed:
                out_periods[n] = periods[i]
            i, n = i + _ONE, n + _ONE
        out_indptr[row + 1] = n
    return int(n)


@_compiled
def sum_periods(
    cells: tuple[np.ndarray, ...],
    oldest: int,
    newest: int,
    factors: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> int:
    """Sum each cell over the periods `oldest..newest`, times `factors[age]` unless it is empty."""
    indptr, indices, weights, periods = cells
    out_indptr, out_indices, out_weights = out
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
                out_weights[n - _ONE] += weights[i] * factors[np.uint64(newest - periods[i])]
            else:
                out_weights[n - _ONE] += weights[i]
        out_indptr[row + 1] = n
    return int(n)


@_compiled
def count_new_cells(
    indptr: np.ndarray, indices: np.ndarray, known_indptr: np.ndarray, known_indices: np.ndarray
) -> int:
    """Count the distinct (row, column) pairs that are not among the known ones."""
    count = 0
    for row in range(len(indptr) - 1):
        known, stop = np.uint64(known_indptr[row]), np.uint64(known_indptr[row + 1])
        last = -1
        for i in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = indices[i]
            while known < stop and known_indices[known] < column:
                known += _ONE
            count += column != last and (known == stop or known_indices[known] != column)
            last = column
    return count
