"""Assign the rows of other data with a result's model."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.inference.new_rows import known_positions
from dask_dclbm.inference.row_pass import RowPass
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format import file_names, labels, memberships
from dask_dclbm.results.format.levels import checked_size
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


def predictor_of(result: StoredResult, size: int | None = None) -> Predictor:
    """Return the predictor of a result, or of its cut into `size` clusters of rows.

    A cut predicts with the model that was fitted.
    """
    # Imported only now, so that bad input is refused without the wait for Numba.
    from dask_dclbm.model.steps.predictor import Predictor

    is_cut_now = size not in (None, result.model.shape[0])
    groups = result.tree("rows").groups(size) if size and is_cut_now else None
    if "cut" not in result.summary:
        return Predictor(result.model, groups)
    fitted = np.array(result.summary["cut"]["row_groups"])
    finest = result.contents.model(file_names.FINEST).model
    return Predictor(finest, fitted if groups is None else groups[fitted])


def tree_of(result: StoredResult, size: int | None) -> Tree:
    """Return the rows' tree whose leaves are the cut into `size`, with their numbers and names."""
    tree = result.tree("rows")
    return tree.above(checked_size(tree, "rows", size))


@contextmanager
def parts_beside(target: str, runtime: Runtime) -> Iterator[str]:
    """Yield a hidden folder in which workers can write the parts of the table `target`."""
    parent, _, name = target.rpartition("/")
    scratch = files.join(parent, f".{name}.{uuid.uuid4().hex[:12]}.parts")
    try:
        files.write_atomically(files.join(scratch, "started"), b"")
        runtime.require_visible(files.join(scratch, "started"))
        yield scratch
    finally:
        files.discard(scratch)


def write_predictions(
    result: StoredResult,
    matrix: ChunkedMatrix,
    out: files.PathLike,
    runtime: Runtime,
    memberships_out: str | None = None,
    size: int | None = None,
) -> Predicted:
    """Write the label table of the rows of `matrix` to one .parquet or .csv file.

    Columns are matched by id, and the result's transform is applied to the cells. The table of
    mixed memberships goes to `memberships_out`, in place of the labels if that is `out` too.
    """
    target, predictor, tree = files.absolute(out), predictor_of(result, size), tree_of(result, size)
    positions = known_positions(result, matrix.column_ids())
    outputs, mix = (
        {target: (file_names.ROWS, labels.label_schema(False, tree.names is not None))},
        None,
    )
    if memberships_out:
        outputs[memberships_out] = file_names.MEMBERSHIPS["rows"], memberships.SCHEMA
        mix = predictor.mixer(row_smoothing(result.summary))
    with parts_beside(target, runtime) as scratch:
        task = _PredictChunk(predictor.assigner(), RowTables(scratch, tree, mix), positions < 0)
        counts = RowPass.of(matrix, predictor.model, result.weighting, positions).run(task, runtime)
        for url, (table, schema) in outputs.items():
            parts = map(file_names.part_name, range(len(counts)))
            urls = [files.join(scratch, table, part) for part in parts]
            write_table(url, schema, labels.read_parts(urls))
    n_unassigned, total, unseen = map(sum, zip(*counts, strict=True))
    return Predicted(matrix.n_rows, n_unassigned, total, unseen, int(task.is_unseen.sum()))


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
