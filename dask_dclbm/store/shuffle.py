"""The shuffle: events go to disk grouped by the hash of their row, and come back by slot.

A spill is one file of Arrow record batches, a batch for each bucket of slots, followed by how
often each column occurs. Whatever the chunks turn out to be, each needs one range of its bytes.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.store.cells import narrowed
from dask_dclbm.store.ids import N_SLOTS, hash_ids, join_ids
from dask_dclbm.store.manifest import BYTES_PER_ENTRY
from dask_dclbm.store.periods import PERIOD_SECONDS

if TYPE_CHECKING:
    from dask_dclbm.readers.events import Events
    from dask_dclbm.readers.pieces import Piece, PieceReport


@dataclass(frozen=True)
class ShufflePlan:
    """Spills go to `folder`, with `2**bucket_bits` buckets and about `spill_size` events each."""

    folder: str
    bucket_bits: int
    spill_size: int

    @classmethod
    def for_chunks(cls, folder: str, n_chunks: int, chunk_size: int) -> ShufflePlan:
        # A chunk reads whole buckets, so it should span several; but each costs a batch a spill.
        return cls(folder, min(max((8 * n_chunks).bit_length(), 6), 12), chunk_size)


@dataclass(frozen=True)
class Extent:
    """Some record batches in a spill."""

    url: str
    schema: bytes
    start: int
    stop: int
    size: int

    def read(self) -> pa.Table:
        filesystem, path = files.locate(self.url)
        content = filesystem.cat_file(path, self.start, self.stop)
        if len(content) != self.stop - self.start:
            raise OSError(f"The scratch file {files.redact(self.url)} was cut short.")
        return pa.ipc.open_stream(self.schema + content).read_all()


@dataclass(frozen=True)
class Spill:
    """One file. Bucket b has the bytes `offsets[b:b + 2]` and the events `edges[b:b + 2]`."""

    url: str
    schema: bytes
    offsets: np.ndarray
    edges: np.ndarray
    column_counts: Extent
    newest_event: int | None

    @property
    def n_events(self) -> int:
        return int(self.edges[-1])

    def extent(self, slots: range) -> Extent:
        """Return the buckets that hold the events of `slots`, and some of their neighbours'."""
        width = N_SLOTS // (len(self.edges) - 1)
        first, last = slots.start // width, -(-slots.stop // width)
        start, stop = int(self.offsets[first]), int(self.offsets[last])
        size = _size(int(self.edges[last] - self.edges[first]), stop - start)
        return Extent(self.url, self.schema, start, stop, size)


def spill_pieces(
    pieces: Sequence[Piece], plan: ShufflePlan
) -> tuple[list[PieceReport], list[Spill]]:
    """Read `pieces` into spills. Every attempt writes files of its own, so it may be repeated."""
    writer = _SpillWriter(plan)
    reports = [piece.read(writer.add) for piece in pieces]
    writer.flush()
    return reports, writer.spills


def _size(n_events: int, n_bytes: int) -> int:
    return n_events and max(n_events, n_bytes // BYTES_PER_ENTRY)


@dataclass
class _SpillWriter:
    plan: ShufflePlan
    spills: list[Spill] = field(default_factory=list)
    waiting: list[dict[str, pa.Array]] = field(default_factory=list)
    size: int = 0
    newest_times: list[int] = field(default_factory=list)

    def add(self, events: Events) -> None:
        if not len(events.rows):
            return
        fields = {"row": _compact(events.rows), "column": _compact(events.columns)}
        if events.weights is not None:
            fields["weight"] = pa.array(narrowed(events.weights))
        if events.times is not None:
            fields["period"] = pa.array((events.times // PERIOD_SECONDS).astype(np.int32))
        size = _size(len(events.rows), sum(array.nbytes for array in fields.values()))
        if self.waiting and (
            self.size + size > self.plan.spill_size or fields.keys() != self.waiting[0].keys()
        ):
            self.flush()
        if events.times is not None:
            self.newest_times.append(int(events.times.max()))
        self.waiting.append(fields)
        self.size += size

    def flush(self) -> None:
        if not self.waiting:
            return
        batch, edges = self._grouped()
        counts = pa.RecordBatch.from_struct_array(pc.value_counts(batch["column"]))
        url = files.join(self.plan.folder, uuid.uuid4().hex)
        filesystem, path = files.locate(url)
        offsets = np.zeros_like(edges)
        with filesystem.open(path, "wb") as file:
            for bucket, (start, stop) in enumerate(pairwise(edges.tolist()), 1):
                if stop > start:
                    file.write(memoryview(batch.slice(start, stop - start).serialize()))
                offsets[bucket] = file.tell()
            file.write(memoryview(counts.serialize()))
            counted = Extent(url, _schema(counts), int(offsets[-1]), file.tell(), len(counts))
        newest_event = max(self.newest_times, default=None)
        self.spills.append(Spill(url, _schema(batch), offsets, edges, counted, newest_event))
        self.size, self.newest_times = 0, []

    def _grouped(self) -> tuple[pa.RecordBatch, np.ndarray]:
        """Turn the waiting events into one batch in order of bucket, a field at a time."""
        from dask_dclbm.store import kernels

        hashes = np.concatenate([hash_ids(fields["row"]) for fields in self.waiting])
        edges = np.zeros(2**self.plan.bucket_bits + 1, np.int64)
        order = np.empty(len(hashes), np.uint32)
        kernels.group_by_bucket(hashes, 64 - self.plan.bucket_bits, edges, order)
        del hashes
        grouped = {}
        for name in list(self.waiting[0]):
            join = join_ids if name in ("row", "column") else _join_numbers
            values = join([fields.pop(name) for fields in self.waiting])
            grouped[name] = pc.take(values, order, boundscheck=False)
        self.waiting.clear()
        return pa.record_batch(grouped), edges


def _compact(ids: pa.Array) -> pa.Array:
    """Halve the size of integer ids, where they allow it."""
    try:
        return ids.cast(pa.int32()) if pa.types.is_integer(ids.type) else ids
    except pa.ArrowInvalid:
        return ids


def _join_numbers(parts: Sequence[pa.Array]) -> pa.Array:
    return pa.array(np.concatenate([part.to_numpy() for part in parts]))


def _schema(batch: pa.RecordBatch) -> bytes:
    return bytes(batch.schema.serialize().to_pybytes())
