"""The runtime of a `distributed` cluster."""

import uuid
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import product
from operator import add
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future

from dask_dclbm.chunks import ChunkedMatrix, HeldChunk, LoadedChunk
from dask_dclbm.progress import Note, Progress, Step
from dask_dclbm.runtime import base
from dask_dclbm.runtime.base import FoldStep, Place, R, Runtime, T
from dask_dclbm.runtime.budget import Budget
from dask_dclbm.runtime.cluster import worker
from dask_dclbm.runtime.cluster.passes import Pass
from dask_dclbm.runtime.cluster.scheduler import is_connected
from dask_dclbm.runtime.cluster.visibility import SharedPaths
from dask_dclbm.runtime.cluster.waiting import as_finished, cancelling
from dask_dclbm.runtime.lazy import LazyChunk, root_of, with_root
from dask_dclbm.runtime.machine import CPU_COUNT

# The most totals that one task, or the driver, combines at once.
FAN_IN = 4
_DRIVER_THREADS = 4


class ClusterRuntime(Runtime):
    """Sends each chunk to the same worker in every pass, where it is likely to be cached."""

    tasks_outlive_failure = True

    def __init__(self, client: Client, budget: Budget, slots: int, progress: Progress) -> None:
        super().__init__(budget, slots, progress)
        self.client = client
        self._placed: dict[str, Future] = {}
        self._paths = SharedPaths(client)

    def map(
        self,
        stage: str,
        function: Callable[[T, Any], R],
        items: Iterable[T],
        shared: Any = None,
        *,
        report: bool = True,
    ) -> list[R]:
        state, threads = self._share(stage, shared), self._threads()
        submit = partial(self._submit, stage, paths=self._paths.mounted())
        futures = [
            # Unless it is given a worker, the scheduler queues every task on the one that has
            # `state`.
            submit(partial(function, item), state, on=threads[number % len(threads)])
            for number, item in enumerate(items)
        ]
        with self._paths.checking_errors(), cancelling(self.client, futures):
            if report:
                self._follow(stage, dict.fromkeys(futures, 1))
            # Fetch each result as it finishes, while the others are still being computed.
            fetched = {future: future.result() for future in as_finished(self.client, futures)}
            return [fetched[future] for future in futures]

    def map_as_finished(
        self,
        stage: str,
        function: Callable[[T, Any], R],
        tasks: Sequence[tuple[T, Any]],
        at_once: int,
    ) -> Iterator[R]:
        waiting, running = deque(tasks), dict[Future, str | None]()
        submit = partial(self._submit, stage, paths=self._paths.mounted())

        def fill_workers() -> None:
            threads, busy = Counter(self._threads()), Counter(running.values())
            for turn, address in product(range(at_once), threads):
                if waiting and busy[address] <= turn < threads[address]:
                    item, shared = waiting.popleft()
                    state = self._share(stage, shared)
                    running[submit(partial(function, item), state, on=address)] = address

        fill_workers()
        while running:
            with self._paths.checking_errors(), cancelling(self.client, list(running)):
                future = next(as_finished(self.client, list(running)))
                del running[future]
                fill_workers()
                yield future.result()

    def map_in_driver(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        # The driver may be on a shared login node, so it uses only a few threads.
        with ThreadPoolExecutor(min(CPU_COUNT, self.slots, _DRIVER_THREADS)) as pool:
            return list(pool.map(function, items))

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
        add_up = partial(worker.add_totals, combine)
        with self._pass(stage, step, matrix, shared) as batches:
            if report:
                self._follow_pass(stage, batches)
            while True:  # Start again whenever a new worker takes over some of the chunks.
                totals = list(batches.totals)
                while len(totals) > FAN_IN:
                    groups = (totals[at : at + FAN_IN] for at in range(0, len(totals), FAN_IN))
                    totals = [self._submit(f"{stage}-sum", add_up, *group) for group in groups]
                with cancelling(self.client, totals):
                    # Fetch each total as it finishes, while the others are still being computed.
                    finished = as_finished(self.client, totals, unless=batches.spread)
                    fetched = {future: future.result() for future in finished}
                if len(fetched) == len(totals):
                    total: T = add_up(*map(fetched.pop, totals)).value
                    return total

    def hold(
        self,
        stage: str,
        function: Callable[[LoadedChunk, Any], R],
        finish: Callable[[list[R]], Any],
        matrix: ChunkedMatrix,
        shared: Any = None,
    ) -> Future:
        with self._pass(stage, partial(base.collect, function), matrix, shared) as batches:
            self._follow_pass(stage, batches)
            return self._submit(f"{stage}-join", partial(_finish, finish), *batches.totals)

    def require_visible(self, url: str) -> None:
        self._paths.require(url)

    @contextmanager
    def scheduling(self) -> Iterator[None]:
        with dask.config.set(scheduler=self.client), _allowing_large_graphs():
            yield

    def close(self) -> None:
        """Release what this runtime keeps on the workers."""
        self._placed.clear()
        if is_connected(self.client):
            with suppress(Exception):  # The work is done, even if the scheduler stops just now.
                self.client.run(worker.forget, on_error="ignore")

    @contextmanager
    def _pass(
        self, stage: str, step: FoldStep[T], matrix: ChunkedMatrix, shared: Any
    ) -> Iterator[Pass]:
        state, roots = self._share(stage, shared), self._roots(matrix)
        submit = partial(self._submit, stage, paths=self._paths.mounted())
        batches = Pass(self.client, submit, step, self._visit(), state, roots)
        with self._paths.checking_errors(), closing(batches):
            for address, places in (
                self._assign_to_holders(matrix, roots) if roots else self._assign(matrix)
            ):
                batches.start(address, places)
            yield batches

    def _assign(self, matrix: ChunkedMatrix) -> Iterator[tuple[str | None, list[Place]]]:
        places = base.places(matrix)
        threads = self._threads()[: len(places)]
        for slot, address in enumerate(threads):
            yield address, places[slot :: len(threads)]

    def _assign_to_holders(
        self, matrix: ChunkedMatrix, roots: Mapping[int, Future]
    ) -> Iterator[tuple[str | None, list[Place]]]:
        """Assign the chunks of an array to the workers that hold them."""
        holders = self.client.who_has(list(roots.values()))
        by_worker: dict[str, list[Place]] = defaultdict(list)
        for position, first_row, source in base.places(matrix):
            choices = sorted(holders.get(roots[position].key) or [""])
            holder = min(choices, key=lambda address: len(by_worker.get(address, ())))
            by_worker[holder].append((position, first_row, with_root(source, None)))
        # All the inputs of a task must be in memory at once, which limits the size of a batch.
        at_once = max(1, self.task_memory // (16 * max(s.nnz + s.n_rows for s in matrix.sources)))
        for address, held in by_worker.items():
            count = min(len(held), max(self.budget.threads, -(-len(held) // at_once)))
            for start in range(count):
                yield address or None, held[start::count]

    def _roots(self, matrix: ChunkedMatrix) -> dict[int, Future]:
        """Put the chunks of an array on the cluster. Those of a store are read by the workers."""
        if not isinstance(root_of(matrix.sources[0]), (HeldChunk, LazyChunk)):
            return {}
        roots = [self._place(root_of(source), at) for at, source in enumerate(matrix.sources)]
        for _ in as_finished(self.client, roots):
            pass
        return dict(enumerate(roots))

    def _place(self, root: Any, position: int) -> Future:
        if root.token not in self._placed:
            if isinstance(root, LazyChunk):
                self._placed[root.token] = self.client.compute(root.held)
            else:
                threads = self._threads()
                address = threads[position % len(threads)]
                self._placed[root.token] = self._submit(
                    "chunk", partial(_identity, root), on=address
                )
        return self._placed[root.token]

    def _threads(self) -> list[str | None]:
        """List each worker once for each of its threads."""
        counts = sorted(self.client.nthreads().items())
        if not counts:
            self.progress(Note("The cluster has no workers. Waiting for one to join."))
        return [address for address, count in counts for _ in range(count)] or [None]

    def _share(self, stage: str, shared: Any) -> Future:
        # As a task, not scattered: the scheduler can then make it again when its worker dies.
        if isinstance(shared, Future):
            return shared
        return self._submit(f"{stage}-state", partial(_identity, shared))

    def _submit(
        self,
        stage: str,
        task: Callable[..., Any],
        *inputs: Future,
        on: str | None = None,
        paths: tuple[str, ...] = (),
    ) -> Future:
        with _allowing_large_graphs():
            return self.client.submit(
                worker.call,
                cloudpickle.dumps(task),  # The scheduler passes bytes on without decoding them.
                paths,
                *inputs,
                key=f"{stage.replace(' ', '_')}-{uuid.uuid4().hex}",
                workers=on,
                allow_other_workers=on is not None,
            )

    def _follow_pass(self, stage: str, batches: Pass) -> None:
        finished = False
        while not finished:
            with cancelling(self.client, list(batches.totals)):
                finished = self._follow(stage, batches.totals, batches.spread)

    def _follow(
        self, stage: str, sizes: Mapping[Future, int], unless: Callable[[], bool] | None = None
    ) -> bool:
        """Report progress as futures finish. Return False if `unless()` ended the wait early."""
        total, done = sum(sizes.values()), 0
        self.progress(Step(stage, done, total))
        for future in as_finished(self.client, list(sizes), unless):
            done += sizes[future]
            self.progress(Step(stage, done, total))
        return done == total


@contextmanager
def _allowing_large_graphs() -> Iterator[None]:
    """Silence Dask's warning about large graphs, since models are sent in them on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _identity(value: T) -> T:
    return value


def _finish(finish: Callable[[list[R]], Any], *answers: worker.Total) -> Any:
    return finish(base.in_order(worker.add_totals(add, *answers).value))
