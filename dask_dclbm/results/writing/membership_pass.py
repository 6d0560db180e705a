"""Write both sides' mixed memberships in one pass over the data.

Each chunk's rows are shared out at once. Its cells go, by their row's cluster, to a task for each
group of columns, so no process holds a table of all columns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.fitting.held_out import is_held_out
from dask_dclbm.fitting.outcome import Fit
from dask_dclbm.fitting.smoothing import HELD_OUT_SHARE
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.steps.assignment import Labelling
from dask_dclbm.model.steps.mixing import Mixer
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.labels import encode_parquet
from dask_dclbm.results.format.memberships import membership_table
from dask_dclbm.results.format.model_file import SavedModel
from dask_dclbm.results.writing.draft_files import Draft
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.exchange import Bucket, Bundle, Exchange

# A task counts so many pairs of a column and a row cluster, and reads so many bytes at once.
_COUNTS, _BYTES = 2**21, 2**24
# So many columns settle the choice of their smoothing.
_COLUMNS_TO_CHOOSE = 1_000


@dataclass(frozen=True)
class _Job:
    """`mixer` and `numbers` are those of the side that is being shared out."""

    mixer: Mixer
    numbers: tuple[int, ...]
    location: str


@dataclass(frozen=True)
class _RowJob(_Job):
    labeller: Callable[[LoadedChunk], Labelling]
    exchange: Exchange
    seed: int


@dataclass(frozen=True)
class _ColumnGroup:
    """The columns whose position is `number`, modulo the number of groups."""

    number: int
    ids: pa.Array
    labels: np.ndarray
    cells: Bucket

    def counts(self, n_clusters: int) -> np.ndarray:
        """Return (columns, 2, K) the events by row cluster that are seen, and that are held out."""
        counts = np.zeros(len(self.ids) * 2 * n_clusters)
        for some in self.cells.split(_BYTES):
            records = some.read()
            counts += np.bincount(records["place"], records["weight"], len(counts))
        return counts.reshape(len(self.ids), 2, n_clusters)


def write_memberships(
    fit: Fit,
    labeller: Callable[[LoadedChunk], Labelling],
    column_labels: np.ndarray,
    saved: SavedModel,
    row_smoothing: float,
    draft: Draft,
    runtime: Runtime,
) -> float:
    """Add both tables to `draft`. Returns the smoothing that was chosen for the columns."""
    model, matrix, numbering = fit.model, fit.matrix, saved.numbering
    n_groups = max(
        -(-2 * model.shape[ROWS] * matrix.n_columns // _COUNTS), len(matrix.sources) // 4
    )
    exchange = Exchange(files.join(draft.location, ".cells"), min(n_groups, matrix.n_columns))
    mixer = Mixer.of(model, ROWS, row_smoothing, model.column_labels)
    rows = _RowJob(mixer, numbering.rows, draft.location, labeller, exchange, fit.settings.seed)
    digests, bundles = zip(*runtime.map_chunks("memberships", _mix_rows, matrix, rows), strict=True)
    step = exchange.n_buckets
    groups = [
        _ColumnGroup(number, saved.column_ids[number::step], column_labels[number::step], cells)
        for number, cells in enumerate(exchange.regroup(bundles, runtime))
    ]
    mixer = Mixer.of(model, COLUMNS, fit.totals.total_weight / fit.totals.nnz)
    (smoothing,) = runtime.map("memberships", _choose_smoothing, groups[:1], mixer, report=False)
    columns = _Job(replace(mixer, smoothing=smoothing), numbering.columns, draft.location)
    for written in (*digests, *runtime.map("memberships", _mix_columns, groups, columns)):
        draft.digests.update(written)
    files.discard(exchange.folder)
    return smoothing


def _mix_rows(loaded: LoadedChunk, job: _RowJob) -> tuple[dict[str, str], Bundle]:
    chunk, labels = loaded.chunk, job.labeller(loaded).labels
    table = _share_out(job, loaded.source.row_ids(), chunk, labels)
    digests = _write(job, file_names.MEMBERSHIPS["rows"], loaded.position, table)
    rows = loaded.first_row + np.arange(chunk.n_rows)
    held = is_held_out(chunk, rows, HELD_OUT_SHARE, job.seed)
    within, groups = np.divmod(chunk.indices, job.exchange.n_buckets)
    # A row with no cluster has only cells of weight 0.
    places = (2 * within + held) * len(job.numbers) + labels.clip(0).repeat(np.diff(chunk.indptr))
    return digests, job.exchange.write({"place": places, "weight": chunk.weights}, groups)


def _choose_smoothing(group: _ColumnGroup, mixer: Mixer) -> float:
    counts = group.counts(len(mixer.profiles))[:: -(-len(group.ids) // _COLUMNS_TO_CHOOSE)]
    return mixer.best_smoothing(counts)


def _mix_columns(group: _ColumnGroup, job: _Job) -> dict[str, str]:
    counts = group.counts(len(job.mixer.profiles)).sum(1)
    table = _share_out(job, group.ids, Chunk.of(sp.csr_matrix(counts)), group.labels)
    return _write(job, file_names.MEMBERSHIPS["columns"], group.number, table)


def _share_out(job: _Job, ids: pa.Array, chunk: Chunk, labels: np.ndarray) -> pa.Table:
    shares = job.mixer(chunk)
    # With tied labels, a node that has no events on this side still has its cluster.
    is_idle = (labels >= 0) & (chunk.row_degrees() == 0)
    if is_idle.any():
        own = sp.identity(len(job.numbers), format="csr")[labels.clip(0)]
        shares = sp.diags(1.0 - is_idle) @ shares + sp.diags(1.0 * is_idle) @ own
        shares.eliminate_zeros()
    return membership_table(ids, shares, labels >= 0, job.numbers)


def _write(job: _Job, name: str, position: int, table: pa.Table) -> dict[str, str]:
    part = Draft(job.location)
    part.write(f"{name}/{file_names.part_name(position)}", encode_parquet(table))
    return part.digests
