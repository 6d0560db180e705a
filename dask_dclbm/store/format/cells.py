"""Summed events in memory, and the operations that merge, filter and count them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import offsets_of
from dask_dclbm.store.format.id_tables import slots_of, unite_ids

NO_PERIODS = np.empty(0, np.int32)

_BLOCK = 16_384  # This many uint64 values stay in the CPU's cache between NumPy calls.


@dataclass(frozen=True)
class Cells:
    """Entries in CSR form, in order of (row, column, period), with no repeats and no zeros.

    `indptr` is int64 (rows + 1,), `indices` int32 (entries,), `weights` unsigned or float64
    (entries,), and `periods` int32 (entries,), or empty where events have no times.
    """

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    periods: np.ndarray

    @classmethod
    def empty(cls, n_rows: int) -> Cells:
        indptr = np.zeros(n_rows + 1, np.int64)
        return cls(indptr, np.empty(0, np.int32), np.empty(0, np.uint8), NO_PERIODS)

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    def arrays(self, dtype: np.dtype) -> tuple[np.ndarray, ...]:
        """Return the four arrays for a kernel, with weights of type `dtype`."""
        return self.indptr, self.indices, self.weights.astype(dtype, copy=False), self.periods

    def spread(self, places: np.ndarray, n_rows: int) -> Cells:
        """Return `n_rows` rows: these at the increasing `places` (rows,), and the others empty."""
        lengths = np.zeros(n_rows, np.int64)
        lengths[places] = np.diff(self.indptr)
        return replace(self, indptr=offsets_of(lengths))

    def plus(self, other: Cells) -> Cells:
        """Add cells with the same rows. It is quickest where `other` is the smaller."""
        if not len(self) or not len(other):
            return self if len(self) else other
        from dask_dclbm.store.kernels import sums

        dtype = _type_for(float(self.weights.max()) + float(other.weights.max()), self, other)
        size = len(self) + len(other)
        indptr, indices = np.zeros_like(self.indptr), np.empty(size, np.int32)
        weights = np.empty(size, dtype)
        periods = np.empty(size, np.int32) if len(self.periods) else NO_PERIODS
        out = indptr, indices, weights, periods
        n = sums.add_cells(self.arrays(dtype), other.arrays(dtype), out)
        return Cells(indptr, indices[:n], weights[:n], periods[:n])

    def over_periods(
        self, oldest: int, newest: int, half_life: float | None
    ) -> tuple[Cells, np.ndarray | None]:
        """Sum each cell from period `oldest` to `newest`, halving every `half_life` periods.

        With a half-life, this also returns the factor by which each cell's newest event has faded.
        """
        if not len(self.periods):
            return self, None
        from dask_dclbm.store.kernels import sums

        dtype: type = np.float64
        factors = np.empty(0)
        if half_life is not None:
            oldest = max(oldest, int(self.periods.min()))
            factors = np.exp2(-np.arange(newest - oldest + 1) / half_life)
        elif _type_for(float(self.weights.max()) * len(self), self).kind == "u":
            dtype = np.uint32
        weights: np.ndarray = np.empty(len(self), dtype)
        fades = np.empty(0 if half_life is None else len(self), np.float32)
        out = np.zeros_like(self.indptr), np.empty_like(self.indices), weights, fades
        n = sums.sum_periods(self.arrays(self.weights.dtype), oldest, newest, factors, out)
        # A view would keep all the dropped entries alive in a worker's cache.
        indices = out[1][:n].copy() if n < 0.9 * len(self) else out[1][:n]
        cells = Cells(out[0], indices, narrowed(out[2][:n]), NO_PERIODS)
        return cells, None if half_life is None else fades[:n].copy()

    def keeping(self, kept: np.ndarray) -> Cells:
        """Return the same rows with only the entries where the mask `kept` (entries,) is true."""
        counts = np.zeros(len(self) + 1, np.uint32)
        np.cumsum(kept, dtype=np.uint32, out=counts[1:])
        indptr = counts[self.indptr].astype(np.int64)
        del counts
        periods = self.periods[kept] if len(self.periods) else NO_PERIODS
        return Cells(indptr, self.indices[kept], self.weights[kept], periods)

    def count_cells(self, known: Cells | None = None, also_known: Cells | None = None) -> int:
        """Count the distinct (row, column) pairs that neither `known` nor `also_known` has."""
        if known is None and not len(self.periods):
            return len(self)
        from dask_dclbm.store.kernels import sums

        sets = (
            Cells.empty(self.n_rows) if one is None else one for one in (self, known, also_known)
        )
        return int(sums.count_new_cells(*((cells.indptr, cells.indices) for cells in sets)))


@dataclass(frozen=True)
class Rows:
    """Cells, and the text ids (rows,) of their rows, sorted by hash."""

    ids: pa.Array
    cells: Cells

    @classmethod
    def empty(cls) -> Rows:
        return cls(pa.nulls(0, pa.large_string()), Cells.empty(0))

    def plus(self, other: Rows) -> Rows:
        """Add other rows, matched by id."""
        if not len(self.ids) or not len(other.ids):
            return self if len(self.ids) else other
        ids, mine, theirs = unite_ids(self.ids, other.ids)
        cells = self.cells.spread(mine, len(ids)).plus(other.cells.spread(theirs, len(ids)))
        return Rows(ids, cells)

    def within(self, slots: range) -> Rows:
        """Return a view of the rows in `slots`."""
        start, stop = np.searchsorted(slots_of(self.ids), [slots.start, slots.stop])
        indptr = self.cells.indptr[start : stop + 1]
        arrays = self.cells.indices, self.cells.weights, self.cells.periods
        entries = (array[indptr[0] : indptr[-1]] for array in arrays)
        return Rows(self.ids[start:stop], Cells(indptr - indptr[0], *entries))


def sum_events(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, periods: np.ndarray, n_rows: int
) -> Cells:
    """Sum events into cells. The events of a cell are added in the order given.

    `rows` and `columns` are int32 (events,). `weights` (float64) and `periods` (int32) are
    (events,), or empty for weights of 1 and no times.
    """
    from dask_dclbm.store.kernels import sums

    keys = [rows, columns, periods - periods.min()] if len(periods) else [rows, columns]
    order = _stable_order(keys)
    lengths, indices = np.zeros(n_rows, np.int64), np.empty(len(order), np.int32)
    totals = np.empty(len(order))
    out_periods = np.empty_like(indices) if len(periods) else NO_PERIODS
    out = lengths, indices, totals, out_periods
    n = sums.sum_events(order, (rows, columns, weights, periods), out)
    return Cells(offsets_of(lengths), indices[:n], narrowed(totals[:n]), out_periods[:n])


def narrowed(weights: np.ndarray) -> np.ndarray:
    """Return a copy in the smallest of uint8, uint16, uint32 and float64 that is exact."""
    small = weights.astype(_type_for(float(weights.max(initial=0))))
    return small if weights.dtype.kind == "u" or np.array_equal(small, weights) else weights.copy()


def _type_for(largest: float, *summed: Cells) -> np.dtype:
    if largest < 2**32 and all(cells.weights.dtype.kind == "u" for cells in summed):
        return np.min_scalar_type(int(largest))
    return np.dtype(np.float64)


def _stable_order(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Do what `np.lexsort` does, many times faster, with the first of `keys` the most significant.

    NumPy sorts plain integers with vector instructions, so each round packs as many keys as fit
    into one word, above the event's position.
    """
    position_bits = len(keys[0]).bit_length()
    waiting = [(key.view(np.uint32), int(key.max()).bit_length()) for key in keys]
    order = None
    while waiting:
        taken = [waiting.pop()]
        while waiting and position_bits + sum(bits for _, bits in [*taken, waiting[-1]]) <= 64:
            taken.append(waiting.pop())
        packed = np.empty(len(keys[0]), np.uint64)
        for start in range(0, len(packed), _BLOCK):
            block = slice(start, start + _BLOCK)
            words, shift = packed[block], position_bits
            words[:] = np.arange(start, start + len(words))
            for key, bits in taken:
                words |= key[block if order is None else order[block]].astype(np.uint64) << shift
                shift += bits
        packed.sort()
        step = packed.astype(np.uint32)
        step &= 2**position_bits - 1
        order = step if order is None else order[step]
    assert order is not None
    return order
