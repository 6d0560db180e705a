"""The E steps. The row step is additive over chunks; the column step needs only its sums."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model import kernels
from dask_dclbm.model.exact_sums import ExactSum
from dask_dclbm.model.kernels.padding import aligned, lanes_for, new_table, padded, read_only
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps.scorers import Scorer, column_scorer
from dask_dclbm.model.steps.spreading import add_shares

# What a column's shares add up to. Half the range of int32 is left for rounding.
WHOLE = 2.0**30
# Values in a block of the column step, which stays in the CPU's cache.
_BLOCK_VALUES = 32_768
# The column step is cut into at most so many runs of columns, each of at least so many values.
_MOST_RUNS, _RUN_VALUES = 16, 2**19


@dataclass(frozen=True)
class RowSums:
    """What a pass learns of the row posterior q.

    `shares` (K, n) is qᵀA, as int32 parts of each column's degree. Integers add up alike in
    any order, so the answer does not depend on which worker had which chunk. `totals` holds Σq,
    dᵀq and H(q), each padded to the width.
    """

    shares: np.ndarray
    totals: ExactSum

    @classmethod
    def extended(
        cls, total: RowSums | None, n_clusters: int, n_columns: int, totals: np.ndarray
    ) -> RowSums:
        """Return `total` with a chunk's `totals` added, and its own shares ready to be added to."""
        if total is None:
            return cls(np.zeros((n_clusters, n_columns), np.int32), ExactSum(totals))
        return cls(total.shares, ExactSum(totals) + total.totals)

    def __add__(self, other: RowSums) -> RowSums:
        return RowSums(self.shares + other.shares, self.totals + other.totals)

    @property
    def n_clusters(self) -> int:
        return len(self.shares)

    @property
    def sizes(self) -> np.ndarray:
        return self.totals.value[0, : self.n_clusters]

    @property
    def events(self) -> np.ndarray:
        return self.totals.value[1, : self.n_clusters]

    @property
    def entropy(self) -> float:
        return float(self.totals.value[2, 0])

    def column_events(
        self, degrees: np.ndarray, columns: range | None = None
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield blocks of the columns: where they are, their float32 degrees, and their Aᵀq."""
        columns = range(len(degrees)) if columns is None else columns
        size = max(_BLOCK_VALUES // self.n_clusters, 256)
        for start in columns[::size]:
            here = slice(start, min(start + size, columns.stop))
            part = degrees[here].astype(np.float32)
            yield here, part, kernels.share_out(read_only(self.shares), start, part).T

    def column_profiles(self, degrees: np.ndarray) -> np.ndarray:
        """Return each column's events in each row cluster, Aᵀq (n, K)."""
        return np.concatenate([events for _, _, events in self.column_events(degrees)])


def share_scales(column_degrees: np.ndarray) -> np.ndarray:
    """Return the float32 factors that turn a column's events into its integer shares."""
    return (WHOLE / np.where(column_degrees > 0, column_degrees, np.inf)).astype(np.float32)


def add_row_step(
    total: RowSums | None, chunk: Chunk, scorer: Scorer, scales: np.ndarray
) -> RowSums:
    """Take the row step on a chunk and add its sums to `total`, which is used up."""
    table, width = aligned(scorer.table), len(scorer.bias)
    bias, totals, lanes = np.array(scorer.bias), np.zeros((3, width)), lanes_for(width)
    posterior = new_table(chunk.n_rows, width, zeroed=False)
    for rows, cells in scorer.slices(chunk):
        totals[2, 0] += kernels.row_posterior(*cells, table, bias, posterior[rows], totals, lanes)
    return _added(total, chunk, posterior, totals, scales, scorer.n_clusters)


def add_row_labels(
    total: RowSums | None, chunk: Chunk, labels: np.ndarray, n_clusters: int, scales: np.ndarray
) -> RowSums:
    """Add the sums of rows with certain labels to `total`. A row labelled −1 is in all alike."""
    choices = padded(np.vstack([np.eye(n_clusters), np.full(n_clusters, 1 / n_clusters)]))
    totals = np.zeros((3, choices.shape[1]))
    degrees, choice = chunk.row_degrees(), labels % len(choices)
    members = np.bincount(choice, degrees > 0, len(choices))
    totals[0], totals[1] = members @ choices, np.bincount(choice, degrees, len(choices)) @ choices
    totals[2, 0] = members[-1] * np.log(n_clusters)
    return _added(total, chunk, choices[labels], totals, scales, n_clusters)


def _added(
    total: RowSums | None,
    chunk: Chunk,
    posterior: np.ndarray,
    totals: np.ndarray,
    scales: np.ndarray,
    count: int,
) -> RowSums:
    sums = RowSums.extended(total, count, chunk.n_columns, totals)
    add_shares(sums.shares, chunk, posterior, scales)
    return sums


def column_step(
    model: Model, rows: RowSums, degrees: np.ndarray, map_runs: Callable[..., Iterable[Any]] = map
) -> Model:
    """Take the column step with the parameters of `model` and the new rows; then the M step.

    `map_runs` may take runs of columns side by side. They depend on the sizes alone.
    """
    scorer = column_scorer(model, rows.sizes, rows.events)
    count, width = scorer.n_clusters, len(scorer.bias)
    posterior = np.empty((len(degrees), count), np.float32)

    def step(columns: range) -> tuple[np.ndarray, np.ndarray, float]:
        blocks, totals, entropy = np.zeros((rows.n_clusters, width)), np.zeros((2, width)), 0.0
        for here, part, events in rows.column_events(degrees, columns):
            scores = events @ scorer.table
            scores += scorer.bias
            entropy += kernels.softmax(scores, part, totals, lanes_for(width))
            blocks += events.T @ scores
            posterior[here] = scores[:, :count]
        return blocks, totals, entropy

    n_runs = min(max(rows.shares.size // _RUN_VALUES, 1), _MOST_RUNS)
    cuts = [len(degrees) * run // n_runs for run in range(n_runs + 1)]
    parts = (map_runs if n_runs > 1 else map)(step, map(range, cuts, cuts[1:]))
    blocks, totals, entropy = (reduce(add, terms) for terms in zip(*parts, strict=True))
    sizes = totals[0, :count]
    posterior[np.flatnonzero(degrees == 0)] = sizes / sizes.sum()
    return Model(
        blocks[:, :count],
        rows.sizes,
        sizes,
        posterior,
        degrees,
        model.degree_corrected,
        rows.entropy,
        entropy,
    )


def first_model(
    rows: RowSums, column_labels: np.ndarray, n_clusters: int, degrees: np.ndarray, corrected: bool
) -> Model:
    """Take the M step for columns with certain labels. A column labelled −1 is in all alike."""
    choices = np.vstack([np.eye(n_clusters), np.full(n_clusters, 1 / n_clusters)])
    posterior = choices.astype(np.float32)[column_labels]
    members = np.bincount(column_labels % len(choices), degrees > 0, len(choices))
    sizes = members @ choices
    blocks = np.zeros((rows.n_clusters, n_clusters))
    for here, _, events in rows.column_events(degrees):
        blocks += events.T @ posterior[here]
    posterior[degrees == 0] = sizes / sizes.sum()
    entropy = members[-1] * np.log(n_clusters)
    return Model(blocks, rows.sizes, sizes, posterior, degrees, corrected, rows.entropy, entropy)
