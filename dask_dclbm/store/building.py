"""The task that writes one chunk, from the chunks it replaces and its share of the spills."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import as_text
from dask_dclbm.readers.arrays import from_numpy, single
from dask_dclbm.store import layout
from dask_dclbm.store.cells import NO_PERIODS, Rows, sum_events
from dask_dclbm.store.chunking import ChunkOrder, grouped
from dask_dclbm.store.id_tables import encode_ids, rank_ids, slots_of, unite_ids
from dask_dclbm.store.manifest import ChunkRecord
from dask_dclbm.store.shuffle import Extent

# A delta is folded into its base beyond this share of it. Merging a larger one slows each load.
_LARGEST_DELTA = 1 / 20


@dataclass(frozen=True)
class Site:
    """What all tasks share: the store, and the size of a chunk."""

    root: str
    chunk_size: int


def build_chunk(order: ChunkOrder, site: Site) -> ChunkRecord:
    """Write a chunk. Every attempt writes segments of its own, so it may be repeated."""
    fresh = Rows.empty()
    sizes = [extent.size for extent in order.extents]
    # Summing in rounds bounds the memory where one row has most of the events.
    for extents in grouped(order.extents, sizes, 1.3 * site.chunk_size):
        fresh = fresh.plus(_sum_extents(extents, order.slots))
    if len(order.old) == 1 and order.old[0].slots == order.slots and order.old[0].base:
        return _extend(site.root, order.old[0], fresh) if len(fresh.ids) else order.old[0]
    rows = Rows.empty()
    for old in order.old:
        whole = Rows(
            layout.read_row_ids(site.root, old), layout.read_layers(site.root, old).merged()
        )
        rows = rows.plus(whole.within(order.slots))
    return _rewrite(site.root, order.slots, rows.plus(fresh))


def _sum_extents(extents: Sequence[Extent], slots: range) -> Rows:
    tables = [extent.batches.table(extent.schema) for extent in extents]
    weights, periods = _weights(tables), _periods(tables)
    ids, codes = encode_ids([part for table in tables for part in table["row"].chunks])
    del tables
    columns = np.concatenate([extent.positions.integers() for extent in extents])
    found = slots_of(ids)
    is_ours = (slots.start <= found) & (found <= slots[-1])
    ids, places = rank_ids(as_text(ids.filter(from_numpy(is_ours))))
    rows = np.full(len(is_ours), len(ids), np.int32)
    rows[is_ours] = places
    rows = rows[codes]
    del codes
    return Rows(ids, sum_events(rows, columns, weights, periods, len(ids)))


def _weights(tables: Sequence[pa.Table]) -> np.ndarray:
    if not any("weight" in table.column_names for table in tables):
        return np.empty(0)
    parts = [
        np.from_dlpack(single(table["weight"]))
        if "weight" in table.column_names
        else np.ones(len(table))
        for table in tables
    ]
    return np.concatenate(parts, dtype=np.float64)


def _periods(tables: Sequence[pa.Table]) -> np.ndarray:
    if "period" not in tables[0].column_names:
        return NO_PERIODS
    return np.concatenate([np.from_dlpack(single(table["period"])) for table in tables])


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
