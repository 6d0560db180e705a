"""A log of senders and receivers as a directed network: one set of ids on both sides."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dask_dclbm.chunks import (
    Chunk,
    ChunkedMatrix,
    ChunkSource,
    DerivedChunk,
    HeldChunk,
    LoadedChunk,
    ids_between,
    token_of,
)
from dask_dclbm.errors import InputError, printable
from dask_dclbm.matching import positions_among
from dask_dclbm.runtime import Runtime

_SILENT_ROWS_A_CHUNK = 250_000


@dataclass(frozen=True)
class Network:
    """A square matrix with a row and a column for every node.

    Node j is column j. The rows keep their chunks, so they are in another order: row i is the
    node `row_nodes[i]`.
    """

    matrix: ChunkedMatrix
    row_nodes: np.ndarray


def as_network(matrix: ChunkedMatrix, runtime: Runtime) -> Network:
    """Add an empty column for each id that only sends, and a row for each that only receives.

    The cells stay where they are. The ids come to the driver, as those of columns always do.
    """
    senders = pa.concat_arrays(runtime.map_chunks("match-ids", _row_ids, matrix))
    receivers = matrix.column_ids().cast(pa.large_string())
    row_nodes = positions_among(senders, receivers)
    only_sends = row_nodes < 0
    if len(senders) and len(receivers) and only_sends.all():
        raise InputError(
            f"No id is both a row (such as '{printable(senders[0], 40)}') and a column (such as "
            f"'{printable(receivers[0], 40)}'), so this is not a directed network. Check --row "
            "and --column, or leave out --directed and --tie-labels."
        )
    nodes = pa.concat_arrays([receivers, senders.filter(only_sends)])
    row_nodes[only_sends] = np.arange(len(receivers), len(nodes))
    silent = np.flatnonzero(np.bincount(row_nodes, minlength=len(nodes)) == 0)
    token = token_of(matrix.token, "network")
    widen = partial(replace, n_columns=len(nodes))
    sources: list[ChunkSource] = [DerivedChunk(source, widen, token) for source in matrix.sources]
    for start in range(0, len(silent), _SILENT_ROWS_A_CHUNK):
        ids = nodes.take(silent[start : start + _SILENT_ROWS_A_CHUNK])
        sources.append(_empty_rows(ids, len(nodes), f"{token}-{start}"))
    square = ChunkedMatrix(tuple(sources), len(nodes), token, ids_between(nodes, 0, len(nodes)))
    return Network(square, np.concatenate([row_nodes, silent]).astype(np.int32))


def _row_ids(loaded: LoadedChunk, _: None) -> pa.Array:
    return loaded.source.row_ids().cast(pa.large_string())


def _empty_rows(ids: pa.Array, n_columns: int, token: str) -> HeldChunk:
    return HeldChunk(Chunk.empty(len(ids), n_columns), token, ids_between(ids, 0, len(ids)))
