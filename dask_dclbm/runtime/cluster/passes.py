"""One pass on a cluster: a batch of chunks for each thread, shared with workers that join."""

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

# Dask takes a task that has never run for half a second of work.
_PLACEHOLDER_SECONDS = 0.5
_MOST_PLACEHOLDERS = 256
_CHUNKS_WORTH_A_THREAD = 2
_RESOURCE_OF_NO_WORKER = {"dclbm-placeholder": 1}


@dataclass
class _Batch:
    """`task` runs through the chunks. `total` is certain to be of `places`, and of no others."""

    number: int
    places: list[Place]
    worker: str | None
    task: Future
    total: Future


class Pass:
    """Deals chunks to threads. While the cluster stays the same, no batch ever changes.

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
        """Ask for more workers, and give work to any that have come. Tell whether totals changed.

        Call it now and then while the pass lasts.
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
        # All the chunks of an array that a task names must be in memory at once.
        count = min(len(freed), max(len(idle), -(-len(freed) // longest)))
        for number in range(count):
            self.start(idle[number % len(idle)], freed[number::count])
        return True

    def close(self) -> None:
        """Stop asking for workers."""
        self._placeholders.clear()

    def _ask_for_workers(self, running: list[_Batch]) -> None:
        """Show the scheduler the work that waits within the batches, as tasks that cannot run.

        An adaptive cluster never grows beyond a thread for each task that it knows of. As Dask
        does for a task, we suppose that a pass will take as long again as it has taken.
        """
        seconds = (time.monotonic() - self._began) * len(running)
        threads = sum(len(batch.places) for batch in running) // _CHUNKS_WORTH_A_THREAD
        wanted = min(threads - len(running), seconds // _PLACEHOLDER_SECONDS, _MOST_PLACEHOLDERS)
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
            # Also without an answer, which may have been lost after the batch was shortened.
            redo, inputs = self._fold(batch.places, None)
            settle = partial(worker.settle, len(batch.places), redo)
            batch.total = self._submit(settle, batch.task, *inputs, on=batch.worker)
        return sorted(freed, key=lambda place: place[0])

    def _fold(
        self, places: list[Place], number: int | None
    ) -> tuple[Callable[..., Any], list[Future]]:
        roots = [self._roots[position] for position, _, _ in places] if self._roots else []
        fold = partial(worker.fold_batch, self._step, places, self._visit, number)
        return fold, [self._state, *roots]
