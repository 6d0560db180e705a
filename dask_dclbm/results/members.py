"""The most characteristic members of each cluster, kept as a small table."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

KEPT_MEMBERS = 100


def strongest_members(
    labels: pa.Table, clusters: np.ndarray, evidence: np.ndarray, first: int = 0
) -> pa.Table:
    """Return the lines of a label table with the most evidence in their cluster, best first.

    `clusters` (lines,) are positions in `mu`, or -1, and `evidence` is (lines,). `first` is the
    position in the matrix of the table's first line.
    """
    order = np.argsort(clusters.astype(np.int16), kind="stable")
    bounds = np.searchsorted(clusters[order], np.arange(clusters.max(initial=-1) + 2))
    degrees = labels["degree"].to_numpy()
    chosen = [np.empty(0, np.intp)]
    for start, stop in pairwise(bounds):
        lines = order[start:stop]
        if len(lines) > KEPT_MEMBERS:
            lines = lines[
                evidence[lines] >= np.partition(evidence[lines], -KEPT_MEMBERS)[-KEPT_MEMBERS]
            ]
        chosen.append(lines[np.lexsort((-degrees[lines], -evidence[lines]))[:KEPT_MEMBERS]])
    lines = np.concatenate(chosen)
    table = labels.take(lines).append_column("evidence", pa.array(evidence[lines]))
    return table.append_column("position", pa.array(lines + first, pa.int64()))


def merge_members(left: pa.Table, right: pa.Table) -> pa.Table:
    """Keep the best of two tables of members. The outcome does not depend on their order."""
    down, up = "descending", "ascending"
    keys = [("cluster", up), ("evidence", down), ("degree", down), ("position", up)]
    table = pa.concat_tables([left, right]).sort_by(keys)
    clusters = table["cluster"].to_numpy()
    rank = np.arange(len(clusters)) - np.searchsorted(clusters, clusters)
    return table.filter(rank < KEPT_MEMBERS)
