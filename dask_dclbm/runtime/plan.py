"""How a process's memory is shared between its libraries, its tasks and its cache."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from dask_dclbm.chunks import CHUNK_NNZ

MIB = 2**20
# A worker that has fitted a tiny matrix, and so loaded Dask, Numba, Arrow and scikit-learn.
LIBRARIES = 480 * MIB
# Dask pauses a worker at 80% of its limit, and cannot spill memory that it does not manage.
PAUSING_SHARE = 0.75
# Threads and the workers that are started here never pause, so they may come nearer to a limit.
OWN_SHARE = 0.88
_TASK_SHARE = 0.56
SMALLEST_TASK, _LARGEST_TASK = 16 * MIB, 1024 * MIB
_INGEST_BYTES_PER_NONZERO = 64
_CONTAINER_LIMITS = ("memory.max", "memory.high", "memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Budget:
    """The tightest worker's memory limit in bytes, its threads, and the share to plan with."""

    limit: int
    threads: int
    share: float = PAUSING_SHARE

    @property
    def usable(self) -> int:
        """Bytes for tasks and cached chunks together."""
        return int(self.limit * self.share) - LIBRARIES

    @property
    def task_memory(self) -> int:
        """Bytes for a task that can choose its own size."""
        share = int(self.usable * _TASK_SHARE) // self.threads
        return min(max(share, SMALLEST_TASK), _LARGEST_TASK)

    def cache_memory(self, task: int) -> int:
        """Bytes left for cached chunks while every thread runs a task of `task` bytes."""
        return max(self.usable - self.threads * task, 0)

    def limit_needed(self, task: int) -> int:
        """The least memory limit under which every thread can run a task of `task` bytes."""
        return int((LIBRARIES + self.threads * task) / self.share)


def machine_memory() -> int:
    """Return the bytes that this machine, or this container, has.

    `distributed` knows them too, but a run on threads should not wait for its import.
    """
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limit for limit in limits if limit > 0)


def chunk_nnz(task_memory: int) -> int:
    """Return the nonzeros that a chunk should hold, so that one task can build it."""
    return min(CHUNK_NNZ, task_memory // _INGEST_BYTES_PER_NONZERO)


def format_size(size: float) -> str:
    """Write a number of bytes as MiB or GiB."""
    return f"{size / MIB:,.0f} MiB" if size < 10_000 * MIB else f"{size / 1024 / MIB:,.1f} GiB"
