"""Export a store's cells as a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import Chunk
from dask_dclbm.progress import Step
from dask_dclbm.store.format.periods import ALL_EVENTS, TimeView
from dask_dclbm.store.reading.opening import Store
from dask_dclbm.tables import write_table

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime

SCHEMA = pa.schema({"row": pa.string(), "column": pa.string(), "weight": pa.float64()})
_CELLS_PER_BATCH = 250_000


def export_cells(
    store: Store, out: files.PathLike, runtime: Runtime, view: TimeView = ALL_EVENTS
) -> int:
    """Write `row,column,weight` to a .csv or .parquet file, and return the number of cells.

    One file has one writer, so this process streams the chunks, one at a time.
    """
    matrix = store.matrix(view)
    counts = []

    def tables() -> Iterator[pa.Table]:
        column_ids = matrix.column_ids()
        for done, source in enumerate(matrix.sources, 1):
            chunk = source.load()
            counts.append(chunk.nnz)
            yield from _tables(chunk, source.row_ids(), column_ids)
            runtime.progress(Step("export", done, len(matrix.sources)))

    with store.reading():
        write_table(out, SCHEMA, tables())
    return sum(counts)


def _tables(chunk: Chunk, row_ids: pa.Array, column_ids: pa.Array) -> Iterator[pa.Table]:
    rows = np.repeat(np.arange(chunk.n_rows, dtype=np.int32), np.diff(chunk.indptr))
    for start in range(0, chunk.nnz, _CELLS_PER_BATCH):
        cells = slice(start, start + _CELLS_PER_BATCH)
        ids = row_ids.take(rows[cells]), column_ids.take(chunk.indices[cells])
        yield pa.table([*ids, chunk.weights[cells].astype(np.float64)], names=SCHEMA.names)
