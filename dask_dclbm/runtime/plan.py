"""How a process's memory is shared between its libraries, its tasks and its cache."""

from dataclasses import dataclass

from dask_dclbm.chunks import CHUNK_NNZ

MIB = 2**20
# Python with Dask, Numba, Arrow, Zarr and scikit-learn loaded.
LIBRARIES = 320 * MIB
# Dask pauses a worker at 80% of its limit, and cannot spill memory that it does not manage.
USABLE_SHARE = 0.75
SMALLEST_LIMIT = int((LIBRARIES + 32 * MIB) / USABLE_SHARE)
_TASK_SHARE = 0.56
_LARGEST_TASK = 1024 * MIB
_INGEST_BYTES_PER_NONZERO = 64


@dataclass(frozen=True)
class Budget:
    """The memory limit, in bytes, of the tightest worker, and the tasks that it runs at once."""

    limit: int
    threads: int

    @property
    def usable(self) -> int:
        """Bytes for tasks and cached chunks together."""
        return int(self.limit * USABLE_SHARE) - LIBRARIES

    @property
    def task_memory(self) -> int:
        """Bytes for a task that can choose its own size."""
        share = int(self.usable * _TASK_SHARE) // self.threads
        return min(max(share, 16 * MIB), _LARGEST_TASK)

    def cache_memory(self, task: int) -> int:
        """Bytes left for cached chunks while every thread runs a task of `task` bytes."""
        return max(self.usable - self.threads * task, 0)

    def limit_needed(self, task: int) -> int:
        """The least memory limit under which every thread can run a task of `task` bytes."""
        return int((LIBRARIES + self.threads * task) / USABLE_SHARE)


def chunk_nnz(task_memory: int) -> int:
    """Return the nonzeros that a chunk should hold, so that one task can build it."""
    return min(CHUNK_NNZ, task_memory // _INGEST_BYTES_PER_NONZERO)


def format_size(size: float) -> str:
    """Write a number of bytes as MiB or GiB."""
    return f"{size / MIB:,.0f} MiB" if size < 10_000 * MIB else f"{size / 1024 / MIB:,.1f} GiB"
