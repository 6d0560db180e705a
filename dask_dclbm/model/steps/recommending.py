"""Recommend to each row the likeliest columns that it has no events with.

A column's *rate* in a row cluster is the share of the cluster's events that it is expected to get.
A row's score for a column is the mean of those rates, weighted by the row's mixed memberships.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels.ranking import RECORD, rank_columns
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import ranks_within

# A rate is the block model's, blended with this much of the column's own share of the cluster's
# cells, where that was counted. The blend knows which columns of a block a cluster prefers.
_WEIGHT_OF_COUNTS = 0.4
# A cluster lists this many columns beyond those asked for, to make up for the ones that a row has.
_SPARE_COLUMNS = 1024


@dataclass(frozen=True)
class Recommender:
    """Ranks columns by these rates, which need no table of clusters × columns:

        rate[k, j] = by_block[k, label] × popularity + by_count[slot, k]

    The label, the popularity and the slot are those of `records[j]`. The `listed` arrays (K, depth)
    have each cluster's best columns, by falling rate.
    """

    count: int
    by_block: np.ndarray
    by_count: np.ndarray
    records: np.ndarray
    listed_columns: np.ndarray
    listed_rates: np.ndarray

    @classmethod
    def of(cls, model: Model, count: int, counted: np.ndarray, shares: np.ndarray) -> Recommender:
        """Prepare to recommend `count` columns.

        `shares` (K, M) are each cluster's shares of cells in the M columns that were `counted`.
        """
        labels = model.column_labels.clip(0)
        degrees = model.column_degrees * (model.column_labels >= 0)
        popularity = degrees / np.bincount(labels, degrees).clip(1e-300)[labels]
        popularity[counted] *= 1 - _WEIGHT_OF_COUNTS
        popularity = popularity.astype(np.float32)
        blocks = model.without_empty_blocks().blocks
        by_block = (blocks / blocks.sum(1, keepdims=True).clip(1e-300)).astype(
            np.float32, order="C"
        )
        by_count = np.zeros((len(counted) + 1, model.shape[0]), np.float32)
        by_count[:-1] = _WEIGHT_OF_COUNTS * shares.T
        slots = np.full(len(labels), len(counted), np.int32)
        slots[counted] = np.arange(len(counted))

        count = min(count, len(labels))
        depth = min(count + _SPARE_COLUMNS, len(labels))
        eligible = np.union1d(counted, _most_popular(labels, popularity, depth))
        own_labels, own_popularity, own_slots = (a[eligible] for a in (labels, popularity, slots))
        listed_columns = np.empty((model.shape[0], depth), np.int32)
        listed_rates = np.empty(listed_columns.shape, np.float32)
        for cluster, (of_blocks, of_counts) in enumerate(zip(by_block, by_count.T, strict=True)):
            rates = of_blocks[own_labels] * own_popularity + of_counts.copy()[own_slots]
            best = np.sort(np.argpartition(-rates, depth - 1)[:depth])
            best = best[np.argsort(-rates[best], kind="stable")]
            listed_columns[cluster], listed_rates[cluster] = eligible[best], rates[best]
        fields = labels, slots, popularity, by_count.max(1)[slots]
        records = np.asarray(np.rec.fromarrays(fields, RECORD)).view(RECORD)
        return cls(count, by_block, by_count, records, listed_columns, listed_rates)

    def __call__(self, memberships: sp.csr_matrix, seen: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's columns and their scores (rows, count), the best first.

        A score of 0 means that the row has no more columns left to recommend.
        """
        n_rows, n_clusters = memberships.shape
        columns = np.zeros((n_rows, self.count), np.int32)
        scores = np.zeros(columns.shape, np.float32)
        shares = Chunk.of(memberships.astype(np.float32))
        inputs = (
            (seen.indptr, seen.indices),
            (shares.indptr, shares.indices, shares.weights),
            (self.by_block, self.by_count, self.records),
            (self.listed_columns, self.listed_rates),
        )
        workspace = (
            np.zeros(len(self.records), np.int32),
            np.empty(n_clusters, np.int32),
            np.empty(n_clusters, np.float32),
            np.empty(self.by_block.shape[1], np.float32),
        )
        rank_columns(*(tuple(map(read_only, some)) for some in inputs), workspace, columns, scores)
        return columns, scores


def _most_popular(labels: np.ndarray, popularity: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` most popular columns of each cluster of columns."""
    order = np.argsort(-popularity, kind="stable")
    return order[ranks_within(labels[order]) < count]
