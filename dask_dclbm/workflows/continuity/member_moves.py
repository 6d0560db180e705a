"""Moves: tables of `id`, `before` and `after`, each member's position in `mu` then and now.

A member with no cluster at one end has −1 there.
"""

from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.store.blocklist import Blocklist, Side

MOVES = pa.schema({"id": pa.string(), "before": pa.int32(), "after": pa.int32()})


def moves_of(ids: pa.Array, before: np.ndarray | int, after: np.ndarray | int) -> pa.Table:
    """Return the moves of those members that have a cluster at either end."""
    ends = [np.broadcast_to(end, len(ids)).astype(np.int32) for end in (before, after)]
    return pa.table([ids.cast(pa.string()), *ends], schema=MOVES).filter(np.maximum(*ends) >= 0)


def without_forgotten(moves: pa.Table, forgotten: Blocklist, side: Side) -> pa.Table:
    """Return the moves without those of members that are gone and `forgotten`."""
    if not len(forgotten) or not len(moves):
        return moves
    is_listed = forgotten.holds(side, moves["id"].combine_chunks())
    return moves.filter(~(is_listed & (moves["after"].to_numpy() < 0)))


def count_flows(moves: pa.Table, shape: tuple[int, int]) -> np.ndarray:
    """Count the members by both ends, in a table of `shape` whose last row and column are −1."""
    cells = np.ravel_multi_index(_ends(moves), shape, mode="wrap")
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def changes_among(moves: pa.Table, before: Sequence[int], after: Sequence[int]) -> pa.Table:
    """Return the members that are new, gone or moved, given the public numbers at both ends."""
    was, now = (
        np.array([*numbers, -1], np.int32)[end]
        for numbers, end in zip((before, after), _ends(moves), strict=True)
    )
    kind = pa.array(["new", "gone", "moved"])
    changed = was != now
    was, now = was[changed], now[changed]
    return pa.table(
        {
            "id": moves["id"].filter(changed),
            "change": kind.take(np.select([was < 0, now < 0], [0, 1], 2)),
            "previous_cluster": was,
            "cluster": now,
        }
    )


def write_moves(url: str, batches: Iterable[pa.Table]) -> None:
    """Write tables of moves to one file, from which each can be read alone."""
    content = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_file(content, MOVES, options=options) as writer:
        for batch in batches:
            columns = [column.combine_chunks() for column in batch.columns]
            writer.write_batch(pa.record_batch(columns, schema=MOVES))
    files.write_atomically(url, content.getvalue().to_pybytes(), durable=False)


def read_moves(url: str, batches: Iterable[int] = (0,)) -> pa.Table:
    """Read some of the tables that `write_moves` wrote, as one."""
    numbers = list(batches)

    def read(file: IO[bytes]) -> pa.Table:
        reader = pa.ipc.open_file(file)
        return pa.Table.from_batches([reader.get_batch(number) for number in numbers], MOVES)

    return files.read_with(url, read, cache_type="none")


def _ends(moves: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    return moves["before"].to_numpy(), moves["after"].to_numpy()
