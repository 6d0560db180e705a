"""Assign columns that a fit has not seen, from the clusters of the rows in their events."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dask_dclbm import files
from dask_dclbm.inference.pairs import find
from dask_dclbm.model.steps.assignment import assign_columns
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Progress
from dask_dclbm.readers.events import Events
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.readers.plan import plan_reading
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.labels import label_table

if TYPE_CHECKING:
    import pandas as pd


def assign_new_columns(
    result: StoredResult,
    log: pd.DataFrame | files.PathLike,
    options: Mapping[str, Any],
    progress: Progress,
) -> pd.DataFrame:
    """Return the label table of the log's columns, with each one's count of unseen rows."""
    guide = Conventions.of_result(result.summary)
    cells, row_ids, column_ids = _read_cells(log, ReadOptions(**options), guide, progress)
    clusters = find(result, "rows", row_ids).clusters[cells.row]
    n_clusters = result.model.shape[0]
    # Rows with no cluster are counted in an extra one, which is then dropped.
    places = (cells.col, clusters % (n_clusters + 1))
    weights = result.weighting.of(cells.data).astype(float)
    events = sp.coo_array((weights, places), shape=(len(column_ids), n_clusters + 1)).toarray()
    found = assign_columns(events[:, :-1], result.model)
    shown = result.weighting.shown(cells.data) * (clusters >= 0)
    degrees = np.bincount(cells.col, shown, len(column_ids))
    table = label_table(
        column_ids, found.labels, found.probability, degrees, result.numbering.columns
    )
    unseen = np.bincount(cells.col[clusters < 0], minlength=len(column_ids))
    return table.append_column("unseen_rows", pa.array(unseen)).to_pandas()


def _read_cells(
    log: pd.DataFrame | files.PathLike, options: ReadOptions, guide: Conventions, progress: Progress
) -> tuple[sp.coo_array, pa.Array, pa.Array]:
    plan = plan_reading(
        [os.fspath(log) if isinstance(log, os.PathLike) else log], options, conventions=guide
    )
    batches: list[Events] = []
    plan.finish([piece.read(batches.append) for piece in plan.pieces]).tell(progress)
    rows, columns = (
        pa.concat_arrays([ids.cast(pa.large_string()) for ids in side]).dictionary_encode()
        for side in ([batch.rows for batch in batches], [batch.columns for batch in batches])
    )
    weights = np.concatenate(
        [np.ones(len(batch.rows)) if batch.weights is None else batch.weights for batch in batches]
    )
    cells = sp.coo_array((weights, (rows.indices.to_numpy(), columns.indices.to_numpy())))
    cells.sum_duplicates()
    cells.eliminate_zeros()
    return cells, rows.dictionary, columns.dictionary
