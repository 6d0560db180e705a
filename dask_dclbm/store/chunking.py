"""Which chunks an append writes. The data and the size of a chunk decide, never the cluster."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from dask_dclbm.store.id_tables import N_SLOTS
from dask_dclbm.store.manifest import BYTES_PER_ENTRY, ENTRIES_PER_ROW, ChunkRecord
from dask_dclbm.store.shuffle import Extent, Spill, estimate_rows

Item = TypeVar("Item")

# In chunk sizes. The gap between the two keeps small appends from splitting and joining in turn.
_SPLIT_ABOVE = 1.25
_JOIN_BELOW = 0.5


@dataclass(frozen=True)
class ChunkOrder:
    """An order for the chunk of `slots`, made of those rows of `old` and of `extents`."""

    slots: range
    old: tuple[ChunkRecord, ...]
    extents: tuple[Extent, ...] = ()


def orders_to_add(
    chunks: Sequence[ChunkRecord], spills: Sequence[Spill], chunk_size: int
) -> list[ChunkOrder]:
    """Return the orders that put `spills` into `chunks`, splitting those that would overflow."""
    arriving = np.maximum(
        sum(spill.edges for spill in spills),
        sum(spill.offsets for spill in spills) // BYTES_PER_ENTRY,
    )
    bucket_edges = np.linspace(0, N_SLOTS, len(arriving))
    n_rows = min(estimate_rows(spills), sum(spill.n_events for spill in spills))
    orders = []
    for chunk in chunks or [ChunkRecord(0, N_SLOTS)]:
        before, after = np.interp([chunk.start, chunk.stop], bucket_edges, arriving)
        if before == after:
            continue
        for_rows = ENTRIES_PER_ROW * n_rows * len(chunk.slots) / N_SLOTS
        size = (chunk.size + after - before + for_rows) / chunk_size
        # An even number keeps two cores, or any even number of them, busy to the end of a pass.
        n_parts = 2 * math.ceil(size / 2) if size > (_SPLIT_ABOVE if chunk.base else 1) else 1
        cuts = {chunk.start + len(chunk.slots) * part // n_parts for part in range(n_parts + 1)}
        for start, stop in pairwise(sorted(cuts)):
            extents = (spill.extent(range(start, stop)) for spill in spills)
            filled = tuple(extent for extent in extents if extent.size)
            orders.append(ChunkOrder(range(start, stop), (chunk,), filled))
    return orders


def orders_to_join(chunks: Sequence[ChunkRecord], chunk_size: int) -> list[ChunkOrder]:
    """Return the orders that join small neighbours, as are left where events mostly repeat."""
    groups = grouped(chunks, [chunk.size for chunk in chunks], _JOIN_BELOW * chunk_size)
    return [
        ChunkOrder(range(group[0].start, group[-1].stop), tuple(group))
        for group in groups
        if len(group) > 1
    ]


def grouped(items: Sequence[Item], sizes: Sequence[int], limit: float) -> Iterator[list[Item]]:
    """Yield runs of consecutive items whose sizes sum to at most `limit`, or single items."""
    group: list[Item] = []
    total = 0
    for item, size in zip(items, sizes, strict=True):
        if group and total + size > limit:
            yield group
            group, total = [], 0
        group.append(item)
        total += size
    if group:
        yield group
