"""Assign the rows of other data with a result's model."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.matching import positions_among
from dask_dclbm.results.format import memberships
from dask_dclbm.results.format.drafts import check_can_create
from dask_dclbm.results.format.file_names import part_name
from dask_dclbm.results.format.labels import SCHEMA, encode_parquet, label_table, read_parts
from dask_dclbm.results.format.summary import row_smoothing
from dask_dclbm.results.reading.stored import StoredResult, predictor_of
from dask_dclbm.tables import table_format, write_table

if TYPE_CHECKING:
    import scipy.sparse as sp

    from dask_dclbm.model.steps.assignment import Assignment
    from dask_dclbm.runtime import Runtime

_LABELS, _MEMBERSHIPS = "labels", "memberships"


@dataclass(frozen=True)
class Predicted:
    """What a prediction met. Unseen columns are those that the fit had no events of."""

    n_rows: int
    n_unassigned: int
    total_weight: float
    unseen_weight: float
    n_unseen_columns: int


@dataclass(frozen=True)
class _PredictJob:
    """`positions` (columns of the data,) are places among the model's columns, or -1."""

    assigner: Callable[[Chunk], Assignment]
    mixer: Callable[[Chunk], sp.csr_matrix] | None
    positions: np.ndarray
    n_columns: int
    numbers: tuple[int, ...]
    parts: str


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
    # This loads Dask, which reading a result does not need.
    from dask_dclbm.runtime.budget import prediction_memory

    table_format(out)
    target, predictor = files.absolute(out), predictor_of(result)
    parent, _, name = target.rpartition("/")
    check_can_create(parent or "/")
    positions = _positions(result, matrix.column_ids())
    parts = files.join(parent, f".{name}.{uuid.uuid4().hex[:12]}.parts")
    tables, mixer = {target: (_LABELS, SCHEMA)}, None
    if memberships_out:
        tables[memberships_out] = _MEMBERSHIPS, memberships.SCHEMA
        mixer = predictor.mixer(row_smoothing(result.summary))
    n_columns, numbers = len(result.column_ids), result.numbering.rows
    job = _PredictJob(predictor.assigner(), mixer, positions, n_columns, numbers, parts)
    runtime.limit_threads(prediction_memory(matrix, predictor.model.shape[0]))
    try:
        files.write_atomically(files.join(parts, "started"), b"")
        runtime.require_visible(files.join(parts, "started"))
        prepared = result.weighting.applied_to(matrix)
        counts = runtime.map_chunks("predict", _predict_chunk, prepared, job)
        for url, (kind, schema) in tables.items():
            urls = [_part_url(parts, kind, position) for position in range(len(counts))]
            write_table(url, schema, read_parts(urls))
    finally:
        files.discard(parts)
    n_unassigned, total, unseen = map(sum, zip(*counts, strict=True))
    return Predicted(matrix.n_rows, n_unassigned, total, unseen, int((positions < 0).sum()))


def _part_url(folder: str, kind: str, position: int) -> str:
    return files.join(folder, f"{kind}-{part_name(position)}")


def _positions(result: StoredResult, ids: pa.Array) -> np.ndarray:
    found = positions_among(ids, result.column_ids)
    return np.where(result.model.column_degrees[found] > 0, found, -1).astype(np.int32)


def _predict_chunk(loaded: LoadedChunk, job: _PredictJob) -> tuple[int, float, float]:
    """Write one part. Returns its unassigned rows, its weight, and that in unseen columns."""
    chunk = loaded.chunk.untempered
    seen = loaded.chunk.renumbered(job.positions, job.n_columns)
    rows, degrees = job.assigner(seen), chunk.row_degrees()
    ids = loaded.source.row_ids()
    tables = {_LABELS: label_table(ids, rows.labels, rows.probability, degrees, job.numbers)}
    if job.mixer:
        shares, assigned = job.mixer(seen), rows.labels >= 0
        tables[_MEMBERSHIPS] = memberships.membership_table(ids, shares, assigned, job.numbers)
    for kind, table in tables.items():
        files.write_atomically(_part_url(job.parts, kind, loaded.position), encode_parquet(table))
    unseen = chunk.weights[(job.positions < 0)[chunk.indices]].sum(dtype=np.float64)
    return int((rows.labels < 0).sum()), float(degrees.sum()), float(unseen)
