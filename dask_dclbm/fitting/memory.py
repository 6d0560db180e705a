"""Project a fit's peak memory before it starts, and refuse one that cannot fit."""

from dataclasses import dataclass

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.sample import Sampling, wanted_cells
from dask_dclbm.fitting.search.goal import largest_shape
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.fitting.starts.spectral import SPARE_VECTORS
from dask_dclbm.model.layout import padded_width
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.machine import machine_memory
from dask_dclbm.runtime.plan import LIBRARIES, MIB, Budget, chunk_memory, format_size
from dask_dclbm.runtime.threads import ThreadRuntime

# Bytes that a start takes for each cell of the sample, and for each value of a singular vector.
_REGULARISED_START, _PAPER_START = (44, 24), (62, 36)
_LEAST_VECTORS = 20  # Dask's SVD never carries fewer.
# Float32 tables of column or row size that are alive at once.
_PASS_TABLES, _SEARCH_TABLES, _DRIVER_TABLES, _ROW_TABLES = 4, 6, 12, 2
_HELD_TABLES = 2
_LEAST_SAMPLE = 200_000
_DRIVER_LIBRARIES = 360 * MIB  # It needs no scikit-learn.


@dataclass(frozen=True)
class MemoryPlan:
    """Projected bytes. `task` is the largest task's; `cache` is what chunks take on a worker."""

    totals: Totals
    shape: tuple[int, int]
    n_chunks: int
    sample_cells: int
    task: int
    cache: int
    driver: int
    budget: Budget

    @property
    def worker(self) -> int:
        """The peak of one worker process."""
        return LIBRARIES + self.budget.threads * self.task + self.cache

    def describe(self) -> str:
        """Write the plan for a user."""
        totals = self.totals
        share = self.sample_cells / (totals.nnz + totals.n_rows)
        return "\n".join(
            [
                f"Matrix   {totals.n_rows:,} × {totals.n_columns:,}, up to {totals.nnz:,} "
                f"nonzeros in {self.n_chunks:,} chunk(s)",
                f"Clusters up to {self.shape[0]} × {self.shape[1]}",
                f"Sample   {100 * share:.3g}% of the rows",
                f"Worker   projected peak memory {format_size(self.worker)} of "
                f"{format_size(self.budget.limit)}: {self.budget.threads} task(s) of "
                f"{format_size(self.task)}, {format_size(self.cache)} of cached chunks",
                f"Driver   projected peak memory {format_size(self.driver)}",
            ]
        )


def plan_fit(matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime) -> MemoryPlan:
    """Plan from the matrix's sizes alone. Raises InputError if the fit cannot fit."""
    n_rows, n_columns = matrix.n_rows, matrix.n_columns
    totals = Totals(n_rows, n_columns, matrix.nnz, 0.0, n_rows, n_columns)
    shape = largest_shape(settings, totals)
    row_bytes = _row_bytes(shape, settings)
    table = n_columns * row_bytes
    chunk = chunk_memory(matrix, _ROW_TABLES * row_bytes)
    # On threads, the tasks share this process with the tables that the driver holds meanwhile.
    held = _HELD_TABLES * table if isinstance(runtime, ThreadRuntime) else 0
    cells = wanted_cells(totals)
    # Threads give way before the sample does, so that more cores never mean a weaker search.
    whole_task = max(chunk + _PASS_TABLES * table, _search_bytes(totals, cells, settings))
    runtime.limit_threads(whole_task, held)
    budget = runtime.budget
    room = (budget.usable - held) // budget.threads
    while (search := _search_bytes(totals, cells, settings)) > room and cells > _LEAST_SAMPLE:
        cells = max(cells * 15 // 16, _LEAST_SAMPLE)
    task = max(chunk + _PASS_TABLES * table, search)
    task += held // budget.threads
    share = -(-budget.threads * (12 * matrix.nnz + 8 * n_rows) // runtime.slots)
    cache = min(budget.cache_memory(task), share)
    driver = _DRIVER_LIBRARIES + _DRIVER_TABLES * table
    plan = MemoryPlan(totals, shape, len(matrix.sources), cells, task, cache, driver, budget)
    advice = "or ask for fewer clusters (-k, -l, --max-clusters) or use fewer columns"
    if budget.threads * task > budget.usable:
        fewer = "use fewer threads (--threads, or a worker's --nthreads), " * (budget.threads > 1)
        raise InputError(
            f"This fit needs a memory limit of {format_size(budget.limit_needed(task))} for each "
            f"worker, and has {format_size(budget.limit)}: {n_columns:,} columns with up to "
            f"{max(shape)} clusters a side. Raise --memory-limit, {fewer}{advice}."
        )
    if driver > (memory := machine_memory()):
        raise InputError(
            f"This fit needs {format_size(driver)} of memory in the driver, and this machine has "
            f"{format_size(memory)}. Run it on a larger one, {advice}."
        )
    return plan


def _row_bytes(shape: tuple[int, int], settings: FitSettings) -> int:
    """Return the size of a table's row. The search splits every cluster in two."""
    searches = settings.search != "none"
    return 4 * padded_width(2 * max(shape) if searches else max(shape) + SPARE_VECTORS)


def _search_bytes(totals: Totals, cells: int, settings: FitSettings) -> int:
    """Return the peak of a task that starts from a sample of `cells` cells, or searches it."""
    shape = largest_shape(settings, totals)
    sampling = Sampling.of(totals, cells, shape[0], settings.seed)
    by_paper = sampling.whole or settings.search != "quick"
    per_cell, per_value = _PAPER_START if by_paper else _REGULARISED_START
    rows = min(totals.n_rows * sampling.row_rate, cells)
    members = min(rows + totals.n_columns * sampling.column_rate, rows + cells)
    start = members * per_value * max(max(shape) + SPARE_VECTORS, _LEAST_VECTORS)
    row_bytes = _row_bytes(shape, settings)
    # An earlier start's answer may still be on its way.
    start += _HELD_TABLES * totals.n_columns * row_bytes
    moves = (_SEARCH_TABLES * totals.n_columns + 2 * _ROW_TABLES * rows) * row_bytes
    return int(cells * per_cell + max(start, moves))
