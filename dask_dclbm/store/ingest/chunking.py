"""Which chunks an append writes. The data and the size of a chunk decide, never the cluster."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeVar

from dask_dclbm.runtime.exchange import Bucket
from dask_dclbm.store.format.id_tables import N_SLOTS
from dask_dclbm.store.format.manifest import ENTRIES_PER_ROW, ChunkRecord
from dask_dclbm.store.ingest.shuffle import Spill, estimate_rows

Item = TypeVar("Item")

# In chunk sizes. The gap between the two keeps small appends from splitting and joining in turn.
_SPLIT_ABOVE = 1.25
_JOIN_BELOW = 0.5


@dataclass(frozen=True)
class ChunkOrder:
    """An order for the chunk of `slots`, made of those rows of `old` and of `events`."""

    slots: range
    old: tuple[ChunkRecord, ...]
    events: Bucket | None = None


def orders_to_add(
    chunks: Sequence[ChunkRecord], spills: Sequence[Spill], chunk_size: int
) -> list[ChunkOrder]:
    """Return an order for every chunk that there may be once `spills` are added, in order.

    Hashes spread the events evenly. A chunk that would overflow is split.
    """
    n_rows = min(estimate_rows(spills), sum(spill.n_events for spill in spills))
    arriving = sum(spill.size for spill in spills) + ENTRIES_PER_ROW * n_rows
    orders = []
    for chunk in chunks or [ChunkRecord(0, N_SLOTS)]:
        size = (chunk.size + arriving * len(chunk.slots) / N_SLOTS) / chunk_size
        # An even number keeps two cores, or any even number of them, busy to the end of a pass.
        n_parts = 2 * math.ceil(size / 2) if size > (_SPLIT_ABOVE if chunk.base else 1) else 1
        cuts = {chunk.start + len(chunk.slots) * part // n_parts for part in range(n_parts + 1)}
        orders += [ChunkOrder(range(*ends), (chunk,)) for ends in pairwise(sorted(cuts))]
    return orders


def with_events(orders: Sequence[ChunkOrder], events: Sequence[Bucket]) -> list[ChunkOrder]:
    """Give each order its events, and drop the orders for old chunks that get none."""
    pairs = list(zip(orders, events, strict=True))
    touched = {order.old[0].start for order, bucket in pairs if bucket.urls}
    return [replace(order, events=some) for order, some in pairs if order.old[0].start in touched]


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
