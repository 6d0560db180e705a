"""Assign the rows of other data with a result's model."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.inference.row_pass import RowPass
from dask_dclbm.matching import positions_among
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format import file_names, labels, memberships
from dask_dclbm.results.format.summary import row_smoothing
from dask_dclbm.results.writing.row_tables import RowTables
from dask_dclbm.runtime import Runtime
from dask_dclbm.tables import write_table

if TYPE_CHECKING:
    from dask_dclbm.model.steps.assignment import Assignment
    from dask_dclbm.model.steps.predictor import Predictor


@dataclass(frozen=True)
class Predicted:
    """The counts of a prediction. A column is unseen if the fit had no events in it."""

    n_rows: int
    n_unassigned: int
    total_weight: float
    unseen_weight: float
    n_unseen_columns: int


def predictor_of(result: StoredResult) -> Predictor:
    """Return the predictor of a result. A cut predicts with the model that was fitted."""
    # Imported only now, so that bad input is refused without the wait for Numba.
    from dask_dclbm.model.steps.predictor import Predictor

    if "cut" not in result.summary:
        return Predictor(result.model)
    finest = result.contents.model(file_names.FINEST).model
    return Predictor(finest, np.array(result.summary["cut"]["row_groups"]))


def write_predictions(
    result: StoredResult,
    matrix: ChunkedMatrix,
    out: files.PathLike,
    runtime: Runtime,
    memberships_out: str | None = None,
) -> Predicted:
    """Write the label table of the rows of `matrix` to one .parquet or .csv file.

    Columns are matched by id, and the result's transform is applied to the cells. The table of
    mixed memberships goes to `memberships_out`, in place of the labels if that is `out` too.
    """
    target, predictor, tree = files.absolute(out), predictor_of(result), result.tree("rows")
    parent, _, name = target.rpartition("/")
    positions = _positions(result, matrix.column_ids())
    scratch = files.join(parent, f".{name}.{uuid.uuid4().hex[:12]}.parts")
    outputs, mix = (
        {target: (file_names.ROWS, labels.label_schema(False, tree.names is not None))},
        None,
    )
    if memberships_out:
        outputs[memberships_out] = file_names.MEMBERSHIPS["rows"], memberships.SCHEMA
        mix = predictor.mixer(row_smoothing(result.summary))
    tables = RowTables(scratch, tree, mix)
    task = _PredictChunk(predictor.assigner(), tables, positions < 0)
    try:
        files.write_atomically(files.join(scratch, "started"), b"")
        runtime.require_visible(files.join(scratch, "started"))
        counts = RowPass.of(matrix, predictor.model, result.weighting, positions).run(task, runtime)
        for url, (table, schema) in outputs.items():
            parts = map(file_names.part_name, range(len(counts)))
            urls = [files.join(scratch, table, part) for part in parts]
            write_table(url, schema, labels.read_parts(urls))
    finally:
        files.discard(scratch)
    n_unassigned, total, unseen = map(sum, zip(*counts, strict=True))
    return Predicted(matrix.n_rows, n_unassigned, total, unseen, int(task.is_unseen.sum()))


def _positions(result: StoredResult, ids: pa.Array) -> np.ndarray:
    found = positions_among(ids, result.column_ids)
    return np.where(result.model.column_degrees[found] > 0, found, -1).astype(np.int32)


@dataclass(frozen=True)
class _PredictChunk:
    """`is_unseen` (columns of the data,) marks the columns that the model does not know."""

    assign: Callable[[Chunk], Assignment]
    tables: RowTables
    is_unseen: np.ndarray

    def __call__(self, loaded: LoadedChunk, aligned: Chunk) -> tuple[int, float, float]:
        """Write a chunk's parts. Returns its unassigned rows, its weight and its unseen weight."""
        given = loaded.chunk.untempered
        rows = replace(self.assign(aligned), degrees=given.row_degrees())
        self.tables.write(replace(loaded, chunk=aligned), rows)
        unseen = given.weights[self.is_unseen[given.indices]].sum(dtype=np.float64)
        return int((rows.labels < 0).sum()), float(rows.degrees.sum()), float(unseen)
