"""reach.parquet: for the busier columns, how many rows of each cluster have events with them."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_dclbm.model.partition import ranks_within, sum_by_group
from dask_dclbm.results.format.labels import decode_parquet
from dask_dclbm.results.format.members import busiest

# At most this many pairs of a row cluster and a column are counted.
_MOST_COUNTS = 2**22
# A favourite must reach at least this many times the rows that their activity alone would give.
_LEAST_LIFT = 1.2


def counted_columns(clusters: np.ndarray, degrees: np.ndarray, n_row_clusters: int) -> np.ndarray:
    """Choose the sorted positions of the columns to count, among those of members.parquet.

    If not all have room, half are the busiest of each cluster and the rest the busiest of all.
    """
    kept = busiest(
        np.flatnonzero((clusters >= 0) & (degrees > 0)), degrees, np.arange(len(degrees))
    )
    kept, room = kept[np.argsort(-degrees[kept], kind="stable")], _MOST_COUNTS // n_row_clusters
    is_leading = ranks_within(clusters[kept]) < room // 2 // (clusters.max() + 1)
    return np.sort(np.concatenate([kept[is_leading], kept[~is_leading]])[:room])


@dataclass(frozen=True)
class Reach:
    """Counts by the labels of the rows.

    Attributes
    ----------
    ids : (M,) of the columns that were counted
    counts : (K, M) the rows of each cluster that have events with each of those columns
    cells : (K,) the cells of each cluster, in all columns
    """

    ids: pa.Array
    counts: np.ndarray
    cells: np.ndarray

    def regrouped(self, groups: np.ndarray) -> Reach:
        """Return the counts with row cluster k made part of `groups[k]`."""
        counts, cells = (sum_by_group(own, groups) for own in (self.counts, self.cells))
        return replace(self, counts=counts, cells=cells)

    def encode(self) -> bytes:
        """Return the content of reach.parquet."""
        counts = pa.FixedSizeListArray.from_arrays(self.counts.T.ravel(), len(self.counts))
        table = pa.table({"id": self.ids, "rows": counts})
        table = table.replace_schema_metadata({"cells": json.dumps(self.cells.tolist())})
        buffer = pa.BufferOutputStream()
        pq.write_table(table, buffer, use_dictionary=["rows.list.element"])
        return bytes(buffer.getvalue())

    @classmethod
    def decode(cls, content: bytes) -> Reach:
        """Read the content of reach.parquet."""
        table = decode_parquet(content)
        cells = np.array(json.loads(table.schema.metadata[b"cells"]))
        counts = table["rows"].combine_chunks().flatten().to_numpy().reshape(-1, len(cells))
        return cls(table["id"].combine_chunks(), counts.T, cells)


class Favourites:
    """Finds the columns that set a group of row clusters apart.

    The outcome depends only on the group's rows, so it is the same in a fit and in its cuts.
    """

    def __init__(self, reach: Reach) -> None:
        self.reach = reach
        self._usual = reach.counts.sum(0) / max(reach.cells.sum(), 1)

    def of(self, clusters: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the places in `reach.ids` of the best, and how many rows each reaches."""
        seen, expected = self._seen_and_expected(clusters)
        places = np.flatnonzero(seen >= np.maximum(_LEAST_LIFT * expected, 1))
        # The surplus of rows, unlike the lift, prefers columns that much of the group has.
        places = places[np.argsort(expected[places] - seen[places], kind="stable")[:count]]
        return places, seen[places]

    def lifts(self, clusters: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the rows that some columns reach, over those that activity alone would give."""
        seen, expected = self._seen_and_expected(clusters)
        return seen[places] / np.maximum(expected[places], 1e-300)

    def _seen_and_expected(self, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reach = self.reach
        return reach.counts[clusters].sum(0), self._usual * reach.cells[clusters].sum()
