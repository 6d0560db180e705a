"""Assign columns that a fit has not seen, from the clusters of the rows in their events."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkedMatrix, ids_between
from dask_dclbm.errors import InputError
from dask_dclbm.inference.pairs import find
from dask_dclbm.inputs.member_tables.attaching import attach_in_memory
from dask_dclbm.model.partition import COLUMNS
from dask_dclbm.model.steps.assignment import assign_columns
from dask_dclbm.model.steps.mixing import Mixer
from dask_dclbm.options.groups import MemberOptions
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Progress
from dask_dclbm.readers.events import Events
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.readers.plan import plan_reading
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.labels import label_table, with_names
from dask_dclbm.results.format.summary import row_smoothing
from dask_dclbm.results.writing.row_tables import mixed_memberships

if TYPE_CHECKING:
    import pandas as pd


def assign_new_columns(
    result: StoredResult,
    log: pd.DataFrame | files.PathLike | None,
    options: Mapping[str, Any],
    progress: Progress,
) -> pd.DataFrame:
    """Return the label table of the log's columns and of any in a table of attributes.

    It has each column's count of unseen rows. With the option `memberships`, it has their shares.
    """
    tables, guide = MemberOptions.of(options), Conventions.of_result(result.summary)
    cells, row_ids, column_ids = sp.coo_array((0, 0)), *[pa.array([], pa.large_string())] * 2
    if log is not None:
        cells, row_ids, column_ids = _read_cells(log, ReadOptions.of(options), guide, progress)
    elif not tables.given():
        raise InputError("Give the events of the new columns, or `column_attributes`, or both.")
    columns = ChunkedMatrix((), len(column_ids), "", ids_between(column_ids, 0, len(column_ids)))
    columns, _ = attach_in_memory(columns, tables, progress, True, result.model.vocabularies)
    column_ids, features = columns.column_ids(), columns.features.columns
    clusters = find(result, "rows", row_ids).clusters[cells.row]
    n_clusters = result.model.shape[0]
    # Rows with no cluster are counted in an extra one, which is then dropped.
    places = (cells.col, clusters % (n_clusters + 1))
    weights = result.weighting.of(cells.data).astype(float)
    events = sp.coo_array((weights, places), shape=(len(column_ids), n_clusters + 1)).toarray()
    found = assign_columns(events[:, :-1], result.model, features)
    if options.get("memberships"):
        smoothing = result.summary.get("smoothing", {}).get("columns") or row_smoothing(
            result.summary
        )
        counts = replace(Chunk.of(sp.csr_matrix(events[:, :-1])), features=features)
        mixer = Mixer.of(result.model, COLUMNS, smoothing)
        return mixed_memberships(
            mixer, column_ids, counts, found.labels, result.numbering.columns
        ).to_pandas()
    shown = result.weighting.shown(cells.data) * (clusters >= 0)
    degrees = np.bincount(cells.col, shown, len(column_ids))
    table = label_table(
        column_ids, found.labels, found.probability, degrees, result.numbering.columns
    )
    unseen = np.bincount(cells.col[clusters < 0], minlength=len(column_ids))
    return (
        with_names(table, result.tree("columns"))
        .append_column("unseen_rows", pa.array(unseen))
        .to_pandas()
    )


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
