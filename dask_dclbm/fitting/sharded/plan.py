"""Project the peak memory of a sharded fit, which grows with the members but not the clusters."""

from dataclasses import dataclass, replace
from typing import Any

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting import memory
from dask_dclbm.fitting.memory import MemoryPlan
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.sharded.core import CHUNK_WORK, CoreSize
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model import posteriors
from dask_dclbm.options.settings import DEFAULT_CAP, FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.budget import LIBRARIES, chunk_memory, format_size
from dask_dclbm.runtime.machine import machine_memory
from dask_dclbm.runtime.threads import ThreadRuntime

# Bytes on a worker for each member of the larger side: its packed posterior and its bins in the
# report, as a task's pickle, unpickled, and on the way to another worker.
_WORKER_MEMBER = 3 * (8 + 4)
# Bytes in a task for each column: its degree or its evidence, and that on its way to the driver.
_TASK_COLUMN = 2 * 8
# Bytes for each cell of a chunk, beyond the chunk, while it is sent to the shards or sorted there.
_SHARDING_CELL = 30
# Bytes in the driver for each column: its id, its degree, the posteriors of two iterations, its
# line of the label table, the copies that are made to send those, and the same of a warm start.
_DRIVER_COLUMN = 130
# And for each row: its packed posterior as it arrives, joined, and pickled for the workers.
_DRIVER_ROW = 4 * 8
# With tied labels each link is in two shards. The workers also get each node's row and label, and
# the driver keeps the untied fit and the best start.
_WORKER_NODE, _DRIVER_NODE = 3 * (4 + 2), 24
# A cell of the core is an index and a weight, in the driver and on a worker.
CORE_CELL = 8
# A cell in a shard's file, and in the file that leads to it.
_SCRATCH_CELL = 8 + 12
# A core is worth searching with so many columns for each cluster.
_LEAST_COLUMNS_A_CLUSTER = 20
_MOST_ROWS = 2**31 - 1


@dataclass(frozen=True)
class ShardedPlan:
    """Projected bytes. `core_plan` is that of the search, on a core of the largest `core` size."""

    totals: Totals
    n_chunks: int
    scratch: int
    core: CoreSize
    core_plan: MemoryPlan
    task: int
    cache: int
    driver: int

    @property
    def auto_cap(self) -> int:
        return self.core_plan.auto_cap

    @property
    def worker(self) -> int:
        """The peak of one worker process."""
        passes = LIBRARIES + self.core_plan.budget.threads * self.task + self.cache
        return max(passes, self.core_plan.worker)

    def describe(self) -> str:
        """Write the plan for a user."""
        totals, budget = self.totals, self.core_plan.budget
        return "\n".join(
            [
                *memory.describe_sizes(totals, self.n_chunks, self.core_plan.shape),
                f"Core     searches up to {self.core.n_columns:,} of the columns, in up to "
                f"{self.core.n_cells:,} nonzeros",
                f"Shards   a copy by column takes up to {format_size(self.scratch)} "
                "of scratch files",
                *memory.describe_peaks(self.worker, budget, self.task, self.cache, self.driver),
            ]
        )


@dataclass(frozen=True)
class _Needs:
    """The bytes of each task, those that a worker's tasks share, and the driver's."""

    task: int
    shared: int
    driver: int

    @classmethod
    def of(
        cls, matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, tied: bool
    ) -> "_Needs":
        rows, columns = matrix.n_rows, matrix.n_columns
        shape = SizeRule.of(settings, memory.totals_of(matrix), DEFAULT_CAP).ceiling
        cells = max(source.nnz for source in matrix.sources) * (1 + tied)
        labelling = chunk_memory(matrix, memory.labelling_bytes(shape, settings))
        task = max(chunk_memory(matrix, 0) + _SHARDING_CELL * cells, labelling)
        members = (_DRIVER_COLUMN + _DRIVER_NODE * tied) * columns + _DRIVER_ROW * rows
        # On threads, the tasks share their process with the driver, and nothing is pickled.
        is_local = isinstance(runtime, ThreadRuntime)
        shared = (
            members * 2 // 3
            if is_local
            else (_WORKER_MEMBER + _WORKER_NODE * tied) * max(rows, columns)
        )
        return cls(task + _TASK_COLUMN * columns, shared, memory.DRIVER_LIBRARIES + members)


def has_room(matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, tied: bool) -> bool:
    """Tell whether the passes fit, on the fewest threads that the runtime can have."""
    needs = _Needs.of(matrix, settings, runtime, tied)
    fits = runtime.fewest_threads * needs.task + needs.shared <= runtime.budget.usable
    return fits and needs.driver <= machine_memory() and matrix.n_rows <= _MOST_ROWS


def plan_sharded(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, tied: bool
) -> ShardedPlan:
    """Plan from the matrix's sizes alone. Raises InputError if the fit cannot fit."""
    totals, needs = memory.totals_of(matrix), _Needs.of(matrix, settings, runtime, tied)
    what = f"{totals.n_rows:,} rows and {totals.n_columns:,} columns"
    if totals.n_rows > _MOST_ROWS:
        raise InputError(
            f"A fit of so many columns can have {_MOST_ROWS:,} rows, and this one has {what}. Fit "
            "a part of the rows, and predict the rest."
        )
    runtime.limit_threads(needs.task, needs.shared)
    task = needs.task + needs.shared // runtime.budget.threads
    memory.require_room(runtime.budget, task, needs.driver, what, "or use fewer rows and columns")
    core = _core_size(matrix, settings, runtime)
    core_plan = memory.plan_whole(
        _largest_core(matrix, core), settings, runtime, beside=resident(matrix, core, runtime)
    )
    budget = runtime.budget
    share = -(-budget.threads * 2 * (8 * totals.nnz + 8 * totals.n_rows) // runtime.slots)
    cache = min(budget.cache_memory(task), share)
    driver = max(needs.driver, core_plan.driver + _held_in_driver(matrix, core))
    scratch = _SCRATCH_CELL * totals.nnz * (1 + tied)
    return ShardedPlan(totals, len(matrix.sources), scratch, core, core_plan, task, cache, driver)


def resident(matrix: ChunkedMatrix, core: CoreSize, runtime: Runtime) -> int:
    """Return the bytes that a worker's process holds beside the search of the core."""
    if isinstance(runtime, ThreadRuntime):
        return _held_in_driver(matrix, core)
    return CORE_CELL * core.n_cells


def _held_in_driver(matrix: ChunkedMatrix, core: CoreSize) -> int:
    return CORE_CELL * core.n_cells + (8 + 4) * matrix.n_columns  # Degrees, and places in the core.


def _core_size(matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime) -> CoreSize:
    """Return the largest core whose search has room for its whole sample."""
    size = max(SizeRule.of(settings, memory.totals_of(matrix), DEFAULT_CAP).ceiling)
    columns, cells = TUNING.core_columns, 2 * TUNING.large_sample * TUNING.sample_cells
    if settings.max_clusters != "auto" or not settings.chooses_sizes:
        columns, cells = max(columns, posteriors.MANY_VALUES // max(size, DEFAULT_CAP)), cells // 2
    cells = min(cells, matrix.nnz, runtime.budget.usable // (8 * CORE_CELL))
    core = CoreSize(min(columns, matrix.n_columns), max(cells, 1))
    while core.n_columns > _LEAST_COLUMNS_A_CLUSTER * size:
        largest, beside = _largest_core(matrix, core), resident(matrix, core, runtime)
        if memory.has_room(largest, settings, runtime, beside, TUNING.sample_cells_per_column):
            break
        core = replace(core, n_columns=core.n_columns * 7 // 8)
    return core


@dataclass(frozen=True)
class _ChunkSize:
    n_rows: int
    nnz: int


def _largest_core(matrix: ChunkedMatrix, core: CoreSize) -> ChunkedMatrix:
    """Return a stand-in for a core, with sizes but no cells. Its rows have eight cells each."""
    count = -(-core.n_cells // CHUNK_WORK)
    chunk: Any = _ChunkSize(
        min(core.n_cells // 8, matrix.n_rows) // count + 1, core.n_cells // count
    )
    return replace(matrix, sources=(chunk,) * count, n_columns=core.n_columns)
