"""Add up qᵀA over row chunks, so that the columns can be updated with no pass of their own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.features import count_by_posterior
from dask_dclbm.model.kernels import scattering
from dask_dclbm.model.kernels.padding import lanes_for, new_table, padded_width, slices
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import DensePosterior
from dask_dclbm.model.steps import dense
from dask_dclbm.model.steps.half_step import HalfStep

# A column's integer shares add up to this. Half the range of int32 is left for rounding.
FULL_SHARE = 2.0**30
# The column step works on blocks of this many values, which stay in the processor's cache.
_BLOCK_VALUES = 65_536
# It is divided into an even number of tasks: at most this many, each of at least this many values.
_MOST_TASKS, _TASK_VALUES = 16, 2**17
# Measured nanoseconds: for each cache line of a large table that a cell touches, for a cell in
# each likely cluster of its row, for a value handled alone, and for one handled within a vector.
_LINE_COST, _CELL_COST, _VALUE_COST, _VECTOR_COST = 10.0, 3.0, 1.0, 0.3
_ROWS_FOR_COSTS = 1024


@dataclass(frozen=True)
class RowSums:
    """What a pass learns of the row posterior q.

    Attributes
    ----------
    shares : (K, n) qᵀA, as int32 parts of each column's degree. Integers give the same sum in any
        order, so the answer does not depend on which worker had which chunk
    totals : (3, width) as `normalised` returns them
    features : (features, width) the rows' features summed by q, where they are counted
    """

    shares: np.ndarray
    totals: ExactSum
    features: ExactSum | None = None

    @classmethod
    def zeros(cls, n_clusters: int, n_columns: int) -> RowSums:
        totals = np.zeros((3, padded_width(n_clusters)))
        return cls(np.zeros((n_clusters, n_columns), np.int32), ExactSum(totals))

    def __add__(self, other: RowSums) -> RowSums:
        features = self.features + other.features if self.features and other.features else None
        return RowSums(self.shares + other.shares, self.totals + other.totals, features)

    @property
    def sizes(self) -> np.ndarray:
        return self.totals.value[0, : len(self.shares)]

    @property
    def events(self) -> np.ndarray:
        return self.totals.value[1, : len(self.shares)]

    @property
    def entropy(self) -> float:
        return float(self.totals.value[2, 0])

    def plus_chunk(
        self,
        chunk: Chunk,
        posterior: np.ndarray | sp.csr_matrix,
        totals: np.ndarray,
        scales: np.ndarray,
    ) -> RowSums:
        """Add a chunk with what a step's `update` gave for it. The shares are changed in place.

        `scales` are from `share_scales`.
        """
        if not isinstance(posterior, np.ndarray):
            by_cluster = posterior.tocsc()
            spans = (slice(*ends) for ends in pairwise(by_cluster.indptr))
            likely = [(by_cluster.indices[span], by_cluster.data[span]) for span in spans]
            self._add_by_cluster(chunk, likely, scales)
        elif _by_cluster_is_cheaper(chunk, posterior):
            self._add_by_cluster(chunk, _likely_rows(posterior), scales)
        else:
            sums = transposed_product(chunk, posterior)
            scattering.add_to_shares(sums, read_only(scales), self.shares)
        features = None
        if chunk.features:
            features = ExactSum(
                count_by_posterior(chunk.features, posterior)[:, : len(self.shares)]
            )
            features = features + self.features if self.features else features
        return RowSums(self.shares, ExactSum(totals) + self.totals, features)

    def column_events(
        self, degrees: np.ndarray, columns: range | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield consecutive columns, with their float32 events in each row cluster, Aᵀq."""
        columns = range(len(degrees)) if columns is None else columns
        size = max(_BLOCK_VALUES // len(self.shares), 256)
        for start in columns[::size]:
            block = slice(start, min(start + size, columns.stop))
            part = degrees[block].astype(np.float32)
            yield block, scattering.share_out(read_only(self.shares), start, part).T

    def _add_by_cluster(
        self, chunk: Chunk, likely: list[tuple[np.ndarray, np.ndarray]], scales: np.ndarray
    ) -> None:
        """Add each cluster's likely rows (int32) with their probabilities."""
        cells = read_only(chunk.indptr), read_only(chunk.indices), read_only(chunk.weights)
        scales, sums = read_only(scales), np.zeros(chunk.n_columns, np.float32)
        for shares, (rows, probabilities) in zip(self.shares, likely, strict=False):
            scattering.scatter_cluster(*cells, rows, probabilities, scales, sums, shares)


def share_scales(column_degrees: np.ndarray) -> np.ndarray:
    """Return the float32 factors (n,) that turn a column's events into its integer shares."""
    return (FULL_SHARE / np.where(column_degrees > 0, column_degrees, np.inf)).astype(np.float32)


def transposed_product(chunk: Chunk, values: np.ndarray) -> np.ndarray:
    """Return Aᵀ values in float32, for values (rows, width) that are already padded."""
    sums = new_table(chunk.n_columns, values.shape[1])
    for rows, cells in slices(chunk):
        scattering.scatter(*cells, values[rows], sums, lanes_for(values.shape[1]))
    return sums


def update_columns(
    step: HalfStep,
    rows: RowSums,
    degrees: np.ndarray,
    degree_corrected: bool,
    features: Chunk | None = None,
    map_tasks: Callable[..., Iterable[Any]] = map,
) -> Model:
    """Take the columns' half-step from the rows' sums, and then the M step.

    `map_tasks` may work in parallel. The tasks depend only on the sizes, so the sums do not vary.
    """
    count, width = step.n_clusters, padded_width(step.n_clusters)
    values = np.empty((len(degrees), count), np.float32)

    def update(columns: range) -> tuple[np.ndarray, np.ndarray]:
        blocks, totals = np.zeros((len(rows.shares), width)), np.zeros((3, width))
        for block, events in rows.column_events(degrees, columns):
            own_features = features and features.rows(block.start, block.stop)
            posterior, sums = step.update(events, degrees[block], own_features)
            blocks += events.T @ posterior
            totals += sums
            values[block] = posterior[:, :count]
        return blocks, totals

    n_tasks = min(max(rows.shares.size // (2 * _TASK_VALUES) * 2, 1), _MOST_TASKS)
    cuts = [len(degrees) * task // n_tasks for task in range(n_tasks + 1)]
    parts = (map_tasks if n_tasks > 1 else map)(update, map(range, cuts, cuts[1:]))
    blocks, totals = (reduce(add, terms) for terms in zip(*parts, strict=True))
    sizes = totals[0, :count]
    columns = DensePosterior.filling(values, degrees > 0, sizes)
    entropies = rows.entropy, float(totals[2, 0])
    return Model(
        blocks[:, :count], rows.sizes, sizes, columns, degrees, degree_corrected, *entropies
    )


def _likely_rows(posterior: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    shape = posterior.shape[1], len(posterior) + 1
    rows, shares = np.empty(shape, np.int32), np.empty(shape, np.float32)
    counts = np.zeros(len(rows), np.uint32)
    scattering.list_likely(posterior, rows, shares, counts)
    return [(rows[at, :count], shares[at, :count]) for at, count in enumerate(counts)]


def _by_cluster_is_cheaper(chunk: Chunk, posterior: np.ndarray) -> bool:
    """Tell whether to sum one cluster at a time, which stays in cache but reads some rows twice.

    Only the chunk decides this, so every worker gets the same bits.
    """
    width = posterior.shape[1]
    if 4 * chunk.n_columns * width <= dense.CACHED_TABLE or not chunk.nnz:
        return False
    some = slice(None, None, -(-chunk.n_rows // _ROWS_FOR_COSTS))
    lengths = chunk.indptr[1:][some] - chunk.indptr[:-1][some]
    n_likely = lengths @ (posterior[some] > scattering.UNLIKELY).sum(1) / max(lengths.sum(), 1)
    rows, columns = (count * width / chunk.nnz for count in (chunk.n_rows, chunk.n_columns))
    by_cluster = _CELL_COST * n_likely + _VALUE_COST * rows + _VECTOR_COST * columns
    return bool(by_cluster < _LINE_COST * width / 16 + _VALUE_COST * columns)
