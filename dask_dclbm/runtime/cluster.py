"""The runtime of a `distributed` cluster."""

import pickle
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, reduce
from operator import add
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix, HeldChunk, LoadedChunk
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Note, Progress, Step
from dask_dclbm.runtime import base
from dask_dclbm.runtime.base import FoldStep, Place, R, Runtime, T
from dask_dclbm.runtime.cache import ChunkCache, Visit
from dask_dclbm.runtime.lazy import LazyChunk, root_of, with_root
from dask_dclbm.runtime.plan import Budget
from dask_dclbm.runtime.waiting import as_finished, cancelling

# Totals that one task, or the driver, adds up at once.
FAN_IN = 4

_CACHE = ChunkCache()


class ClusterRuntime(Runtime):
    """Sends each chunk to the same worker in every pass, where it is likely to be cached."""

    tasks_outlive_failure = True

    def __init__(self, client: Client, budget: Budget, slots: int, progress: Progress) -> None:
        super().__init__(budget, slots, progress)
        self.client = client
        self._placed: dict[str, Future] = {}

    def map(
        self, stage: str, function: Callable[[T, Any], R], items: Iterable[T], shared: Any = None
    ) -> list[R]:
        state, threads = self._share(stage, shared), self._threads()
        futures = [
            # Left alone, the scheduler would queue them all beside `state`.
            self._submit(stage, partial(function, item), state, on=threads[number % len(threads)])
            for number, item in enumerate(items)
        ]
        with cancelling(self.client, futures):
            self._follow(stage, futures, [1] * len(futures))
            return list(self.client.gather(futures))

    def fold(
        self,
        stage: str,
        step: FoldStep[T],
        combine: Callable[[T, T], T],
        matrix: ChunkedMatrix,
        shared: Any = None,
        *,
        report: bool = True,
    ) -> T:
        totals = self._totals(stage, step, matrix, shared, report)
        while len(totals) > FAN_IN:
            totals = [
                self._submit(f"{stage}-sum", partial(_combine, combine), *totals[at : at + FAN_IN])
                for at in range(0, len(totals), FAN_IN)
            ]
        with cancelling(self.client, totals):
            # One total travels while the others are still being worked out.
            fetched = {future: future.result() for future in as_finished(self.client, totals)}
            return reduce(combine, map(fetched.pop, totals))

    def hold(
        self,
        stage: str,
        function: Callable[[LoadedChunk, Any], R],
        finish: Callable[[list[R]], Any],
        matrix: ChunkedMatrix,
        shared: Any = None,
    ) -> Future:
        answers = self._totals(stage, partial(base.collect, function), matrix, shared, True)
        return self._submit(f"{stage}-join", partial(_finish, finish), *answers)

    def require_visible(self, url: str) -> None:
        seen = self.client.run(files.exists, files.absolute(url), on_error="return")
        # A worker that dies as it is asked answers with a broken connection.
        blind = [
            worker
            for worker, answer in seen.items()
            if answer is False or isinstance(answer, (InputError, PermissionError))
        ]
        if blind:
            raise InputError(
                f"{len(blind)} of {len(seen)} workers, such as {blind[0]}, cannot see "
                f"{files.redact(url)}. Use a path that all machines mount, or object storage "
                "for which every worker has the driver and the credentials."
            )

    @contextmanager
    def scheduling(self) -> Iterator[None]:
        with dask.config.set(scheduler=self.client), _large_graphs():
            yield

    def close(self) -> None:
        """Release what this runtime keeps on the workers."""
        self._placed.clear()
        if self.client.status == "running":
            with suppress(OSError):
                self.client.run(_clear_cache, on_error="ignore")

    def _totals(
        self, stage: str, step: FoldStep[T], matrix: ChunkedMatrix, shared: Any, report: bool
    ) -> list[Future]:
        state, visit = self._share(stage, shared), self._visit()
        totals, sizes = [], []
        for worker, batch, roots in self._batches(matrix):
            task = partial(_fold_batch, step, batch, visit)
            totals.append(self._submit(stage, task, state, *roots, on=worker))
            sizes.append(len(batch))
        if report:
            with cancelling(self.client, totals):
                self._follow(stage, totals, sizes)
        return totals

    def _batches(
        self, matrix: ChunkedMatrix
    ) -> Iterator[tuple[str | None, list[Place], list[Future]]]:
        places = base.places(matrix)
        if not isinstance(root_of(matrix.sources[0]), (HeldChunk, LazyChunk)):
            threads = self._threads()[: len(places)]
            for slot, worker in enumerate(threads):
                yield worker, places[slot :: len(threads)], []
            return
        # Arrays live on the cluster as futures. All that a task names must be in memory at
        # once, so a batch is some of the chunks that one worker has.
        roots = [self._place(root_of(source), position) for position, _, source in places]
        for _ in as_finished(self.client, roots):
            pass
        holders, by_worker = self.client.who_has(roots), defaultdict(list)
        for (position, first_row, source), root in zip(places, roots, strict=True):
            holder = min(holders.get(root.key) or [""])
            by_worker[holder].append((position, first_row, with_root(source, None)))
        at_once = max(1, self.task_memory // (16 * max(s.nnz + s.n_rows for s in matrix.sources)))
        for worker, held in by_worker.items():
            count = min(len(held), max(self.budget.threads, -(-len(held) // at_once)))
            for batch in (held[start::count] for start in range(count)):
                yield worker or None, batch, [roots[position] for position, _, _ in batch]

    def _place(self, root: Any, position: int) -> Future:
        if root.token not in self._placed:
            if isinstance(root, LazyChunk):
                self._placed[root.token] = self.client.compute(root.held)
            else:
                threads = self._threads()
                worker = threads[position % len(threads)]
                self._placed[root.token] = self._submit("chunk", partial(_same, root), on=worker)
        return self._placed[root.token]

    def _threads(self) -> list[str | None]:
        """List each worker once for each of its threads."""
        counts = sorted(self.client.nthreads().items())
        if not counts:
            self.progress(Note("The cluster has no workers. Waiting for one to join."))
        return [worker for worker, count in counts for _ in range(count)] or [None]

    def _share(self, stage: str, shared: Any) -> Future:
        # As a task, not scattered: the scheduler can then make it again when its worker dies.
        if isinstance(shared, Future):
            return shared
        return self._submit(f"{stage}-state", partial(_same, shared))

    def _submit(
        self, stage: str, task: Callable[..., Any], *inputs: Future, on: str | None = None
    ) -> Future:
        with _large_graphs():
            return self.client.submit(
                _call,
                cloudpickle.dumps(task),  # The scheduler passes bytes on without decoding them.
                *inputs,
                key=f"{stage.replace(' ', '_')}-{uuid.uuid4().hex}",
                workers=on,
                allow_other_workers=on is not None,
            )

    def _follow(self, stage: str, futures: list[Future], sizes: list[int]) -> None:
        size_of, done = dict(zip(futures, sizes, strict=True)), 0
        self.progress(Step(stage, done, sum(sizes)))
        for future in as_finished(self.client, futures):
            done += size_of[future]
            self.progress(Step(stage, done, sum(sizes)))


@contextmanager
def _large_graphs() -> Iterator[None]:
    """Send a model within a graph, which is deliberate, without Dask's warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _call(task: bytes, *inputs: Any) -> Any:
    return pickle.loads(task)(*inputs)


def _same(value: T) -> T:
    return value


def _fold_batch(step: FoldStep[T], batch: list[Place], visit: Visit, shared: Any, *roots: Any) -> T:
    if roots:
        pairs = zip(batch, roots, strict=True)
        batch = [(at, row, with_root(changes, root)) for (at, row, changes), root in pairs]
    return base.fold_chunks(step, base.load_each(batch, _CACHE, visit), shared)


def _combine(combine: Callable[[T, T], T], *totals: T) -> T:
    return reduce(combine, totals)


def _finish(finish: Callable[[list[R]], Any], *answers: list[tuple[int, R]]) -> Any:
    return finish(base.in_order(reduce(add, answers)))


def _clear_cache() -> None:
    _CACHE.clear()
