"""The tasks that write chunks, each from the chunks it replaces and its share of the events."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import as_text
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.exchange import Bucket
from dask_dclbm.store.format import layout
from dask_dclbm.store.format.cells import NO_PERIODS, Cells, Rows, sum_events
from dask_dclbm.store.format.id_tables import encode_ids, rank_ids, unite_ids
from dask_dclbm.store.format.manifest import BYTES_PER_ENTRY, ChunkRecord
from dask_dclbm.store.ingest.chunking import ChunkOrder
from dask_dclbm.store.ingest.plan import IngestPlan

# A delta is folded into its base beyond this share of it. Merging a larger one slows each load.
_LARGEST_DELTA = 1 / 20
# An archive's entries count for this much in that, since folding must rewrite them too.
_ARCHIVE_WEIGHT = 1 / 5
# A chunk is divided anew once this share of its base is too old for the window.
_MOST_STALE = 1 / 10


@dataclass(frozen=True)
class Site:
    """What all tasks share: the store, the plan of their memory, and where the window begins.

    Entries of periods before `archive_before` go to the archive of each chunk that is rewritten.
    """

    root: str
    plan: IngestPlan
    archive_before: int | None = None


def carry_out(
    stage: str,
    orders: Sequence[ChunkOrder],
    chunks: Sequence[ChunkRecord],
    site: Site,
    runtime: Runtime,
) -> tuple[ChunkRecord, ...]:
    """Return `chunks` with those that `orders` replace replaced."""
    replaced = {old.start for order in orders for old in order.old}
    kept = [chunk for chunk in chunks if chunk.start not in replaced]
    built = runtime.map(stage, build_chunk, orders, site) if orders else []
    return tuple(sorted([*kept, *built], key=lambda chunk: chunk.start))


def build_chunk(order: ChunkOrder, site: Site) -> ChunkRecord:
    """Write a chunk. Every attempt writes segments of its own, so it may be repeated."""
    fresh, at_once = Rows.empty(), 1.3 * site.plan.chunk_size
    # Summing in rounds bounds the memory where one row has most of the events.
    for events in order.events.split(BYTES_PER_ENTRY * at_once, at_once) if order.events else ():
        fresh = fresh.plus(_summed(events))
        if len(fresh.cells) > at_once:
            site.plan.require_room_for(len(fresh.cells))
    if len(order.old) == 1 and order.old[0].slots == order.slots and order.old[0].base:
        return _extend(site, order.old[0], fresh) if len(fresh.ids) else order.old[0]
    rows = Rows.empty()
    for old in order.old:
        whole = Rows(
            layout.read_row_ids(site.root, old), layout.read_layers(site.root, old).merged()
        )
        rows = rows.plus(whole.within(order.slots))
    return write_chunk(site, order.slots, rows.plus(fresh))


def _summed(events: Bucket) -> Rows:
    parts = events.parts()
    columns, weights, periods = _joined(parts, "column"), _weights(parts), NO_PERIODS
    if "period" in parts[0].column_names:
        periods = _joined(parts, "period")
    ids, codes = encode_ids([part["row"] for part in parts])
    del parts
    ids, places = rank_ids(as_text(ids))
    rows = places[codes]
    del codes
    return Rows(ids, sum_events(rows, columns, weights, periods, len(ids)))


def _joined(parts: Sequence[pa.RecordBatch], name: str) -> np.ndarray:
    return np.concatenate([np.from_dlpack(part[name]) for part in parts])


def _weights(parts: Sequence[pa.RecordBatch]) -> np.ndarray:
    if not any("weight" in part.column_names for part in parts):
        return np.empty(0)
    weights = [
        np.from_dlpack(part["weight"]) if "weight" in part.column_names else np.ones(len(part))
        for part in parts
    ]
    return np.concatenate(weights, dtype=np.float64)


def _extend(site: Site, record: ChunkRecord, fresh: Rows) -> ChunkRecord:
    """Add `fresh` to the chunk's delta, and compact the chunk if that is due."""
    root = site.root
    old = layout.read_layers(root, record, with_archive=False)
    ids, old_places, fresh_places = unite_ids(layout.read_row_ids(root, record), fresh.ids)
    in_base = np.zeros(len(ids), bool)
    in_base[old_places] = old.in_base
    base, delta = (cells.spread(old_places, len(ids)) for cells in (old.base, old.delta))
    added = fresh.cells.spread(fresh_places, len(ids))
    layers = layout.Layers(base, delta.plus(added), Cells.empty(len(ids)), in_base)
    if _is_due_for_compaction(record, layers, site.archive_before):
        layers = replace(layers, archive=layout.read_archive(root, record, in_base))
        return write_chunk(site, record.slots, Rows(ids, layers.merged()))
    known = base, layout.read_archive(root, record, in_base, columns_only=True)
    oldest, newest = record.oldest, record.newest
    if oldest is not None and newest is not None and len(added):
        oldest, newest = (
            min(oldest, int(added.periods.min())),
            max(newest, int(added.periods.max())),
        )
    return replace(
        record,
        n_rows=len(ids),
        nnz=record.nnz + layers.delta.count_cells(*known) - delta.count_cells(*known),
        total_weight=record.total_weight + _total(added.weights),
        delta=layout.write_delta(root, ids, layers),
        oldest=oldest,
        newest=newest,
    )


def _is_due_for_compaction(record: ChunkRecord, layers: layout.Layers, first: int | None) -> bool:
    """Tell whether the delta has grown large, or the window that begins at `first` has moved."""
    n_archived = record.archive.arrays["indices"].length if record.archive else 0
    if len(layers.delta) > _LARGEST_DELTA * (len(layers.base) + _ARCHIVE_WEIGHT * n_archived):
        return True
    if first is None:
        return False
    if record.archived_before is not None and first < record.archived_before:
        return True
    return bool(np.count_nonzero(layers.base.periods < first) > _MOST_STALE * len(layers.base))


def write_chunk(site: Site, slots: range, rows: Rows) -> ChunkRecord:
    """Write a chunk that has no delta."""
    if not len(rows.ids):
        return ChunkRecord(slots.start, slots.stop)
    cells, first = rows.cells, site.archive_before
    totals = len(rows.ids), cells.count_cells(), _total(cells.weights)
    record = ChunkRecord(slots.start, slots.stop, *totals)
    if len(cells.periods):
        record = replace(record, oldest=int(cells.periods.min()), newest=int(cells.periods.max()))
    if first is not None and record.oldest is not None and record.oldest < first:
        archive = layout.write_archive(site.root, cells.keeping(cells.periods < first))
        record = replace(record, archive=archive, archived_before=first)
        rows = Rows(rows.ids, cells.keeping(cells.periods >= first))
    return replace(record, base=layout.write_base(site.root, rows))


def _total(weights: np.ndarray) -> float:
    with np.errstate(over="ignore"):  # An infinite total is refused before it is published.
        return float(weights.sum(dtype=np.float64))
