"""The E steps. The row step is additive over chunks; the column step needs only its sums."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model import kernels
from dask_dclbm.model.layout import (
    aligned,
    lanes_for,
    new_table,
    padded,
    padded_width,
    read_only,
    slices,
)
from dask_dclbm.model.parameters import SMALLEST_LIFT, Model
from dask_dclbm.model.sums import ExactSum

# The score of padding, and of a cluster with no members.
NEVER = -1e37
# What a column's shares add up to. Half the range of int32 is left for rounding.
WHOLE = 2.0**30
# Values in a block of the column step, which stays in the CPU's cache.
_BLOCK_VALUES = 32_768
# Bytes of a table beyond which reading it costs more than looking up a stand-in.
_CACHED_TABLE = 2**23


@dataclass(frozen=True)
class Scorer:
    """An E step: posterior = softmax(events @ table + bias), padded to whole vectors.

    `stand_ins` (n,) names for each row of the table an equal one, which is likelier to be cached.
    """

    table: np.ndarray
    bias: np.ndarray
    n_clusters: int
    stand_ins: np.ndarray | None = None


@dataclass(frozen=True)
class RowSums:
    """What a pass learns of the row posterior q.

    `shares` (n, width) is Aᵀq, as int32 parts of each column's degree. Integers add up alike in
    any order, so the answer does not depend on which worker had which chunk. `totals` holds Σq,
    dᵀq and H(q), each padded to the width.
    """

    shares: np.ndarray
    totals: ExactSum
    n_clusters: int

    def __add__(self, other: RowSums) -> RowSums:
        return RowSums(self.shares + other.shares, self.totals + other.totals, self.n_clusters)

    @property
    def sizes(self) -> np.ndarray:
        return self.totals.value[0, : self.n_clusters]

    @property
    def events(self) -> np.ndarray:
        return self.totals.value[1, : self.n_clusters]

    @property
    def entropy(self) -> float:
        return float(self.totals.value[2, 0])

    def column_events(self, degrees: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield blocks of columns: where they are, their float32 degrees, and their Aᵀq."""
        width = self.shares.shape[1]
        size, lanes = max(_BLOCK_VALUES // width, 256), lanes_for(width)
        for start in range(0, len(degrees), size):
            here = slice(start, start + size)
            part = degrees[here].astype(np.float32)
            events = np.empty((len(part), width), np.float32)
            kernels.share_out(self.shares[here], part, events, lanes)
            yield here, part, events[:, : self.n_clusters]


def share_scales(column_degrees: np.ndarray) -> np.ndarray:
    """Return the float32 factors that turn a column's events into its integer shares."""
    return (WHOLE / np.where(column_degrees > 0, column_degrees, np.inf)).astype(np.float32)


def row_scorer(model: Model) -> Scorer:
    """Return the row step. Events in columns that the model has not seen count for nothing."""
    n_others = model.column_sizes.sum()
    by_cluster = _scorer(model, model.lift.T, model.column_exposure, n_others, model.pi)
    table = new_table(len(model.column_degrees), len(by_cluster.bias), zeroed=False)
    np.matmul(model.column_posterior, by_cluster.table, out=table)
    table[np.flatnonzero(model.column_degrees == 0)] = 0
    stand_ins = _stand_ins(model) if table.nbytes > _CACHED_TABLE else None
    return Scorer(table, by_cluster.bias, by_cluster.n_clusters, stand_ins)


def _stand_ins(model: Model) -> np.ndarray | None:
    """Let one column stand for all that are certain of its cluster, if they have most events."""
    posterior, degrees = model.column_posterior, model.column_degrees
    n_possible = (posterior > 0).astype(np.float32) @ np.ones(posterior.shape[1], np.float32)
    certain = np.flatnonzero((n_possible == 1) & (degrees > 0))
    if degrees[certain].sum() < degrees.sum() / 2:
        return None
    labels, chosen = posterior.argmax(1)[certain], np.empty(posterior.shape[1], np.int32)
    chosen[labels] = certain
    stand_ins = np.arange(len(degrees), dtype=np.int32)
    stand_ins[certain] = chosen[labels]
    return stand_ins


def column_scorer(model: Model, row_sizes: np.ndarray, row_events: np.ndarray) -> Scorer:
    """Return the column step, for rows whose clusters have these sizes and events."""
    exposure = row_events if model.degree_corrected else row_sizes
    return _scorer(model, model.lift, exposure / exposure.sum(), row_sizes.sum(), model.rho)


def _scorer(
    model: Model, lift: np.ndarray, exposure: np.ndarray, n_others: float, prior: np.ndarray
) -> Scorer:
    table = np.log(np.maximum(lift, SMALLEST_LIFT))
    bias = np.log(prior, out=np.full(len(prior), NEVER), where=prior > 0)
    rates = exposure @ lift
    # The expected count is the degree times a rate, so the table can carry it; with no degree
    # correction it is the same for all. Only differences matter, and small ones keep their digits.
    rates -= rates.min()
    if model.degree_corrected:
        table -= rates
    else:
        bias -= rates * n_others * model.density
    return Scorer(padded(table), padded(bias, NEVER), len(prior))


def add_row_step(
    total: RowSums | None, chunk: Chunk, scorer: Scorer, scales: np.ndarray
) -> RowSums:
    """Take the row step on a chunk and add its sums to `total`, which is used up."""
    table, width = aligned(scorer.table), len(scorer.bias)
    sums, totals, lanes = new_table(chunk.n_columns, width), np.zeros((3, width)), lanes_for(width)
    bias = np.array(scorer.bias)
    for _, cells in slices(chunk):
        entries = cells[1]
        if scorer.stand_ins is not None:
            entries = read_only(scorer.stand_ins.take(entries, mode="clip"))
        totals[2, 0] += kernels.row_step(*cells, entries, table, bias, sums, totals, lanes)
    return _added(total, sums, totals, scales, scorer.n_clusters)


def add_row_labels(
    total: RowSums | None, chunk: Chunk, labels: np.ndarray, n_clusters: int, scales: np.ndarray
) -> RowSums:
    """Add the sums of rows with certain labels to `total`. A row labelled −1 is in all alike."""
    width = padded_width(n_clusters)
    choices = padded(np.vstack([np.eye(n_clusters), np.full(n_clusters, 1 / n_clusters)]))
    sums, totals = new_table(chunk.n_columns, width), np.zeros((3, width))
    for rows, cells in slices(chunk):
        kernels.scatter(*cells, choices[labels[rows]], sums, lanes_for(width))
    degrees, choice = chunk.row_degrees(), labels % len(choices)
    members = np.bincount(choice, degrees > 0, len(choices))
    totals[0], totals[1] = members @ choices, np.bincount(choice, degrees, len(choices)) @ choices
    totals[2, 0] = members[-1] * np.log(n_clusters)
    return _added(total, sums, totals, scales, n_clusters)


def _added(
    total: RowSums | None, sums: np.ndarray, totals: np.ndarray, scales: np.ndarray, count: int
) -> RowSums:
    shares = sums.view(np.int32) if total is None else total.shares
    kernels.move_to_shares(sums, read_only(scales), shares, lanes_for(sums.shape[1]))
    return RowSums(shares, ExactSum(totals) + total.totals if total else ExactSum(totals), count)


def column_step(model: Model, rows: RowSums, degrees: np.ndarray) -> Model:
    """Take the column step with the parameters of `model` and the new rows; then the M step."""
    scorer = column_scorer(model, rows.sizes, rows.events)
    count, width = scorer.n_clusters, len(scorer.bias)
    posterior = np.empty((len(degrees), count), np.float32)
    blocks, totals, entropy = np.zeros((rows.n_clusters, width)), np.zeros((2, width)), 0.0
    for here, part, events in rows.column_events(degrees):
        scores = events @ scorer.table
        scores += scorer.bias
        entropy += kernels.softmax(scores, part, totals, lanes_for(width))
        blocks += events.T @ scores
        posterior[here] = scores[:, :count]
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
