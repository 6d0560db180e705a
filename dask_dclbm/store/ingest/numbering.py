"""The column dictionary, in pages. An append adds its new columns at the end, the busiest first.

What a pass uses most then lies together in the processor's cache. No process holds all the ids.
They are exchanged between tasks by their hash, and each bucket of hashes is matched and counted
alone. The driver sees only how many new columns have each count, which is enough to give them all
their positions. Those go back to the spills that asked, and the ids go on to their pages.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.buffers import as_text, from_numpy, offsets_of
from dask_dclbm.errors import InputError
from dask_dclbm.readers.arrays import to_numpy
from dask_dclbm.runtime import Runtime, SerialRuntime
from dask_dclbm.runtime.exchange import Bucket, Bundle, Exchange, delete_files, set_aside
from dask_dclbm.store.format.id_tables import (
    SLOT_BITS,
    encode_ids,
    ids_to_arrays,
    rank_ids,
    slots_of,
)
from dask_dclbm.store.format.layout import count_ids, read_ids
from dask_dclbm.store.format.manifest import BYTES_PER_ENTRY
from dask_dclbm.store.format.segments import Segment, write_segment

_MAX_COLUMNS = 2**31 - 1
# The sizes below count an id as one, and one more for each `BYTES_PER_ENTRY` of its text.
# Up to this size the driver does the work itself, which is quicker than sending it out.
_LEAST_TASK = 250_000
_LEAST_BUCKET = 2**16
# Up to this size, new columns of equal count are put in order of id. Beyond it, of hash.
SORTED_BY_ID = 500_000


@dataclass(frozen=True)
class Numbering:
    """The pages of the dictionary, and for each spill the `position` of each `code`."""

    pages: tuple[Segment, ...]
    answers: list[Bucket]


@dataclass(frozen=True)
class _Tally:
    """What one bucket of hashes holds.

    `questions` has each `spill` and `code` with its `place`: a known position, or else −1 less its
    rank in `new`. That has the `id` and the `count` of the new columns, the busiest first, and
    `n_alike[i]` of them have `counts[i]` events.
    """

    questions: Bucket
    new: Bucket | None
    counts: np.ndarray
    n_alike: np.ndarray
    text_bytes: int


@dataclass(frozen=True)
class _Placing:
    """A bucket whose new columns take runs of `lengths` consecutive positions, from `starts`."""

    tally: _Tally
    starts: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class _Paging:
    """New pages of `length` columns from position `first`. The first may go on from `begun`."""

    root: str
    exchange: Exchange
    first: int
    length: int
    begun: Segment | None


def bucket_size(chunk_size: int) -> int:
    """Return the size of a page, and of the ids that a task matches in the memory of a chunk."""
    return max(chunk_size // 3, _LEAST_BUCKET)


def number_columns(
    root: str,
    pages: Sequence[Segment],
    tables: Sequence[Bucket],
    scratch: str,
    chunk_size: int,
    runtime: Runtime,
) -> Numbering:
    """Extend the dictionary `pages` by `tables`, the `id` and the `count` of each spill's columns.

    The order depends on the data alone. `tables` are deleted.
    """
    size = sum(_size(table.n_records, table.n_bytes) for table in tables)
    size += sum(_size(count_ids(page), page.arrays["id_text"].length) for page in pages)
    if size <= _LEAST_TASK:
        runtime = SerialRuntime()
    limit = bucket_size(chunk_size)
    n_buckets = max(math.ceil(size / limit), min(math.ceil(size / _LEAST_TASK), runtime.slots))
    tallies = _tally_all(root, pages, tables, Exchange(scratch, n_buckets), runtime)
    n_known, n_new = sum(map(count_ids, pages)), sum(int(t.n_alike.sum()) for t in tallies)
    if n_known + n_new > _MAX_COLUMNS:
        raise InputError(
            f"The log has over {_MAX_COLUMNS:,} distinct columns. Swap --row and --column."
        )
    new_size = _size(n_new, sum(tally.text_bytes for tally in tallies))
    place = _place_by_id if 0 < new_size <= SORTED_BY_ID else _place_by_hash
    length = max(limit * n_new // max(new_size, 1), 1)
    begun = pages[-1] if pages and n_new and count_ids(pages[-1]) < length else None
    first = n_known - count_ids(begun)
    to_pages = Exchange(scratch, math.ceil((n_known + n_new - first) / length))
    paging, to_spills = (
        _Paging(root, to_pages, first, length, begun),
        Exchange(scratch, len(tables)),
    )
    sent = runtime.map("number columns", _answer, place(tallies, n_known), (to_spills, paging))
    delete_files(
        [kept for tally in tallies for kept in (tally.questions, tally.new) if kept], runtime
    )
    new_ids = to_pages.regroup([ids for _, ids in sent if ids], runtime)
    written = runtime.map("store columns", _write_page, enumerate(new_ids), paging) if n_new else []
    answers = to_spills.regroup([answer for answer, _ in sent], runtime)
    return Numbering((*pages[: -1 if begun else None], *written), answers)


def _tally_all(
    root: str,
    pages: Sequence[Segment],
    tables: Sequence[Bucket],
    exchange: Exchange,
    runtime: Runtime,
) -> list[_Tally]:
    """Return the tally of each bucket of hashes that has a column of the spills."""
    firsts = offsets_of(np.array(list(map(count_ids, pages)))).tolist()
    senders: list[tuple[int, Any]] = [*enumerate(tables), *zip(firsts, pages, strict=False)]
    bundles = runtime.map("send columns", _send, senders, (root, exchange))
    delete_files(tables, runtime)
    asked = exchange.regroup(bundles[: len(tables)], runtime)
    known = exchange.regroup(bundles[len(tables) :], runtime)
    pairs = [pair for pair in zip(asked, known, strict=True) if pair[0].urls]
    tallies = runtime.map("match columns", _tally, pairs, exchange.folder)
    delete_files([*asked, *known], runtime)
    return tallies


def _send(sender: tuple[int, Bucket | Segment], shared: tuple[str, Exchange]) -> Bundle:
    """Send out the columns of the spill of some number, or of the page at some position."""
    (number, source), (root, exchange) = sender, shared
    if isinstance(source, Segment):
        ids = read_ids(root, source)
        records = {"id": ids, "position": np.arange(number, number + len(ids), dtype=np.int32)}
    else:
        records = source.table() | {
            "spill": np.full(source.n_records, number, np.int32),
            "code": np.arange(source.n_records, dtype=np.int32),
        }
    buckets = slots_of(records["id"]) * np.uint64(exchange.n_buckets) >> np.uint64(SLOT_BITS)
    return exchange.write(records, buckets)


def _tally(pair: tuple[Bucket, Bucket], folder: str) -> _Tally:
    asked, known = pair[0].table(), pair[1].table()
    n_known = pair[1].n_records
    # The known ids come first and are distinct, so their codes are 0, 1, 2 and so on.
    ids, codes = encode_ids([table.pop("id") for table in (known, asked) if table])
    codes = codes[n_known:]
    counts = np.bincount(codes, np.from_dlpack(asked.pop("count")), len(ids))[n_known:]
    ids, by_hash = rank_ids(as_text(ids[n_known:]))
    ranked_counts = np.empty(len(ids), np.int64)
    ranked_counts[by_hash] = counts
    order = np.argsort(-ranked_counts, kind="stable")
    places = np.empty(len(ids), np.int32)
    places[order] = -1 - np.arange(len(ids))
    places = places[by_hash]
    if known:
        places = np.concatenate([np.from_dlpack(known["position"]), places])
    questions = set_aside(folder, asked | {"place": places[codes]})
    new = {"id": ids.take(from_numpy(order)), "count": ranked_counts[order]}
    distinct, n_alike = np.unique(ranked_counts, return_counts=True)
    text_bytes = len(ids_to_arrays(ids)["id_text"]) if len(ids) else 0
    kept = set_aside(folder, new) if len(ids) else None
    return _Tally(questions, kept, distinct[::-1], n_alike[::-1], text_bytes)


def _place_by_hash(tallies: Sequence[_Tally], first: int) -> list[_Placing]:
    """Give positions from `first`. Buckets are in order of hash, and so is each run within one."""
    counts = np.concatenate([tally.counts for tally in tallies])
    lengths = np.concatenate([tally.n_alike for tally in tallies])
    order, starts = np.argsort(-counts, kind="stable"), np.empty(len(counts), np.int64)
    starts[order] = first + offsets_of(lengths[order])[:-1]
    each = np.split(starts, np.cumsum([len(tally.counts) for tally in tallies])[:-1])
    return [_Placing(tally, some, tally.n_alike) for tally, some in zip(tallies, each, strict=True)]


def _place_by_id(tallies: Sequence[_Tally], first: int) -> list[_Placing]:
    """Give positions from `first` to columns that are few enough to be sorted here."""
    new = pa.Table.from_batches(part for t in tallies if t.new for part in t.new.parts())
    order = pc.sort_indices(new, [("count", "descending"), ("id", "ascending")])
    starts = np.empty(len(new), np.int32)
    starts[to_numpy(order, np.int64)] = np.arange(first, first + len(new))
    each = np.split(starts, np.cumsum([tally.n_alike.sum() for tally in tallies])[:-1])
    pairs = zip(tallies, each, strict=True)
    return [_Placing(tally, some, np.ones(len(some), np.uint8)) for tally, some in pairs]


def _answer(placing: _Placing, shared: tuple[Exchange, _Paging]) -> tuple[Bundle, Bundle | None]:
    """Send a bucket's positions to the spills that asked, and its new ids to their pages."""
    (to_spills, paging), tally = shared, placing.tally
    questions, new_ids = tally.questions.read(), None
    places = questions["place"]
    if tally.new:
        edges = offsets_of(placing.lengths)
        positions = np.repeat(placing.starts - edges[:-1], placing.lengths) + np.arange(edges[-1])
        positions = positions.astype(np.int32)
        places = np.where(places < 0, positions.take(-1 - places, mode="clip"), places)
        records = {"id": tally.new.table()["id"], "position": positions}
        new_ids = paging.exchange.write(records, (positions - paging.first) // paging.length)
    answers = {"code": questions["code"], "position": places}
    return to_spills.write(answers, questions["spill"]), new_ids


def _write_page(page: tuple[int, Bucket], paging: _Paging) -> Segment:
    number, table = page[0], page[1].table()
    ids = as_text(table["id"]).take(from_numpy(np.argsort(np.from_dlpack(table["position"]))))
    if number == 0:
        ids = pa.concat_arrays([read_ids(paging.root, paging.begun), ids])
    return write_segment(paging.root, ids_to_arrays(ids))


def _size(n_ids: int, n_bytes: int) -> int:
    return n_ids + n_bytes // BYTES_PER_ENTRY
