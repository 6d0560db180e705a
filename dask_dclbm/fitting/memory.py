"""Project a fit's peak memory before it starts, and refuse one that cannot fit."""

from dataclasses import dataclass, replace

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.prepare import Totals, require_events
from dask_dclbm.fitting.sample import Sampling
from dask_dclbm.fitting.search.sizes import Shape, SizeRule
from dask_dclbm.fitting.search.tuning import TUNING
from dask_dclbm.fitting.settings import DEFAULT_CAP, HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.fitting.starts.spectral import SPARE_VECTORS
from dask_dclbm.model.padding import padded_width
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.budget import LIBRARIES, MIB, Budget, chunk_memory, format_size
from dask_dclbm.runtime.machine import machine_memory
from dask_dclbm.runtime.threads import ThreadRuntime


@dataclass(frozen=True)
class _StartCost:
    """Measured bytes for each cell of the sample, and for each value of a singular vector."""

    cell: int
    value: int


# The paper's start works in float64, on the sample and on its transpose.
_REGULARISED_START, _PAPER_START = _StartCost(44, 24), _StartCost(62, 36)
_LEAST_VECTORS = 20  # Dask's SVD never carries fewer.
# A cell of the large sample is in its chunk's part, in the rows, in the columns, and in the copy
# that is made while those are built or split: an index and a weight each, and the rows' labels.
_LARGE_SAMPLE_CELL = 36
# The share of a worker's usable memory that the large sample may take.
_LARGE_SAMPLE_SHARE = 0.7
# Float32 tables with a row for each column that are alive at once. In a pass: the scores, their
# aligned copy, a chunk's sums and the running total.
_PASS_TABLES = 4
# In a candidate: the model that it began with and its best, beside those of a pass.
_CANDIDATE_TABLES = 6
# In the driver: the best model, the candidates or the totals that arrive, and the checkpoint.
_DRIVER_TABLES = 12
# Those of the driver that stay alive while tasks run.
_HELD_TABLES = 2
# Tables with a row for each row of a chunk: the posterior, and the lists of its likely rows.
_ROW_TABLES = 2
_LEAST_SAMPLE = 200_000
_DRIVER_LIBRARIES = 360 * MIB  # It needs no scikit-learn.


@dataclass(frozen=True)
class MemoryPlan:
    """Projected bytes. `task` is the largest task's; `cache` is what chunks take on a worker.

    `auto_cap` is the most clusters a side that `--max-clusters auto` has room for.
    """

    totals: Totals
    shape: Shape
    auto_cap: int
    n_chunks: int
    sample_cells: int
    large_sample_cells: int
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
        first, large = (
            f"{100 * cells / (totals.nnz + totals.n_rows):.3g}%"
            for cells in (self.sample_cells, self.large_sample_cells)
        )
        return "\n".join(
            [
                f"Matrix   {totals.n_rows:,} × {totals.n_columns:,}, up to {totals.nnz:,} "
                f"nonzeros in {self.n_chunks:,} chunk(s)",
                f"Clusters up to {self.shape[0]} × {self.shape[1]}",
                f"Sample   {first} of the rows" + f", and then up to {large}" * (large != first),
                f"Worker   projected peak memory {format_size(self.worker)} of "
                f"{format_size(self.budget.limit)}: {self.budget.threads} task(s) of "
                f"{format_size(self.task)}, {format_size(self.cache)} of cached chunks",
                f"Driver   projected peak memory {format_size(self.driver)}",
            ]
        )


def plan_fit(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, least_cap: int = DEFAULT_CAP
) -> MemoryPlan:
    """Plan from the matrix's sizes alone. Raises InputError if the fit cannot fit.

    `--max-clusters auto` must have room for `least_cap` clusters a side.
    """
    require_events(matrix)
    n_rows, n_columns = matrix.n_rows, matrix.n_columns
    totals = Totals(n_rows, n_columns, matrix.nnz, 0.0, n_rows, n_columns)
    auto_cap = _auto_cap(matrix, totals, settings, runtime, least_cap)
    rule = SizeRule.of(settings, totals, auto_cap)
    passes = _Passes.of(matrix, rule.ceiling, settings, runtime)
    cells = _sample_cells(totals, 1)
    # Threads give way before the sample does, so that more cores never mean a weaker search.
    runtime.limit_threads(max(passes.task, _search_bytes(totals, cells, settings)), passes.held)
    budget = runtime.budget
    room = (budget.usable - passes.held) // budget.threads
    while (search := _search_bytes(totals, cells, settings)) > room and cells > _LEAST_SAMPLE:
        cells = max(cells * 15 // 16, _LEAST_SAMPLE)
    large_cells = _large_sample_cells(totals, rule, settings, budget.usable - passes.held)
    if large_cells < 1.5 * cells and large_cells < totals.nnz + n_rows:
        large_cells = cells
    large = _LARGE_SAMPLE_CELL * large_cells // budget.threads if large_cells > cells else 0
    task = max(passes.task, search, large) + passes.held // budget.threads
    share = -(-budget.threads * (12 * matrix.nnz + 8 * n_rows) // runtime.slots)
    cache = min(budget.cache_memory(task), share)
    advice = "or ask for fewer clusters (-k, -l, --max-clusters) or use fewer columns"
    if budget.threads * task > budget.usable:
        fewer = "use fewer threads (--threads, or `dask worker --nthreads`), " * (
            budget.threads > 1
        )
        raise InputError(
            f"This fit needs a memory limit of {format_size(budget.limit_needed(task))} for each "
            f"worker, and has {format_size(budget.limit)}: {n_columns:,} columns with up to "
            f"{max(rule.ceiling)} clusters a side. Raise --memory-limit, {fewer}{advice}."
        )
    if passes.driver > (memory := machine_memory()):
        raise InputError(
            f"This fit needs {format_size(passes.driver)} of memory in the driver, and this "
            f"machine has {format_size(memory)}. Run it on a larger one, {advice}."
        )
    sizes = len(matrix.sources), cells, max(cells, large_cells), task, cache, passes.driver
    return MemoryPlan(totals, rule.ceiling, auto_cap, *sizes, budget)


@dataclass(frozen=True)
class _Passes:
    """The bytes that iterations take: in each task, beside the tasks, and in the driver."""

    task: int
    held: int
    driver: int

    @classmethod
    def of(
        cls, matrix: ChunkedMatrix, shape: Shape, settings: FitSettings, runtime: Runtime
    ) -> "_Passes":
        row_bytes = _row_bytes(shape, settings)
        table = matrix.n_columns * row_bytes
        return cls(
            chunk_memory(matrix, _ROW_TABLES * row_bytes) + _PASS_TABLES * table,
            # On threads, the tasks share their process with the driver.
            _HELD_TABLES * table if isinstance(runtime, ThreadRuntime) else 0,
            _DRIVER_LIBRARIES + _DRIVER_TABLES * table,
        )


def _auto_cap(
    matrix: ChunkedMatrix, totals: Totals, settings: FitSettings, runtime: Runtime, least: int
) -> int:
    """Return the largest cap for which the fewest threads that the runtime can have find room."""
    if settings.max_clusters != "auto":
        return least
    budget = replace(runtime.budget, threads=runtime.fewest_threads)
    for cap in range(HIGHEST_AUTO_CAP, least, -DEFAULT_CAP):
        passes = _Passes.of(matrix, SizeRule.of(settings, totals, cap).ceiling, settings, runtime)
        fits = budget.threads * passes.task + passes.held <= budget.usable
        if fits and passes.driver <= machine_memory():
            return cap
    return least


def _sample_cells(totals: Totals, factor: int) -> int:
    """Return the size of a sample, counting a row as one cell more, before any memory limit."""
    whole = totals.nnz + totals.n_rows
    wanted = factor * max(TUNING.sample_cells, TUNING.sample_cells_per_column * totals.n_columns)
    return whole if whole <= 1.5 * wanted else wanted


def _large_sample_cells(totals: Totals, rule: SizeRule, settings: FitSettings, room: int) -> int:
    if settings.search == "none":
        return 0
    is_fine = max(rule.ceiling) > 2 * DEFAULT_CAP
    wanted = _sample_cells(totals, TUNING.large_sample_if_fine if is_fine else TUNING.large_sample)
    return min(wanted, int(_LARGE_SAMPLE_SHARE * room) // _LARGE_SAMPLE_CELL)


def _row_bytes(shape: Shape, settings: FitSettings) -> int:
    """Return the size of a table's row, with room for spare singular vectors or for splits."""
    size = max(shape)
    spare = SPARE_VECTORS if settings.search == "none" else min(size, SPARE_VECTORS)
    return 4 * padded_width(size + spare)


def _search_bytes(totals: Totals, cells: int, settings: FitSettings) -> int:
    """Return the peak of a task that starts from a sample of `cells` cells, or searches it."""
    shape = SizeRule.of(settings, totals).most
    sampling = Sampling.of(totals, cells, shape[0], settings.seed)
    by_paper = settings.search == "none" or (sampling.whole and not settings.chooses_sizes)
    cost = _PAPER_START if by_paper else _REGULARISED_START
    rank = max(shape) if settings.search == "none" else min(max(shape), TUNING.start_size)
    rows = min(totals.n_rows * sampling.row_rate, cells)
    members = min(rows + totals.n_columns * sampling.column_rate, rows + cells)
    start = members * cost.value * max(rank + SPARE_VECTORS, _LEAST_VECTORS)
    row_bytes = _row_bytes(shape, settings)
    # An earlier start's answer may still be on its way.
    start += _HELD_TABLES * totals.n_columns * row_bytes
    candidate = (_CANDIDATE_TABLES * totals.n_columns + 2 * _ROW_TABLES * rows) * row_bytes
    return int(cells * cost.cell + max(start, candidate))
