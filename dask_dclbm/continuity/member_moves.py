"""Which members move, and the tables that say so.

`before` and `after` are members' positions in the previous and the present `mu`,
with −1 for no cluster.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    from dask_dclbm.continuity.numbers import Succession


@dataclass(frozen=True)
class Lineage:
    """The numbers of one side's previous and present clusters, each followed by a −1."""

    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, succession: Succession) -> Lineage:
        ends = succession.before, succession.after
        return cls(*(np.array([*numbers, -1], np.int32) for numbers in ends))

    def successors(self, before: np.ndarray) -> np.ndarray:
        """Return the present position of each previous cluster, or −1 where it has ended."""
        positions = {number: position for position, number in enumerate(self.after[:-1].tolist())}
        return np.array([positions.get(n, -1) for n in self.before.tolist()], np.int32)[before]

    def changes(
        self, ids: pa.Array, before: np.ndarray, after: np.ndarray, evidence: np.ndarray | None
    ) -> pa.Table:
        """Return the members that are new, gone or moved. Unknown `evidence` is NaN."""
        was, now = self.before[before], self.after[after]
        changed = np.flatnonzero(was != now)
        was, now = was[changed], now[changed]
        nats = np.full(len(was), np.nan) if evidence is None else evidence[changed]
        kinds = np.select([was < 0, now < 0], [0, 1], 2)
        return pa.table(
            {
                "id": ids.take(changed).cast(pa.string()),
                "change": pa.array(["new", "gone", "moved"]).take(kinds),
                "previous_cluster": was,
                "cluster": now,
                "evidence": pa.array(nats.astype(np.float32), mask=np.isnan(nats)),
            }
        )

    def departures(self, ids: pa.Array, before: np.ndarray) -> pa.Table:
        """Return the `changes` of members that the present matrix lacks."""
        return self.changes(ids, before, np.full(len(before), -1), None)


def count_flows(before: np.ndarray, after: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Count the members by previous and present cluster. The last row and column are for −1."""
    cells = np.ravel_multi_index((before, after), shape, mode="wrap")
    flows = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
    flows[-1, -1] = 0
    return flows


def apply_stickiness(
    labels: np.ndarray, successors: np.ndarray, evidence: np.ndarray, stickiness: float
) -> np.ndarray:
    """Keep each member in its previous cluster unless the evidence against that is enough."""
    return np.where(evidence < stickiness, successors, labels)
