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
    # A worker holds almost nothing that Dask could spill, so a paused worker would never resume.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": 1.0,
    # With Dask's own setting glibc maps every array afresh, which halves the speed of loading.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # With one arena, threads reuse each other's freed memory, which saves over 100 MiB at the peak.
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
    # The workers keep all cores busy, so frequent monitoring would slow the work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "500ms",
    # Ctrl-C at a terminal also reaches the workers. They ignore it, and the driver shuts them down.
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
    """Restore, after the block, the environment variables that are set for workers to inherit."""
    set_by_dask = dask.config.get("distributed.nanny.pre-spawn-environ", {})
    ours = (key.rpartition(".")[2] for key in _CONFIG if "pre-spawn-environ" in key)
    names = (*set_by_dask, *ours, "PYTHONHASHSEED", "PYTHONWARNINGS", "__DASK_PARENT_PID")
    before = {name: os.environ.get(name) for name in names}
    # A worker that is stopped during a task leaks semaphores. Python's resource tracker frees them,
    # and would print a warning after the command has finished.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
