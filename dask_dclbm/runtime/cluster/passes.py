"""One pass on a cluster. Each thread gets a batch of chunks, and new workers take over some."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, Future

from dask_dclbm.runtime.base import FoldStep, Place
from dask_dclbm.runtime.chunk_cache import Visit
from dask_dclbm.runtime.cluster import worker

# Dask assumes that a kind of task that has never run takes half a second.
_PLACEHOLDER_SECONDS = 0.5
_MAX_PLACEHOLDERS = 256
_MIN_CHUNKS_PER_THREAD = 2
_RESOURCE_OF_NO_WORKER = {"dclbm-placeholder": 1}


@dataclass
class _Batch:
    """The chunks of one thread.

    `task` reduces them. `total` is the same future until the batch is shortened, and then one that
    makes sure that the total covers exactly `places`.
    """

    number: int
    places: list[Place]
    worker: str | None
    task: Future
    total: Future


class Pass:
    """Runs a batch of chunks on each thread. The batches change only if workers join.

    `submit(task, *inputs, on=worker)` starts a task. `roots` has the chunks of an array by their
    position, and is empty for a store.
    """

    def __init__(
        self,
        client: Client,
        submit: Callable[..., Future],
        step: FoldStep[Any],
        visit: Visit,
        state: Future,
        roots: Mapping[int, Future],
    ) -> None:
        self._client, self._submit = client, submit
        self._step, self._visit, self._state, self._roots = step, visit, state, roots
        self._batches: list[_Batch] = []
        self._threads_used: Counter[str | None] = Counter()
        self._placeholders: list[Future] = []
        self._began = time.monotonic()

    @property
    def totals(self) -> dict[Future, int]:
        """The future of each batch's `Total`, with its number of chunks."""
        return {batch.total: len(batch.places) for batch in self._batches}

    def start(self, address: str | None, places: list[Place]) -> None:
        """Give a batch to one thread of the worker at `address`."""
        number = len(self._batches)
        fold, inputs = self._fold(places, number)
        task = self._submit(fold, *inputs, on=address)
        self._batches.append(_Batch(number, places, address, task, task))
        self._threads_used[address] += 1

    def spread(self) -> bool:
        """Ask for more workers, and give work to new ones. Return whether `totals` changed.

        Call it periodically during the pass.
        """
        running = [batch for batch in self._batches if not batch.task.done()]
        self._ask_for_workers(running)
        if all(len(batch.places) == 1 for batch in running):
            return False
        idle = list((Counter(self._client.nthreads()) - self._threads_used).elements())
        if not idle:
            return False
        longest = max(len(batch.places) for batch in running)
        freed = self._shorten(running, len(running) / (len(running) + len(idle)))
        # The chunks of an array are inputs of their task and must all fit in memory, so no new
        # batch is longer than the longest old one.
        count = min(len(freed), max(len(idle), -(-len(freed) // longest)))
        for number in range(count):
            self.start(idle[number % len(idle)], freed[number::count])
        return True

    def close(self) -> None:
        """Stop asking for workers."""
        self._placeholders.clear()

    def _ask_for_workers(self, running: list[_Batch]) -> None:
        """Submit placeholder tasks, which never run, so that an adaptive cluster grows.

        Such a cluster has at most one thread for each task that it knows of, and cannot see the
        chunks that wait inside a batch. As Dask does for a task, we assume that the pass will take
        as long again as it has taken so far.
        """
        seconds = (time.monotonic() - self._began) * len(running)
        threads = sum(len(batch.places) for batch in running) // _MIN_CHUNKS_PER_THREAD
        wanted = min(threads - len(running), seconds // _PLACEHOLDER_SECONDS, _MAX_PLACEHOLDERS)
        del self._placeholders[max(int(wanted), 0) :]
        if (missing := int(wanted) - len(self._placeholders)) > 0:
            keys = [f"placeholder-{uuid.uuid4().hex}" for _ in range(missing)]
            self._placeholders += self._client.map(
                int, range(missing), key=keys, resources=_RESOURCE_OF_NO_WORKER
            )

    def _shorten(self, running: list[_Batch], share: float) -> list[Place]:
        """Let the batches keep `share` of the chunks that they have not begun; return the rest."""
        self._client.cancel([batch.total for batch in running if batch.total is not batch.task])
        request = self._visit.name, [batch.number for batch in running], share
        answers = self._client.run(worker.shorten_batches, *request, on_error="ignore")
        lengths = {number: n for answer in answers.values() for number, n in answer.items()}
        freed = []
        for batch in running:
            length = lengths.get(batch.number, len(batch.places))
            freed += batch.places[length:]
            batch.places = batch.places[:length]
            # Check the total even if the worker did not reply, since it may have shortened the
            # batch before its reply was lost.
            redo, inputs = self._fold(batch.places, None)
            check = partial(worker.check_total, len(batch.places), redo)
            batch.total = self._submit(check, batch.task, *inputs, on=batch.worker)
        return sorted(freed, key=lambda place: place[0])

    def _fold(
        self, places: list[Place], number: int | None
    ) -> tuple[Callable[..., Any], list[Future]]:
        roots = [self._roots[position] for position, _, _ in places] if self._roots else []
        fold = partial(worker.fold_batch, self._step, places, self._visit, number)
        return fold, [self._state, *roots]
