"""The task that writes one chunk, from the chunks it replaces and its share of the spills."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import as_text
from dask_dclbm.runtime.exchange import Bucket
from dask_dclbm.store import layout
from dask_dclbm.store.cells import NO_PERIODS, Rows, sum_events
from dask_dclbm.store.chunking import ChunkOrder
from dask_dclbm.store.id_tables import encode_ids, rank_ids, unite_ids
from dask_dclbm.store.ingest_plan import IngestPlan
from dask_dclbm.store.manifest import BYTES_PER_ENTRY, ChunkRecord

# A delta is folded into its base beyond this share of it. Merging a larger one slows each load.
_LARGEST_DELTA = 1 / 20


@dataclass(frozen=True)
class Site:
    """What all tasks share: the store, and the plan of their memory."""

    root: str
    plan: IngestPlan


def build_chunk(order: ChunkOrder, site: Site) -> ChunkRecord:
    """Write a chunk. Every attempt writes segments of its own, so it may be repeated."""
    fresh, at_once = Rows.empty(), 1.3 * site.plan.chunk_size
    # Summing in rounds bounds the memory where one row has most of the events.
    for events in order.events.split(BYTES_PER_ENTRY * at_once, at_once) if order.events else ():
        fresh = fresh.plus(_summed(events))
        if len(fresh.cells) > at_once:
            site.plan.require_room_for(len(fresh.cells))
    if len(order.old) == 1 and order.old[0].slots == order.slots and order.old[0].base:
        return _extend(site.root, order.old[0], fresh) if len(fresh.ids) else order.old[0]
    rows = Rows.empty()
    for old in order.old:
        whole = Rows(
            layout.read_row_ids(site.root, old), layout.read_layers(site.root, old).merged()
        )
        rows = rows.plus(whole.within(order.slots))
    return _rewrite(site.root, order.slots, rows.plus(fresh))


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


def _extend(root: str, record: ChunkRecord, fresh: Rows) -> ChunkRecord:
    """Add `fresh` to the chunk's delta, and compact the chunk if that has grown large."""
    old = layout.read_layers(root, record)
    ids, old_places, fresh_places = unite_ids(layout.read_row_ids(root, record), fresh.ids)
    in_base = np.zeros(len(ids), bool)
    in_base[old_places] = old.in_base
    base, delta = (cells.spread(old_places, len(ids)) for cells in (old.base, old.delta))
    added = fresh.cells.spread(fresh_places, len(ids))
    layers = layout.Layers(base, delta.plus(added), in_base)
    if len(layers.delta) > _LARGEST_DELTA * len(base):
        return _rewrite(root, record.slots, Rows(ids, layers.merged()))
    return replace(
        record,
        n_rows=len(ids),
        nnz=record.nnz + layers.delta.count_cells(base) - delta.count_cells(base),
        total_weight=record.total_weight + _total(added.weights),
        delta=layout.write_delta(root, ids, layers),
    )


def _rewrite(root: str, slots: range, rows: Rows) -> ChunkRecord:
    if not len(rows.ids):
        return ChunkRecord(slots.start, slots.stop)
    totals = len(rows.ids), rows.cells.count_cells(), _total(rows.cells.weights)
    return ChunkRecord(slots.start, slots.stop, *totals, layout.write_base(root, rows))


def _total(weights: np.ndarray) -> float:
    with np.errstate(over="ignore"):  # An infinite total is refused before it is published.
        return float(weights.sum(dtype=np.float64))
