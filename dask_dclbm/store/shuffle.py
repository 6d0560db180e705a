"""The shuffle: events go to disk grouped by the hash of their row, and come back by slot.

A spill is one file: an Arrow record batch for each bucket of slots, then each event's column as a
code of the spill's own, then what the codes mean. Once all columns are known, a second file gives
each event's column as a position in the store. Whatever the chunks turn out to be, each needs one
range of the bytes of each file.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.buffers import of_one_type, offsets_of, text_buffers
from dask_dclbm.model.padding import read_only
from dask_dclbm.readers.arrays import from_numpy
from dask_dclbm.store.cells import narrowed
from dask_dclbm.store.id_tables import N_SLOTS, encode_ids, hash_ids
from dask_dclbm.store.manifest import BYTES_PER_ENTRY
from dask_dclbm.store.periods import PERIOD_SECONDS

if TYPE_CHECKING:
    from dask_dclbm.readers.events import Events
    from dask_dclbm.readers.pieces import Piece, PieceReport

_ROW_SAMPLE = 512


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
class Bytes:
    """A part of a scratch file."""

    url: str
    start: int
    stop: int

    def read(self) -> bytes:
        content = (
            files.read_bytes(self.url, self.start, self.stop) if self.stop > self.start else b""
        )
        if len(content) != self.stop - self.start:
            raise OSError(f"The scratch file {files.redact(self.url)} was cut short.")
        return content

    def integers(self) -> np.ndarray:
        return np.frombuffer(self.read(), np.int32)

    def table(self, schema: bytes = b"") -> pa.Table:
        """Read Arrow batches, of a serialized `schema` unless they start with their own."""
        messages = pa.ipc.MessageReader.open_stream(self.read())
        layout = pa.ipc.read_schema(pa.py_buffer(schema) if schema else next(messages))
        return pa.Table.from_batches(pa.ipc.read_record_batch(one, layout) for one in messages)


@dataclass(frozen=True)
class Extent:
    """Some buckets of a spill: batches of `schema`, and the positions of their columns."""

    schema: bytes
    batches: Bytes
    positions: Bytes
    size: int


@dataclass(frozen=True)
class Spill:
    """Bucket b has the bytes `offsets[b:b + 2]` of `url`, and the events `edges[b:b + 2]`.

    `codes` number the rows of the table `columns`, of `id` and `count`. `lowest_rows` are the
    lowest few distinct hashes of rows in the first bucket.
    """

    url: str
    schema: bytes
    offsets: np.ndarray
    edges: np.ndarray
    codes: Bytes
    columns: Bytes
    newest_event: int | None
    lowest_rows: np.ndarray
    positions_url: str = ""

    @property
    def n_events(self) -> int:
        return int(self.edges[-1])

    def extent(self, slots: range) -> Extent:
        """Return the buckets that hold the events of `slots`, and some of their neighbours'."""
        width = N_SLOTS // (len(self.edges) - 1)
        ends = [slots.start // width, -(-slots.stop // width)]
        (start, stop), (first, last) = self.offsets[ends].tolist(), self.edges[ends].tolist()
        positions = Bytes(self.positions_url, 4 * first, 4 * last)
        size = _size(last - first, stop - start)
        return Extent(self.schema, Bytes(self.url, start, stop), positions, size)


def spill_pieces(
    pieces: Sequence[Piece], plan: ShufflePlan
) -> tuple[list[PieceReport], list[Spill]]:
    """Read `pieces` into spills. Every attempt writes files of its own, so it may be repeated."""
    writer = _SpillWriter(plan)
    reports = [piece.read(writer.add) for piece in pieces]
    writer.flush()
    return reports, writer.spills


def estimate_rows(spills: Sequence[Spill]) -> int:
    """Return about how many distinct rows there are, from how densely their hashes lie."""
    lowest = np.unique(np.concatenate([spill.lowest_rows for spill in spills]))
    if len(lowest) < _ROW_SAMPLE:
        return len(lowest) * (len(spills[0].edges) - 1)
    return _ROW_SAMPLE * 2**64 // int(lowest[_ROW_SAMPLE - 1])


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
            fields["weight"] = from_numpy(narrowed(events.weights))
        if events.times is not None:
            fields["period"] = from_numpy((events.times // PERIOD_SECONDS).astype(np.int32))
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
        batch, edges, codes, columns = self._grouped()
        url = files.join(self.plan.folder, uuid.uuid4().hex)
        offsets = np.zeros_like(edges)

        def fill(file: IO[bytes]) -> tuple[Bytes, Bytes]:
            def write(*buffers: pa.Buffer) -> Bytes:
                start = file.tell()
                for buffer in buffers:
                    file.write(memoryview(buffer))
                return Bytes(url, start, file.tell())

            for bucket, (start, stop) in enumerate(pairwise(edges.tolist()), 1):
                if stop > start:
                    write(batch.slice(start, stop - start).serialize())
                offsets[bucket] = file.tell()
            return write(pa.py_buffer(codes)), write(
                columns.schema.serialize(), columns.serialize()
            )

        tail = files.write_with(url, fill, durable=False)
        schema, newest = batch.schema.serialize().to_pybytes(), max(self.newest_times, default=None)
        lowest = np.unique(hash_ids(batch["row"][: edges[1]]))[:_ROW_SAMPLE].copy()
        self.spills.append(Spill(url, schema, offsets, edges, *tail, newest, lowest))
        self.size, self.newest_times = 0, []

    def _grouped(self) -> tuple[pa.RecordBatch, np.ndarray, np.ndarray, pa.RecordBatch]:
        """Put the waiting events in order of bucket, a field at a time."""
        from dask_dclbm.store.kernels import hashing

        shift, n_buckets = 64 - self.plan.bucket_bits, 2**self.plan.bucket_bits
        buckets = [(hash_ids(fields["row"]) >> shift).astype(np.uint16) for fields in self.waiting]
        edges = offsets_of(np.sum([np.bincount(part, minlength=n_buckets) for part in buckets], 0))
        places, free = [np.empty(len(part), np.uint32) for part in buckets], edges.copy()
        for some_buckets, some_places in zip(buckets, places, strict=True):
            hashing.place_in_buckets(some_buckets, free, some_places)
        ids, codes = encode_ids([fields.pop("column") for fields in self.waiting])
        columns = pa.record_batch({"id": ids, "count": from_numpy(np.bincount(codes))})
        codes = _moved(
            np.split(codes, np.cumsum([len(part) for part in places[:-1]], dtype=int)), places
        )
        grouped = {}
        for name in list(self.waiting[0]):
            parts = [fields.pop(name) for fields in self.waiting]
            parts = parts if name == "weight" else of_one_type(parts)
            if parts[0].type in (pa.string(), pa.large_string()):
                grouped[name] = _moved_texts(parts, places, buckets, edges)
            else:
                grouped[name] = from_numpy(_moved([np.from_dlpack(part) for part in parts], places))
        self.waiting.clear()
        return pa.record_batch(grouped), edges, codes, columns


def _moved(parts: Sequence[np.ndarray], places: Sequence[np.ndarray]) -> np.ndarray:
    from dask_dclbm.store.kernels import hashing

    moved = np.empty(sum(map(len, parts)), np.result_type(*parts))
    for values, some_places in zip(parts, places, strict=True):
        hashing.scatter(read_only(values), some_places, moved)
    return moved


def _moved_texts(
    parts: Sequence[pa.Array],
    places: Sequence[np.ndarray],
    buckets: Sequence[np.ndarray],
    edges: np.ndarray,
) -> pa.Array:
    from dask_dclbm.store.kernels import hashing

    buffers = [text_buffers(part) for part in parts]
    lengths = _moved([np.diff(offsets) for offsets, _ in buffers], places)
    # A spill is small enough for 32-bit offsets.
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, dtype=np.int32, out=offsets[1:])
    text = np.empty(offsets[-1], np.uint8)
    room = np.column_stack([offsets[edges[:-1]], offsets[edges[1:]]])
    for source, some_buckets in zip(buffers, buckets, strict=True):
        hashing.scatter_texts(*source, some_buckets, room, text)
    return pa.StringArray.from_buffers(len(lengths), pa.py_buffer(offsets), pa.py_buffer(text))


def _compact(ids: pa.Array) -> pa.Array:
    """Halve the size of integer ids, where they allow it."""
    if not pa.types.is_integer(ids.type):
        return ids
    numbers = np.from_dlpack(ids)
    fits = numbers.min() >= -(2**31) and numbers.max() < 2**31
    return from_numpy(numbers.astype(np.int32)) if fits else ids
