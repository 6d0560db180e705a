"""Join today's row labels with the previous result's, by id, with neither side on the driver.

Each old part is joined with the one chunk that holds its first id. While a store keeps its
chunking, that pairs every continuing row. What is left over on either side meets in buckets by
a hash of the id, so the answer is the same for any chunking, and only slower.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_dclbm import files
from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.model.assignment import Labelling
from dask_dclbm.results.labels import positions_in
from dask_dclbm.store.blocklist import Blocklist
from dask_dclbm.store.id_tables import hash_ids
from dask_dclbm.workflows.continuity.member_moves import (
    MOVES,
    count_flows,
    moves_of,
    read_moves,
    without_forgotten,
    write_moves,
)

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit, Labeller
    from dask_dclbm.results import Result
    from dask_dclbm.runtime import Runtime

# The most rows that one task joins among the leftovers.
BUCKET_ROWS = 1_000_000


@dataclass(frozen=True)
class Joined:
    """The files of moves that some tasks wrote, and their flows."""

    moves: tuple[str, ...]
    flows: np.ndarray


@dataclass(frozen=True)
class _JoinJob:
    labeller: Labeller
    parts: tuple[str, ...]
    first_ids: pa.Array
    numbers: tuple[int, ...]
    shape: tuple[int, int]
    n_buckets: int
    folder: str
    forgotten: Blocklist


@dataclass(frozen=True)
class _Leftovers:
    url: str
    count: int


def join_rows(
    fit: Fit, previous: Result, folder: str, runtime: Runtime, forgotten: Blocklist | None = None
) -> Joined:
    """Write the moves of all rows from `previous` to `fit` below `folder`, and their labels."""
    parts = previous.row_parts()
    job = _JoinJob(
        fit.labeller,
        tuple(parts),
        pa.array(runtime.map("previous labels", _first_id, parts), pa.string()),
        previous.numbering.rows,
        (previous.model.shape[0] + 1, fit.model.shape[0] + 1),
        -(-(fit.matrix.n_rows + previous.summary["n_rows"]) // BUCKET_ROWS),
        folder,
        forgotten or Blocklist(),
    )
    joined, leftovers, claimed = zip(
        *runtime.map_chunks("compare", _join_chunk, fit.matrix, job), strict=True
    )
    unclaimed = sorted(set(range(len(parts))).difference(*claimed))
    if unclaimed:
        leftovers += tuple(runtime.map("compare", _leave_part_over, unclaimed, job))
    n_tasks = min(job.n_buckets, -(-sum(each.count for each in leftovers) // BUCKET_ROWS))
    if n_tasks:
        groups = [range(task, job.n_buckets, n_tasks) for task in range(n_tasks)]
        urls = [each.url for each in leftovers if each.count]
        joined += tuple(runtime.map("compare", _join_buckets, groups, (urls, job)))
    moves = tuple(url for each in joined for url in each.moves)
    return Joined(moves, np.sum([each.flows for each in joined], axis=0))


def joined_labels(folder: str, loaded: LoadedChunk) -> Labelling:
    """Return the labels that `join_rows` gave a chunk, which spares a second row step."""
    content = io.BytesIO(files.read_bytes(_labels_url(folder, loaded)))
    return Labelling(*(np.load(content) for _ in fields(Labelling)))


def _label_and_keep(loaded: LoadedChunk, job: _JoinJob) -> np.ndarray:
    rows, content = job.labeller(loaded), io.BytesIO()
    for field in fields(Labelling):
        np.save(content, getattr(rows, field.name))
    files.write_atomically(_labels_url(job.folder, loaded), content.getvalue(), durable=False)
    return rows.labels


def _labels_url(folder: str, loaded: LoadedChunk) -> str:
    return files.join(folder, f"chunk-{loaded.position}.labels")


def _first_id(part: str, _: None) -> str | None:
    def read(file: IO[bytes]) -> str | None:
        first = next(pq.ParquetFile(file).iter_batches(batch_size=1, columns=["id"]), None)
        return None if first is None else first["id"][0].as_py()

    return files.read_with(part, read)


def _previous_labels(part: int, job: _JoinJob) -> tuple[pa.Array, np.ndarray]:
    content = pa.BufferReader(files.read_bytes(job.parts[part]))
    table = pq.ParquetFile(content).read(columns=["id", "cluster"])
    return table["id"].combine_chunks(), positions_in(job.numbers, table["cluster"].to_numpy())


def _join_chunk(loaded: LoadedChunk, job: _JoinJob) -> tuple[Joined, _Leftovers, list[int]]:
    ids, after = loaded.source.row_ids().cast(pa.string()), _label_and_keep(loaded, job)
    claimed = pc.index_in(ids, value_set=job.first_ids).drop_null().to_pylist()
    before, paired, leftovers = np.full(len(ids), -1), np.zeros(len(ids), bool), []
    for part in claimed:
        old_ids, old_labels = _previous_labels(part, job)
        positions = _positions(old_ids, ids)
        here = positions >= 0
        before[positions[here]], paired[positions[here]] = old_labels[here], True
        leftovers.append(moves_of(old_ids.filter(~here), old_labels[~here], -1))
    leftovers.append(moves_of(ids.filter(~paired), -1, after[~paired]))
    name = f"chunk-{loaded.position}"
    moves = moves_of(ids.filter(paired), before[paired], after[paired])
    return _keep(moves, name, job), _leave_over(pa.concat_tables(leftovers), name, job), claimed


def _positions(old_ids: pa.Array, ids: pa.Array) -> np.ndarray:
    """Find each old id among `ids`, or give −1. Ids whose hashes collide meet as leftovers."""
    # A store's rows are in hash order already, which makes the sort and the search linear.
    hashes = hash_ids(ids)
    order = np.argsort(hashes, kind="stable")
    found = order.take(np.searchsorted(hashes[order], hash_ids(old_ids)), mode="clip")
    return np.where(np.asarray(pc.equal(ids.take(found), old_ids)), found, -1)


def _leave_part_over(part: int, job: _JoinJob) -> _Leftovers:
    return _leave_over(moves_of(*_previous_labels(part, job), -1), f"part-{part}", job)


def _leave_over(halves: pa.Table, name: str, job: _JoinJob) -> _Leftovers:
    """Write moves of which one end is still unknown, as one batch for each bucket."""
    halves = without_forgotten(halves, job.forgotten, "rows")
    url = files.join(job.folder, f"{name}.left.arrow")
    if job.n_buckets == 1:
        write_moves(url, [halves])
    elif len(halves):
        buckets = (hash_ids(halves["id"].combine_chunks()) % job.n_buckets).astype(np.intp)
        ordered, sizes = halves.take(np.argsort(buckets)), np.bincount(buckets, None, job.n_buckets)
        write_moves(url, map(ordered.slice, np.cumsum(sizes) - sizes, sizes))
    return _Leftovers(url, len(halves))


def _join_buckets(buckets: range, shared: tuple[Sequence[str], _JoinJob]) -> Joined:
    urls, job = shared
    halves = pa.concat_tables(read_moves(url, buckets) for url in urls)
    ends = halves.group_by("id", use_threads=False).aggregate([("before", "max"), ("after", "max")])
    moves = ends.select(["id", "before_max", "after_max"]).rename_columns(MOVES.names)
    return _keep(moves, f"bucket-{buckets.start}", job)


def _keep(moves: pa.Table, name: str, job: _JoinJob) -> Joined:
    url = files.join(job.folder, f"{name}.arrow")
    write_moves(url, [moves])
    return Joined((url,), count_flows(moves, job.shape))
