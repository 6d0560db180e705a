"""What runs on a cluster's workers, and what they keep from one task to the next."""

import pickle
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from distributed import get_worker

from dask_dclbm.runtime import base
from dask_dclbm.runtime.base import FoldStep, Place
from dask_dclbm.runtime.chunk_cache import ChunkCache, Visit
from dask_dclbm.runtime.cluster import visibility
from dask_dclbm.runtime.lazy import with_root


class Total(NamedTuple):
    """The result of reducing some chunks, and their number."""

    value: Any
    n_chunks: int


@dataclass
class _Cursor:
    """How many chunks of a batch a running task has begun, and after how many it will stop."""

    begun: int
    stop: int


_CACHE = ChunkCache()
# The batches that are running in this process, by the name of their pass and their number in it.
_CURSORS: dict[tuple[str, int | None], _Cursor] = {}
_CURSORS_LOCK = threading.Lock()


def call(task: bytes, paths: tuple[str, ...], *inputs: Any) -> Any:
    """Run a pickled task, if this worker sees `paths`. Errors are tagged with its address."""
    try:
        visibility.require_here(paths)
        return pickle.loads(task)(*inputs)
    except Exception as error:
        vars(error)["worker"] = get_worker().address
        raise


def fold_batch(
    step: FoldStep[Any],
    batch: list[Place],
    visit: Visit,
    number: int | None,
    shared: Any,
    *roots: Any,
) -> Total:
    """Run `step` over a batch, or over its first chunks if `shorten_batches` is called meanwhile.

    A batch with no `number` is never shortened. `roots` are the chunks of an array, one for
    each place; a store has none.
    """
    if roots:
        pairs = zip(batch, roots, strict=True)
        batch = [(at, row, with_root(changes, root)) for (at, row, changes), root in pairs]
    cursor = _Cursor(1, len(batch))

    def places() -> Iterator[Place]:
        while True:
            yield batch[cursor.begun - 1]
            with _CURSORS_LOCK:
                if cursor.begun == cursor.stop:
                    return
                cursor.begun += 1

    with _CURSORS_LOCK:
        _CURSORS[visit.name, number] = cursor
    try:
        value = base.fold_chunks(step, base.load_each(places(), _CACHE, visit), shared)
        return Total(value, cursor.stop)
    finally:
        with _CURSORS_LOCK:
            _CURSORS.pop((visit.name, number), None)


def shorten_batches(visit_name: str, numbers: list[int], share: float) -> dict[int, int]:
    """Let these batches of a pass keep only `share` of the chunks that they have not begun.

    Returns the new length of each that is running here, by its number.
    """
    with _CURSORS_LOCK:
        running = {n: _CURSORS[visit_name, n] for n in numbers if (visit_name, n) in _CURSORS}
        for cursor in running.values():
            cursor.stop = cursor.begun + int(share * (cursor.stop - cursor.begun))
        return {number: cursor.stop for number, cursor in running.items()}


def check_total(n_chunks: int, redo: Callable[..., Total], total: Total, *inputs: Any) -> Total:
    """Return `total` if it covers the first `n_chunks` chunks of its batch, or else recompute it.

    If a worker dies, Dask runs its shortened task again at the full length.
    """
    return total if total.n_chunks == n_chunks else redo(*inputs)


def add_totals(combine: Callable[[Any, Any], Any], *totals: Total) -> Total:
    """Combine totals of different chunks."""
    value = reduce(combine, (total.value for total in totals))
    return Total(value, sum(total.n_chunks for total in totals))


def forget() -> None:
    """Drop all that this worker keeps between tasks."""
    _CACHE.clear()
    visibility.forget()
