"""Tables of mixed memberships: a line for each member and each cluster that it has a share in."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from dask_dclbm.results.format.labels import positions_in

SCHEMA = pa.schema({"id": pa.string(), "cluster": pa.int32(), "share": pa.float64()})


def membership_table(
    ids: pa.Array, shares: sp.csr_matrix, assigned: np.ndarray, numbers: Sequence[int]
) -> pa.Table:
    """Return the lines of the `assigned` members (count,), each one's largest share first."""
    cells = shares.tocoo()
    lines = np.flatnonzero(assigned[cells.row])
    lines = lines[np.argsort(cells.row[lines] - cells.data[lines] / 2, kind="stable")]
    clusters = np.array(numbers, np.int32)[cells.col[lines]]
    columns = [ids.take(cells.row[lines]).cast(pa.string()), clusters, cells.data[lines]]
    return pa.table(columns, schema=SCHEMA)


def summed_by_cut(table: pa.Table, numbers: np.ndarray) -> pa.Table:
    """Return the table of a cut, given the tree's `renumbering` for it."""
    ids = table["id"].combine_chunks().dictionary_encode()
    places = ids.indices.to_numpy(), numbers[table["cluster"].to_numpy()]
    shape = len(ids.dictionary), numbers.max() + 1
    shares = sp.csr_matrix((table["share"].to_numpy(), places), shape)
    return membership_table(ids.dictionary, shares, np.ones(shape[0], bool), range(shape[1]))


def shares_of(ids: pa.Array, parts: Iterable[pa.Table], numbers: Sequence[int]) -> sp.csr_matrix:
    """Look up the shares (ids, clusters) of distinct ids, with one part in memory at a time."""
    shares = sp.csr_matrix((len(ids), len(numbers)))
    for part in parts:
        places = pc.index_in(part["id"], ids)
        hits = part.filter(places.is_valid())
        cells = places.drop_null().to_numpy(), positions_in(numbers, hits["cluster"].to_numpy())
        shares += sp.csr_matrix((hits["share"].to_numpy(), cells), shares.shape)
    return shares
