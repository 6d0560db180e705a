"""An all-to-all exchange of records between tasks, through scratch files on any file system.

    exchange = Exchange(folder, n_buckets)
    bundle = exchange.write({"row": rows, "weight": weights}, bucket_of_each)  # In each writer.
    buckets = exchange.regroup(bundles, runtime)                               # In the driver.
    arrays = buckets[7].read()                                                 # In a reader.

A bucket's records come in the order of the bundles, and within a bundle in the order written,
whatever the cluster. A file is divided into at most `MOST_GROUPS` parts. With more buckets than
that, a part holds a run of buckets, and rounds of tasks divide the runs further. So the reads, and
their index in the driver, grow with the records and not with writers × buckets.
"""

from __future__ import annotations

import math
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.buffers import (
    from_numpy,
    holds_text,
    of_one_type,
    offsets_of,
    read_only,
    text_buffers,
)
from dask_dclbm.runtime.budget import MIB

if TYPE_CHECKING:
    from dask_dclbm.runtime.base import Runtime

# Arrays of one length: NumPy's of numbers, or Arrow's of numbers or text, without nulls.
Records = Mapping[str, np.ndarray | pa.Array]

# Up to this many buckets, reading a small part of every file is cheaper than an extra round, which
# copies all the records.
MOST_GROUPS = 384

_BUCKET = "_bucket"
_MAX_BYTES_TO_DIVIDE = 64 * MIB
_CONCURRENT_DOWNLOADS = 8


@dataclass(frozen=True)
class Bundle:
    """One scratch file, divided into groups of `width` buckets from the bucket `first`.

    Group g has `counts[g]` records, in the bytes from `offsets[g]` up to `offsets[g + 1]`.
    """

    url: str
    first: int
    width: int
    offsets: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class Bucket:
    """The location of some records: one part of each of the files `urls`.

    `extents` is int64 (parts, 3): each part's first byte, its bytes and its records.
    """

    urls: tuple[str, ...]
    extents: np.ndarray

    @property
    def n_bytes(self) -> int:
        return int(self.extents[:, 1].sum())

    @property
    def n_records(self) -> int:
        return int(self.extents[:, 2].sum())

    def parts(self) -> list[pa.RecordBatch]:
        """Read the records as one batch for each part. Their fields are as each was written."""
        if len(self.urls) <= _CONCURRENT_DOWNLOADS or files.is_local(self.urls[0]):
            return list(map(_read_part, self.urls, self.extents.tolist()))
        with ThreadPoolExecutor(_CONCURRENT_DOWNLOADS) as pool:
            return list(pool.map(_read_part, self.urls, self.extents.tolist()))

    def table(self) -> dict[str, pa.Array]:
        """Read the records, which all have the same fields. With no records there are no fields."""
        return _joined(self.parts()) if self.urls else {}

    def read(self) -> dict[str, np.ndarray]:
        """Return `table` as read-only NumPy arrays, where every field is numeric."""
        return {name: np.from_dlpack(array) for name, array in self.table().items()}

    def split(self, max_bytes: float, max_records: float = math.inf) -> Iterator[Bucket]:
        """Yield runs of consecutive parts within both limits, or single parts that exceed them."""
        start = n_bytes = n_records = 0
        for at, (_, size, count) in enumerate(self.extents.tolist()):
            if at > start and (n_bytes + size > max_bytes or n_records + count > max_records):
                yield Bucket(self.urls[start:at], self.extents[start:at])
                start, n_bytes, n_records = at, 0, 0
            n_bytes, n_records = n_bytes + size, n_records + count
        if self.urls:
            yield Bucket(self.urls[start:], self.extents[start:])


@dataclass(frozen=True)
class Exchange:
    """Records on their way to `n_buckets` buckets. The caller deletes `folder` afterwards."""

    folder: str
    n_buckets: int

    def write(self, records: Records, buckets: np.ndarray) -> Bundle:
        """Write records (n,) to their `buckets` (n,). A field's text must be under 2 GiB.

        This needs about as much memory again as `records`. Each attempt writes a new file, so the
        task is safe to repeat.
        """
        if len(buckets) and not 0 <= buckets.min() <= buckets.max() < self.n_buckets:
            raise ValueError(f"A record's bucket is not among the {self.n_buckets} that there are.")
        return self._divide(records, buckets, range(self.n_buckets), self._widths()[0])

    def regroup(self, bundles: Sequence[Bundle], runtime: Runtime) -> list[Bucket]:
        """Return every bucket, given all the bundles. Files that a round replaces are deleted.

        A task of a round takes at most `runtime.task_memory`, or four times the largest part.
        """
        max_bytes = min(runtime.task_memory // 4, _MAX_BYTES_TO_DIVIDE)
        for wide, narrow in pairwise(self._widths()):
            runs = [
                _Run(range(first, min(first + wide, self.n_buckets)), narrow, some)
                for first, group in _groups_of(bundles).items()
                for some in group.split(max_bytes)
            ]
            divided = runtime.map("regroup", _divide_run, runs, self) if runs else []
            runtime.map_in_driver(files.remove_file, [bundle.url for bundle in bundles])
            bundles = [bundle for some in divided for bundle in some]
        found, empty = _groups_of(bundles), Bucket((), np.empty((0, 3), np.int64))
        return [found.get(number, empty) for number in range(self.n_buckets)]

    def _widths(self) -> list[int]:
        """Return the buckets in a group as the records are first written, and after each round."""
        widths, fan_out = [1], groups_in_a_file(self.n_buckets)
        while widths[0] * fan_out < self.n_buckets:
            widths.insert(0, widths[0] * fan_out)
        return widths

    def _divide(self, records: Records, buckets: np.ndarray, among: range, width: int) -> Bundle:
        from dask_dclbm.runtime import exchange_kernels

        if any(len(array) != len(buckets) for array in records.values()):
            raise ValueError("The records' arrays and their buckets differ in length.")
        if width > 1:
            buckets = buckets.astype(np.min_scalar_type(self.n_buckets), copy=False)
            records = {**records, _BUCKET: buckets}
        groups = (buckets - among.start) // width if width > 1 or among.start else buckets
        groups = read_only(groups.astype(np.uint16, copy=False))
        counts = np.zeros(math.ceil(len(among) / width), np.int64)
        exchange_kernels.count_groups(groups, counts)
        if np.count_nonzero(counts) > 1:
            edges = offsets_of(counts)
            records = {
                name: _sort_by_group(array, groups, edges) for name, array in records.items()
            }
        return _write_groups(self.folder, records, counts, among.start, width)


def groups_in_a_file(n_buckets: int) -> int:
    """Return the fewest groups for each file that reach `n_buckets` in the fewest rounds."""
    n_steps = 1
    while MOST_GROUPS**n_steps < n_buckets:
        n_steps += 1
    return next(n for n in range(1, MOST_GROUPS + 1) if n**n_steps >= n_buckets)


def delete_files(buckets: Iterable[Bucket], runtime: Runtime) -> None:
    """Delete the files that hold `buckets`, including any other buckets in those files."""
    runtime.map_in_driver(files.remove_file, sorted({u for one in buckets for u in one.urls}))


def set_aside(folder: str, records: Records) -> Bucket:
    """Write at least one record to a new scratch file, and return it as one bucket."""
    counts = np.array([len(next(iter(records.values())))])
    return _groups_of([_write_groups(folder, records, counts, 0, 1)])[0]


@dataclass(frozen=True)
class _Run:
    """Some records of the buckets `among`, to be divided into groups of `width` buckets."""

    among: range
    width: int
    records: Bucket


def _divide_run(run: _Run, exchange: Exchange) -> list[Bundle]:
    bundles = []
    for _, alike in groupby(run.records.parts(), lambda part: part.schema.names):
        records = _joined(list(alike))
        buckets = np.from_dlpack(records.pop(_BUCKET))
        bundles.append(exchange._divide(records, buckets, run.among, run.width))
    return bundles


def _groups_of(bundles: Sequence[Bundle]) -> dict[int, Bucket]:
    """Return where the records of each group are, by its first bucket."""
    alike = defaultdict(list)
    for bundle in bundles:
        alike[bundle.first].append(bundle)
    groups = {}
    for first, some in alike.items():
        offsets = np.stack([bundle.offsets for bundle in some], 1)
        counts = np.stack([bundle.counts for bundle in some], 1)
        for group in np.flatnonzero(counts.any(1)).tolist():
            filled = np.flatnonzero(counts[group])
            start, stop = offsets[group, filled], offsets[group + 1, filled]
            extents = np.column_stack([start, stop - start, counts[group, filled]])
            urls = tuple(some[at].url for at in filled.tolist())
            groups[first + group * some[0].width] = Bucket(urls, extents)
    return groups


def _write_groups(
    folder: str, records: Records, counts: np.ndarray, first: int, width: int
) -> Bundle:
    """Write records that are in order of group. Each group is an Arrow stream of one batch."""
    numeric = {name: array for name, array in records.items() if isinstance(array, np.ndarray)}
    if other := [array.dtype for array in numeric.values() if array.dtype.kind not in "iuf"]:
        raise TypeError(f"Records hold numbers or text, not {other[0]}.")
    batch = pa.record_batch({**records} | {name: from_numpy(numeric[name]) for name in numeric})
    url, offsets = files.join(folder, uuid.uuid4().hex), np.zeros(len(counts) + 1, np.int64)

    def fill(file: IO[bytes]) -> None:
        for group, (start, stop) in enumerate(pairwise(offsets_of(counts).tolist()), 1):
            if stop > start:
                with pa.ipc.new_stream(file, batch.schema) as stream:  # It makes no copy.
                    stream.write_batch(batch.slice(start, stop - start))
            offsets[group] = file.tell()

    files.write_with(url, fill, durable=False)
    return Bundle(url, first, width, offsets, counts)


def _read_part(url: str, extent: list[int]) -> pa.RecordBatch:
    start, size, _ = extent
    content = files.read_bytes(url, start, start + size)
    if len(content) != size:
        raise OSError(f"The scratch file {files.redact(url)} was cut short.")
    return pa.ipc.open_stream(content).read_next_batch()


def _joined(parts: Sequence[pa.RecordBatch]) -> dict[str, pa.Array]:
    columns = {name: [part[name] for part in parts] for name in parts[0].schema.names}
    return {
        name: pa.concat_arrays(of_one_type(arrays)) if len(arrays) > 1 else arrays[0]
        for name, arrays in columns.items()
    }


def _sort_by_group(
    array: np.ndarray | pa.Array, groups: np.ndarray, edges: np.ndarray
) -> np.ndarray | pa.Array:
    """Sort `array` by `groups`, keeping the order within each. Group g gets `edges[g:g + 2]`."""
    from dask_dclbm.runtime import exchange_kernels

    if isinstance(array, np.ndarray) or not holds_text(array):
        values = array if isinstance(array, np.ndarray) else np.from_dlpack(array)
        words = f"u{values.itemsize}"  # One compiled kernel serves all types of this size.
        out = np.empty(len(values), words)
        exchange_kernels.scatter(read_only(values).view(words), groups, edges.copy(), out)
        return out.view(values.dtype)
    offsets, text = text_buffers(array)
    if offsets[-1] - offsets[0] >= 2**31:
        raise ValueError("A bundle cannot hold 2 GiB of text in one field.")
    ends = np.zeros(len(offsets), np.int32)
    lengths = _sort_by_group(np.diff(offsets).astype(np.int32, copy=False), groups, edges)
    np.cumsum(lengths, dtype=np.int32, out=ends[1:])
    moved = np.empty(ends[-1], np.uint8)
    room = np.column_stack([ends[edges[:-1]], ends[edges[1:]]])
    exchange_kernels.scatter_texts(offsets, text, groups, room, moved)
    return pa.StringArray.from_buffers(len(array), pa.py_buffer(ends), pa.py_buffer(moved))
