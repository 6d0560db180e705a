"""Project the memory of a sharded fit, which grows with the members but not with the clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.plans.dense import DenseMemory
from dask_dclbm.fitting.plans.plan import DRIVER_LIBRARIES, Plan, ShardingPlan, require_memory
from dask_dclbm.fitting.samples.core import CHUNK_WORK, CoreSize
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model import posteriors
from dask_dclbm.options.settings import DEFAULT_CAP, FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.budget import chunk_memory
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
_WORKER_NODE, _DRIVER_NODE = 3 * (4 + 2), 48
# A cell of the core is an index and a weight, in the driver and on a worker.
_CORE_CELL = 8
# A cell in a shard's file, and in the file from which that is made.
_SCRATCH_CELL = 8 + 12
# A core is not shrunk below this many columns for each cluster.
_LEAST_COLUMNS_A_CLUSTER = 20
_MOST_ROWS = 2**31 - 1


@dataclass(frozen=True)
class ShardedMemory:
    """The needs of one fit, which goes on with `tied` labels or does not."""

    matrix: ChunkedMatrix
    settings: FitSettings
    runtime: Runtime
    tied: bool = False

    def plan(self, least_cap: int = DEFAULT_CAP) -> Plan:
        """Return the plan, or raise InputError if the fit cannot fit. See `DenseMemory.plan`."""
        matrix, runtime = self.matrix, self.runtime
        what = f"{matrix.n_rows:,} rows and {matrix.n_columns:,} columns"
        if matrix.n_rows > _MOST_ROWS:
            raise InputError(
                f"A fit of so many columns can have {_MOST_ROWS:,} rows, and this one has {what}. "
                "Fit a part of the rows, and predict the rest."
            )
        runtime.limit_threads(self._task, self._shared)
        task = self._task + self._shared // runtime.budget.threads
        require_memory(runtime.budget, task, self._driver, what, "or use fewer rows and columns")
        core = self._core_size(least_cap)
        core_plan = self._largest_core(core).plan(least_cap)
        sharding = ShardingPlan(core, core_plan, _SCRATCH_CELL * matrix.nnz * (1 + self.tied))
        return Plan(
            matrix,
            self.settings,
            runtime.budget,
            core_plan.shape,
            task,
            self._dense.cache(task, cell_bytes=8, copies=2),
            max(self._driver, core_plan.driver + self._driver_during_search(core)),
            core_plan.auto_cap,
            sharding=sharding,
        )

    def fits(self) -> bool:
        """Tell whether the passes have memory, on the fewest threads that the runtime allows."""
        tasks = self.runtime.fewest_threads * self._task
        on_workers = tasks + self._shared <= self.runtime.budget.usable
        return on_workers and self._driver <= machine_memory() and self.matrix.n_rows <= _MOST_ROWS

    def of_core(self, core: ChunkedMatrix, size: CoreSize) -> DenseMemory:
        """Return the needs of the search on a core of at most this size."""
        reserved = _CORE_CELL * size.n_cells
        if isinstance(self.runtime, ThreadRuntime):
            reserved = self._driver_during_search(size)
        # The core's weights have already been transformed.
        return DenseMemory(core, replace(self.settings, transform="none"), self.runtime, reserved)

    @cached_property
    def _dense(self) -> DenseMemory:
        return DenseMemory(self.matrix, self.settings, self.runtime)

    @cached_property
    def _repeats(self) -> int:
        return self._dense.kept_repeats(self._dense.rule().ceiling)

    @cached_property
    def _task(self) -> int:
        cells = max(source.nnz for source in self.matrix.sources) * (1 + self.tied)
        sharding = chunk_memory(self.matrix, 0) + _SHARDING_CELL * cells
        labelling = self._dense.labelling(self._dense.rule().ceiling)
        return max(sharding, labelling) + _TASK_COLUMN * self.matrix.n_columns

    @cached_property
    def _shared(self) -> int:
        """The bytes beside a worker's tasks. On threads, they are the driver's and not pickled."""
        if isinstance(self.runtime, ThreadRuntime):
            return (self._driver - DRIVER_LIBRARIES) * 2 // 3
        larger_side = max(self.matrix.n_rows, self.matrix.n_columns)
        return (_WORKER_MEMBER + _WORKER_NODE * self.tied) * larger_side + self._repeats

    @cached_property
    def _driver(self) -> int:
        features = self._dense.features(self._dense.rule().ceiling)
        columns = (_DRIVER_COLUMN + _DRIVER_NODE * self.tied) * self.matrix.n_columns
        return (
            DRIVER_LIBRARIES + columns + _DRIVER_ROW * self.matrix.n_rows + self._repeats + features
        )

    def _driver_during_search(self, core: CoreSize) -> int:
        """Return the bytes of the core, and of each column's degree and position in the core."""
        return _CORE_CELL * core.n_cells + (8 + 4) * self.matrix.n_columns + self._repeats

    def _core_size(self, least_cap: int) -> CoreSize:
        """Return the largest core whose search has memory for a full sample."""
        matrix, size = self.matrix, max(self._dense.rule(least_cap).ceiling)
        columns, cells = TUNING.core_columns, 2 * TUNING.large_sample * TUNING.sample_cells
        if self.settings.max_clusters != "auto" or not self.settings.chooses_sizes:
            columns = max(columns, posteriors.MANY_VALUES // max(size, DEFAULT_CAP))
            cells //= 2
        cells = min(cells, matrix.nnz, self.runtime.budget.usable // (8 * _CORE_CELL))
        core = CoreSize(min(columns, matrix.n_columns), max(cells, 1))
        while core.n_columns > _LEAST_COLUMNS_A_CLUSTER * size:
            if self._largest_core(core).fits(least_cap, TUNING.sample_cells_per_column):
                break
            core = replace(core, n_columns=core.n_columns * 7 // 8)
        return core

    def _largest_core(self, size: CoreSize) -> DenseMemory:
        """Return the needs of an imagined core of this size, whose rows have eight cells each."""
        count = -(-size.n_cells // CHUNK_WORK)
        n_rows = -(-min(size.n_cells // 8 + 1, self.matrix.n_rows) // count)
        chunk: Any = SimpleNamespace(n_rows=n_rows, nnz=size.n_cells // count)
        core = replace(self.matrix, sources=(chunk,) * count, n_columns=size.n_columns)
        features, share = self.matrix.features, size.n_columns / self.matrix.n_columns
        columns: Any = features.columns and SimpleNamespace(nnz=int(features.columns.nnz * share))
        row_nnz = features.row_nnz * core.n_rows // self.matrix.n_rows
        return self.of_core(
            replace(core, features=replace(features, columns=columns, row_nnz=row_nnz)), size
        )
