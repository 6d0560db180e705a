"""Start a cluster of worker processes on this machine."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster

from dask_dclbm.runtime.budget import Budget

_CONFIG = {
    # On a busy machine, a worker that is slow to restart would be given up for good.
    "distributed.deploy.lost-worker-timeout": "10 minutes",
    # A worker holds almost nothing that Dask could spill, so one that paused would never go on.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": 1.0,
    # With Dask's own setting glibc maps every array afresh, which halves the speed of loading.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # What one thread frees is then there for the others, which saves over 100 MiB at the peak.
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
    # The workers fill the cores, so every timer that wakes in any process takes from the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "500ms",
    # Ctrl-C at a terminal also reaches the workers, which the driver stops in good order.
    "distributed.worker.preload": ["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
}


@contextmanager
def local_cluster(workers: int, budget: Budget) -> Iterator[Client]:
    """Yield a client of a new cluster on the loopback interface. `budget` is per worker."""
    loopback = "127.0.0.1"
    with (
        _environment_for_workers(),
        dask.config.set(_CONFIG),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=budget.threads,
            memory_limit=budget.limit,
            host=loopback,
            dashboard_address=f"{loopback}:0",
            worker_dashboard_address=f"{loopback}:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False, direct_to_workers=True) as client,
    ):
        yield client


@contextmanager
def _environment_for_workers() -> Iterator[None]:
    """Afterwards, restore the variables that are set in this process for its workers to inherit."""
    set_by_dask = dask.config.get("distributed.nanny.pre-spawn-environ", {})
    ours = (key.rpartition(".")[2] for key in _CONFIG if "pre-spawn-environ" in key)
    names = (*set_by_dask, *ours, "PYTHONHASHSEED", "PYTHONWARNINGS")
    before = {name: os.environ.get(name) for name in names}
    # A worker that is ended in mid-task leaves semaphores. Python's tracker, which is started
    # next, frees them, and would say so after the command's last word.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
