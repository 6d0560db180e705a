"""members.parquet: the few members that a result keeps for the report to show and search."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A result keeps this many of the most characteristic members of each cluster, and this many of
# each side's busiest members.
KEPT_MEMBERS = 100
KEPT_BUSIEST = 50_000


def strongest_members(
    labels: pa.Table, clusters: np.ndarray, evidence: np.ndarray, first: int = 0
) -> pa.Table:
    """Return the lines of a label table that are kept, with their evidence and position.

    Those with the most evidence in their cluster come first, best first, and then the rest of the
    busiest. `clusters` (lines,) are positions in `mu`, or -1, and `evidence` is (lines,). `first`
    is the position in the matrix of the table's first line.
    """
    positions = np.arange(first, first + len(clusters), dtype=np.int64)
    lines = _kept(clusters, evidence, labels["degree"].to_numpy(), positions)
    table = labels.take(lines).append_column("evidence", pa.array(evidence[lines]))
    return table.append_column("position", pa.array(positions[lines]))


def merge_members(left: pa.Table, right: pa.Table) -> pa.Table:
    """Keep the best of two tables of members. The outcome does not depend on their order."""
    table = pa.concat_tables([left, right])
    numbers, *rest = (
        table[key].to_numpy() for key in ("cluster", "evidence", "degree", "position")
    )
    ranks = np.cumsum(np.bincount(numbers) > 0) - 1
    return table.take(_kept(ranks[numbers], *rest))


def relabelled(members: pa.Table, parts: Iterable[pa.Table]) -> pa.Table:
    """Return the kept members of a cut, given the `parts` of its label table, best first."""
    labels = pa.concat_tables(part.filter(pc.is_in(part["id"], members["id"])) for part in parts)
    labels = labels.take(pc.index_in(members["id"], labels["id"]))
    for name in set(labels.column_names) - {"name"}:  # A member's name is not its cluster's.
        members = members.set_column(members.column_names.index(name), name, labels[name])
    return members.sort_by([("evidence", "descending"), ("degree", "descending")])


def _kept(
    clusters: np.ndarray, evidence: np.ndarray, degrees: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    order = np.argsort(clusters.astype(np.int16), kind="stable")
    bounds = np.searchsorted(clusters[order], np.arange(clusters.max(initial=-1) + 2))
    chosen = [np.empty(0, np.intp)]
    for start, stop in pairwise(bounds):
        lines = _largest(order[start:stop], evidence, KEPT_MEMBERS)
        ranking = np.lexsort((positions[lines], -degrees[lines], -evidence[lines]))
        chosen.append(lines[ranking[:KEPT_MEMBERS]])
    best = np.concatenate(chosen)
    busy = busiest(np.flatnonzero(clusters >= 0), degrees, positions)
    return np.concatenate([best, busy[~np.isin(busy, best, kind="table")]])


def busiest(lines: np.ndarray, degrees: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the busiest of `lines` in the matrix's order. Ties go to the earliest."""
    lines = _largest(lines, degrees, KEPT_BUSIEST)
    lines = lines[np.argsort(positions[lines], kind="stable")]
    if (surplus := len(lines) - KEPT_BUSIEST) > 0:
        least = np.flatnonzero(degrees[lines] == degrees[lines].min())
        lines = np.delete(lines, least[-surplus:])
    return lines


def _largest(lines: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` of `lines` with the largest values, and any that tie with the last."""
    if len(lines) <= count:
        return lines
    candidates = values[lines]
    return lines[candidates >= np.partition(candidates, -count)[-count]]
