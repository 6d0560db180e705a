"""Read and write the segments of a chunk.

The base holds most of the chunk. The delta holds what later appends have added, so that a small
append need not rewrite the base. The archive holds entries that are too old for the time window, so
that a fit need not read them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import from_numpy, offsets_of
from dask_dclbm.chunks import Chunk, token_of
from dask_dclbm.store.format.cells import NO_PERIODS, Cells, Rows, narrowed
from dask_dclbm.store.format.id_tables import ids_from_arrays, ids_to_arrays, interleave_ids
from dask_dclbm.store.format.manifest import ChunkRecord
from dask_dclbm.store.format.periods import Span
from dask_dclbm.store.format.segments import Segment, write_segment


@dataclass(frozen=True)
class Layers:
    """A chunk's base, delta and archive, each padded to all of the chunk's rows.

    `in_base` is bool (rows,), and false for the rows that the delta added.
    """

    base: Cells
    delta: Cells
    archive: Cells
    in_base: np.ndarray

    @property
    def each(self) -> tuple[Cells, ...]:
        return self.base, self.delta, self.archive

    def merged(self) -> Cells:
        recent = self.base.plus(self.delta)
        larger, smaller = sorted([recent, self.archive], key=len, reverse=True)
        return larger.plus(smaller)


@dataclass(frozen=True)
class StoredChunk:
    """The source of one chunk of the store at `root`, summed over the periods of `span`."""

    root: str
    record: ChunkRecord
    n_columns: int
    span: Span

    @property
    def token(self) -> str:
        content = [segment.content for segment in self.record.segments]
        return token_of(content, self.n_columns, self.span)

    @property
    def n_rows(self) -> int:
        return self.record.n_rows

    @property
    def nnz(self) -> int:
        record = self.record
        if record.archive is None or self._needs_archive:
            return record.nnz
        recent = (part.arrays["indices"].length for part in (record.base, record.delta) if part)
        return min(record.nnz, sum(recent))

    @property
    def _needs_archive(self) -> bool:
        first = self.record.archived_before
        return first is not None and self.span.oldest < first

    def load(self) -> Chunk:
        cells = read_layers(self.root, self.record, self._needs_archive).merged()
        cells, fades = cells.over_periods(self.span.oldest, self.span.newest, self.span.half_life)
        return Chunk(cells.indptr, cells.indices, cells.weights, self.n_columns, fades)

    def row_ids(self) -> pa.Array:
        return read_row_ids(self.root, self.record)


def write_base(root: str, rows: Rows) -> Segment:
    """Write a base: the cells of `rows`, and their ids."""
    return write_segment(root, _cell_arrays(rows.cells) | ids_to_arrays(rows.ids))


def write_archive(root: str, cells: Cells) -> Segment:
    """Write an archive: the older entries of a base's rows."""
    return write_segment(root, _cell_arrays(cells))


def write_delta(root: str, ids: pa.Array, layers: Layers) -> Segment:
    """Write a delta: its cells, and the places and ids of the rows that the base lacks."""
    added = np.flatnonzero(~layers.in_base).astype(np.uint32)
    arrays = _cell_arrays(layers.delta) | ids_to_arrays(ids.take(from_numpy(added)))
    return write_segment(root, arrays | {"added_rows": added})


def read_ids(root: str, segment: Segment | None) -> pa.Array:
    """Return the ids that a segment holds."""
    if segment is None:
        return Rows.empty().ids
    return ids_from_arrays(segment.read(root, "id_lengths"), segment.read(root, "id_text"))


def count_ids(segment: Segment | None) -> int:
    """Return how many ids a segment holds."""
    return segment.arrays["id_lengths"].length if segment else 0


def read_column_ids(root: str, pages: Sequence[Segment]) -> pa.Array:
    """Return the ids of all pages of the column dictionary, without a second copy in memory."""
    arrays = []
    for name, dtype in (("id_lengths", np.uint32), ("id_text", np.uint8)):
        edges = offsets_of(np.array([page.arrays[name].length for page in pages]))
        arrays.append(np.empty(edges[-1], dtype))
        for page, (start, stop) in zip(pages, pairwise(edges), strict=True):
            arrays[-1][start:stop] = page.read(root, name)
    return ids_from_arrays(*arrays)


def read_row_ids(root: str, record: ChunkRecord) -> pa.Array:
    """Return the ids (rows,) of a chunk."""
    ids = read_ids(root, record.base)
    added = read_ids(root, record.delta)
    return interleave_ids(ids, added, _in_base(root, record)) if len(added) else ids


def read_layers(root: str, record: ChunkRecord, with_archive: bool = True) -> Layers:
    """Return the cells of a chunk, not yet merged."""
    in_base = _in_base(root, record)
    base, delta = (
        _read_cells(root, segment) if segment else Cells.empty(record.n_rows)
        for segment in (record.base, record.delta)
    )
    if base.n_rows < record.n_rows:
        base = base.spread(np.flatnonzero(in_base), record.n_rows)
    archive = read_archive(root, record, in_base) if with_archive else Cells.empty(record.n_rows)
    return Layers(base, delta, archive, in_base)


def read_archive(
    root: str, record: ChunkRecord, in_base: np.ndarray, columns_only: bool = False
) -> Cells:
    """Return a chunk's archive, padded with empty rows wherever `in_base` is false.

    With `columns_only`, weights and periods are not read. That is enough to count new cells.
    """
    cells, segment = Cells.empty(len(in_base)), record.archive
    if segment is None:
        return cells
    if columns_only:
        indptr = offsets_of(segment.read(root, "row_lengths"))
        cells = replace(cells, indptr=indptr, indices=segment.read(root, "indices"))
    else:
        cells = _read_cells(root, segment)
    return cells.spread(np.flatnonzero(in_base), len(in_base))


def _in_base(root: str, record: ChunkRecord) -> np.ndarray:
    in_base = np.ones(record.n_rows, bool)
    if record.delta:
        in_base[record.delta.read(root, "added_rows")] = False
    return in_base


def _cell_arrays(cells: Cells) -> dict[str, np.ndarray]:
    arrays = {
        "row_lengths": np.diff(cells.indptr).astype(np.uint32),
        "indices": cells.indices,
        "weights": narrowed(cells.weights),
    }
    return arrays | {"periods": cells.periods} if len(cells.periods) else arrays


def _read_cells(root: str, segment: Segment) -> Cells:
    return Cells(
        offsets_of(segment.read(root, "row_lengths")),
        segment.read(root, "indices"),
        segment.read(root, "weights"),
        segment.read(root, "periods") if "periods" in segment.arrays else NO_PERIODS,
    )
