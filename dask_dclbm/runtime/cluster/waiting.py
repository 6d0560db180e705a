"""Wait for a cluster's tasks, but not for ever, and release them if anything goes wrong."""

import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, Future, KilledWorker

from dask_dclbm.runtime.budget import format_size
from dask_dclbm.runtime.cluster.scheduler import is_connected

# Seconds without a finished task, after which the workers are asked whether they have paused.
PATIENCE = 30.0
POLL_SECONDS = 1.0


def as_finished(
    client: Client, futures: Sequence[Future], unless: Callable[[], bool] | None = None
) -> Iterator[Future]:
    """Yield futures as they finish. Raise an error if a task fails or the cluster has stalled.

    `unless` is called whenever nothing has finished for a while, and ends the wait if it is true.
    """
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left, stalled, quiet_since = len(futures), False, time.monotonic()
    while left:
        try:
            future = finished.get(timeout=POLL_SECONDS)
        except queue.Empty:
            if not is_connected(client):
                raise ConnectionError("The connection to the scheduler is closed") from None
            if unless and unless():
                return
            if time.monotonic() - quiet_since >= PATIENCE:
                worker = _stalling_worker(client)
                if worker and stalled:
                    raise _paused(worker) from None
                stalled, quiet_since = worker is not None, time.monotonic()
            continue
        if future.status in ("error", "cancelled"):
            future.result()
        left, stalled, quiet_since = left - 1, False, time.monotonic()
        yield future


def _paused(worker: dict[str, Any]) -> ChildProcessError:
    return ChildProcessError(
        f"Dask has paused the worker {worker['name']}, which holds "
        f"{format_size(worker['metrics']['memory'])} of its "
        f"{format_size(worker['memory_limit'])}, and nothing is running. Restart the "
        "workers, or raise their memory limit"
    )


def _stalling_worker(client: Client) -> dict[str, Any] | None:
    """Return a worker that has paused, if no task is running anywhere."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    if any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers):
        return None
    return next((worker for worker in workers if worker["status"] == "paused"), None)


@contextmanager
def cancelling(client: Client, futures: Sequence[Future]) -> Iterator[None]:
    """Cancel `futures` if the block fails or is interrupted."""
    try:
        yield
    except BaseException as error:
        with suppress(Exception):
            client.cancel(futures)
        if isinstance(error, KilledWorker):
            raise ChildProcessError(
                f"Several workers in turn died while running {error.task}. If their logs "
                "show that they ran out of memory, raise their memory limit"
            ) from error
        raise
