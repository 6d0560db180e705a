"""Gather a result's profile and members from the data, in the pass that labels the rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.model.parameters import Model
from dask_dclbm.results.format.members import merge_members, strongest_members
from dask_dclbm.results.format.profile import (
    LOWEST_OCTAVE,
    OCTAVES,
    Profile,
    SideProfile,
    count_probabilities,
    histograms,
)
from dask_dclbm.results.format.reach import Reach, counted_columns
from dask_dclbm.results.writing.kernels import count_reach, scan_cells

BINS = 128
# In a cluster of fewer bins, ranking by degree draws stripes that hide the blocks.
_BINS_FOR_RANKING = 10
# An event in a block that the model holds to be empty counts heavily, but not infinitely.
_LEAST_LIFT = 1e-9
_COLUMNS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Gathered:
    """What some row chunks add to the profile. `column_evidence` is (n,).

    `after` has a layer for the raw weights, and another for any tempered ones. `reach` is (K,
    counted columns + 1), and ends with the cells of all other columns.
    """

    rows: SideProfile
    before: np.ndarray
    after: np.ndarray
    members: pa.Table
    column_evidence: np.ndarray
    reach: np.ndarray

    def __add__(self, other: Gathered) -> Gathered:
        evidence = self.column_evidence + other.column_evidence
        return self.joined(other, evidence, self.reach + other.reach)

    def joined(self, other: Gathered, column_evidence: np.ndarray, reach: np.ndarray) -> Gathered:
        """Return the sum with `other`, given the two largest arrays for both together."""
        return Gathered(
            self.rows + other.rows,
            self.before + other.before,
            self.after + other.after,
            merge_members(self.members, other.members),
            column_evidence,
            reach,
        )


@dataclass(frozen=True)
class _Axis:
    """How one side is cut into bins. Members with no cluster go to an extra bin at the end.

    `surplus` (K,) is how much more weight a member of each cluster is expected to have than if
    there were no clusters. With degree correction there is none.
    """

    length: int
    first_bins: np.ndarray
    surplus: np.ndarray

    @classmethod
    def of(cls, length: int, sizes: np.ndarray, weights: np.ndarray, corrected: bool) -> _Axis:
        counts = np.maximum(1, np.round(min(BINS, sizes.sum()) * sizes / sizes.sum()))
        surplus = weights / np.maximum(sizes, 1e-300) - weights.sum() / sizes.sum()
        first_bins = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        return cls(length, first_bins, np.zeros(len(sizes)) if corrected else surplus)

    @property
    def n_before(self) -> int:
        return min(BINS, self.length)

    @property
    def n_after(self) -> int:
        return int(self.first_bins[-1])

    def place(
        self, clusters: np.ndarray, labels: pa.Table, first: int = 0
    ) -> tuple[np.ndarray, SideProfile]:
        """Return consecutive members' bins before and after reordering (members, 2), and counts."""
        assigned = np.flatnonzero(clusters >= 0)
        known, n_clusters = clusters[assigned].astype(np.int64), len(self.surplus)
        degrees = labels["degree"].to_numpy()[assigned]
        before = (assigned + first) * self.n_before // self.length
        after = self._bins_by_degree(known, degrees)
        bins = np.empty((len(clusters), 2), np.uint16)
        bins[:] = self.n_before, self.n_after
        bins[assigned, 0], bins[assigned, 1] = before, after
        octaves = np.frexp(degrees)[1] - 1 - LOWEST_OCTAVE
        return bins, SideProfile(
            histograms(known, octaves, n_clusters, OCTAVES),
            *count_probabilities(clusters, labels["probability"].to_numpy(), n_clusters),
            np.bincount(before, minlength=self.n_before),
            np.bincount(after, minlength=self.n_after),
            self.first_bins,
        )

    def _bins_by_degree(self, clusters: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """Spread each cluster's members evenly over its bins, the busiest first.

        A store's chunk is a random sample of the rows, so ranks within it estimate overall ranks.
        """
        # Sorting packed integers is many times faster than lexsort. A positive float sorts as
        # its bits do, and the leading 16 of them are fine enough here.
        lightness = 0xFFFF - (degrees.astype(np.float32).view(np.int32) >> 15).astype(np.int64)
        keys = np.sort(clusters << 48 | lightness << 32 | np.arange(len(clusters)))
        sizes = np.bincount(clusters, minlength=len(self.surplus))
        cluster = keys >> 48
        rank = np.arange(len(keys)) - (np.cumsum(sizes) - sizes)[cluster]
        n_bins = np.diff(self.first_bins)[cluster]
        by_rank = ((rank + 0.5) * n_bins / sizes[cluster]).astype(np.int64)
        within = np.where(n_bins >= _BINS_FOR_RANKING, by_rank, rank % n_bins)
        bins = np.empty(len(keys), np.int64)
        bins[keys & 0xFFFFFFFF] = self.first_bins[cluster] + within
        return bins


@dataclass(frozen=True)
class Gatherer:
    """Sums up chunks for one model. Small enough to send to every worker.

    A member's evidence is the log-likelihood ratio of its events, in its cluster against no
    clusters. `log_lift` is (row bins + 1, column bins + 1), and `column_bins` (n, 2). `slots` (n,)
    has each column's place among the `counted` ones, or their number.
    """

    row_axis: _Axis
    column_axis: _Axis
    column_bins: np.ndarray
    columns: SideProfile
    log_lift: np.ndarray
    counted: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(
        cls, model: Model, n_rows: int, clusters: np.ndarray, column_labels: pa.Table
    ) -> Gatherer:
        """Prepare for a matrix of `n_rows` rows, given its columns' clusters and label table."""
        row_weights, column_weights = model.blocks.sum(axis=1), model.blocks.sum(axis=0)
        corrected = model.degree_corrected
        row_axis = _Axis.of(n_rows, model.row_sizes, row_weights, corrected)
        column_axis = _Axis.of(len(column_labels), model.column_sizes, column_weights, corrected)
        # Rounded, so that where there is no structure all evidence ties and degree decides.
        log_lift = np.log(np.maximum(model.lift, _LEAST_LIFT)).round(12)
        log_lift = log_lift.repeat(np.diff(row_axis.first_bins), axis=0)
        log_lift = log_lift.repeat(np.diff(column_axis.first_bins), axis=1)
        batches = _batches(column_labels)
        places = [
            column_axis.place(clusters[batch], column_labels[batch], batch.start)
            for batch in batches
        ]
        column_bins = np.concatenate([bins for bins, _ in places])
        columns = reduce(add, (counts for _, counts in places))
        counted = counted_columns(clusters, column_labels["degree"].to_numpy(), model.shape[0])
        slots = np.full(len(clusters), len(counted), np.uint16)
        slots[counted] = np.arange(len(counted))
        log_lift = np.pad(log_lift, (0, 1))
        return cls(row_axis, column_axis, column_bins, columns, log_lift, counted, slots)

    def gather(
        self, total: Gathered | None, loaded: LoadedChunk, clusters: np.ndarray, labels: pa.Table
    ) -> Gathered:
        """Add a chunk to `total`, which is modified. `clusters` are its rows' positions in `mu`."""
        chunk = loaded.chunk
        row_bins, rows = self.row_axis.place(clusters, labels, loaded.first_row)
        before = np.zeros((self.row_axis.n_before + 1, self.column_axis.n_before + 1))
        after = np.zeros((1 if chunk.raw is None else 2, *self.log_lift.shape))
        row_evidence = np.zeros(len(row_bins))
        column_evidence = total.column_evidence if total else np.zeros(len(self.column_bins))
        cells = chunk.indptr, chunk.indices, chunk.weights, chunk.untempered.weights
        scan_cells(
            tuple(map(read_only, cells)),
            row_bins,
            read_only(self.column_bins),
            read_only(self.log_lift),
            before,
            after,
            row_evidence,
            column_evidence,
        )
        row_evidence -= self.row_axis.surplus[clusters]
        members = strongest_members(labels, clusters, row_evidence, loaded.first_row)
        shape = len(self.row_axis.surplus), len(self.counted) + 1
        reach = total.reach if total else np.zeros(shape, np.int64)
        count_reach(*map(read_only, (*cells[:3], clusters, self.slots)), reach)
        binned = before[:-1, :-1], after[:, :-1, :-1]
        gathered = Gathered(rows, *binned, members, column_evidence, reach)
        return total.joined(gathered, column_evidence, reach) if total else gathered

    def reach(self, total: Gathered, column_ids: pa.Array) -> Reach:
        """Return the reach of the counted columns."""
        ids = column_ids.take(self.counted).cast(pa.string())
        return Reach(ids, total.reach[:, :-1], total.reach.sum(1))

    def finish(
        self, total: Gathered, clusters: np.ndarray, labels: pa.Table
    ) -> tuple[Profile, pa.Table]:
        """Return the profile and the columns' members, given the columns' clusters and labels."""

        def members(batch: slice) -> pa.Table:
            evidence = total.column_evidence[batch] - self.column_axis.surplus[clusters[batch]]
            return strongest_members(labels[batch], clusters[batch], evidence, batch.start)

        profile = Profile(total.rows, self.columns, total.before, *total.after)
        return profile, reduce(merge_members, map(members, _batches(labels)))


def _batches(labels: pa.Table) -> list[slice]:
    return [slice(at, at + _COLUMNS_AT_ONCE) for at in range(0, len(labels), _COLUMNS_AT_ONCE)]
