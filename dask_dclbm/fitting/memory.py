"""Project the peak memory of a fit with whole tables, and refuse one that cannot fit."""

from dataclasses import dataclass

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.prepare import Totals, require_events
from dask_dclbm.fitting.sample import Sampling
from dask_dclbm.fitting.sizes import Shape, SizeRule
from dask_dclbm.fitting.starts.spectral import SPARE_VECTORS
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.kernels.padding import padded_width
from dask_dclbm.options.settings import DEFAULT_CAP, HIGHEST_AUTO_CAP, FitSettings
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
DRIVER_LIBRARIES = 360 * MIB  # It needs no scikit-learn.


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
                *describe_sizes(totals, self.n_chunks, self.shape),
                f"Sample   {first} of the rows" + f", and then up to {large}" * (large != first),
                *describe_peaks(self.worker, self.budget, self.task, self.cache, self.driver),
            ]
        )


def describe_sizes(totals: Totals, n_chunks: int, shape: Shape) -> list[str]:
    """Return the first lines of a plan."""
    return [
        f"Matrix   {totals.n_rows:,} × {totals.n_columns:,}, up to {totals.nnz:,} nonzeros in "
        f"{n_chunks:,} chunk(s)",
        f"Clusters up to {shape[0]} × {shape[1]}",
    ]


def describe_peaks(worker: int, budget: Budget, task: int, cache: int, driver: int) -> list[str]:
    """Return the last lines of a plan."""
    return [
        f"Worker   projected peak memory {format_size(worker)} of {format_size(budget.limit)}: "
        f"{budget.threads} task(s) of {format_size(task)}, {format_size(cache)} of cached chunks",
        f"Driver   projected peak memory {format_size(driver)}",
    ]


def totals_of(matrix: ChunkedMatrix) -> Totals:
    """Return the most that a matrix can hold, from its sizes alone."""
    return Totals(matrix.n_rows, matrix.n_columns, matrix.nnz, 0.0, matrix.n_rows, matrix.n_columns)


def plan_whole(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    least_cap: int = DEFAULT_CAP,
    beside: int = 0,
) -> MemoryPlan:
    """Plan a fit with whole tables, while each worker holds `beside` bytes of other things."""
    require_events(matrix)
    totals = totals_of(matrix)
    auto_cap = _auto_cap(matrix, settings, runtime, least_cap, beside)
    rule = SizeRule.of(settings, totals, auto_cap)
    passes = _Passes.of(matrix, rule.ceiling, settings, runtime, beside)
    cells = _sample_cells(totals, 1)
    # Threads give way before the sample does, so that more cores never mean a weaker search.
    runtime.limit_threads(max(passes.task, _search_bytes(totals, cells, settings)), passes.held)
    budget = runtime.budget
    room = (budget.usable - passes.held) // budget.threads
    while (search := _search_bytes(totals, cells, settings)) > room and cells > _LEAST_SAMPLE:
        cells = max(cells * 15 // 16, _LEAST_SAMPLE)
    large_cells = _large_sample_cells(totals, rule, settings, budget.usable - passes.held)
    if large_cells < 1.5 * cells and large_cells < totals.nnz + totals.n_rows:
        large_cells = cells
    large = _LARGE_SAMPLE_CELL * large_cells // budget.threads if large_cells > cells else 0
    task = max(passes.task, search, large) + passes.held // budget.threads
    share = -(-budget.threads * (12 * totals.nnz + 8 * totals.n_rows) // runtime.slots)
    cache = min(budget.cache_memory(task), share)
    what = f"{totals.n_columns:,} columns with up to {max(rule.ceiling)} clusters a side"
    advice = "or ask for fewer clusters (-k, -l, --max-clusters) or use fewer columns"
    if settings.search == "none":
        advice = "or use --search quick, which needs no table of columns × clusters"
    require_room(budget, task, passes.driver, what, advice)
    sizes = len(matrix.sources), cells, max(cells, large_cells), task, cache, passes.driver
    return MemoryPlan(totals, rule.ceiling, auto_cap, *sizes, budget)


def has_room(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    beside: int = 0,
    cells_per_column: int = 0,
    least_cap: int = DEFAULT_CAP,
) -> bool:
    """Tell whether whole tables fit, on the fewest threads that the runtime can have.

    The sample is the least that a plan may have, or has `cells_per_column`.
    """
    totals = totals_of(matrix)
    shape = SizeRule.of(settings, totals, least_cap).ceiling
    passes = _Passes.of(matrix, shape, settings, runtime, beside)
    cells = min(max(_LEAST_SAMPLE, cells_per_column * totals.n_columns), _sample_cells(totals, 1))
    task = max(passes.task, _search_bytes(totals, cells, settings))
    fits = runtime.fewest_threads * task + passes.held <= runtime.budget.usable
    return fits and passes.driver <= machine_memory()


def require_room(budget: Budget, task: int, driver: int, what: str, advice: str) -> None:
    """Refuse a fit of `what` whose tasks or whose driver need more memory than there is."""
    if budget.threads * task > budget.usable:
        fewer = "use fewer threads (--threads, or `dask worker --nthreads`), " * (
            budget.threads > 1
        )
        raise InputError(
            f"This fit needs a memory limit of {format_size(budget.limit_needed(task))} for each "
            f"worker, and has {format_size(budget.limit)}: {what}. Raise --memory-limit, "
            f"{fewer}{advice}."
        )
    if driver > (memory := machine_memory()):
        raise InputError(
            f"This fit needs {format_size(driver)} of memory in the driver, and this "
            f"machine has {format_size(memory)}. Run it on a larger one, {advice}."
        )


def labelling_bytes(shape: Shape, settings: FitSettings) -> int:
    """Return what a row of a chunk takes in a row step."""
    return _ROW_TABLES * _row_bytes(shape, settings)


@dataclass(frozen=True)
class _Passes:
    """The bytes that iterations take: in each task, beside the tasks, and in the driver."""

    task: int
    held: int
    driver: int

    @classmethod
    def of(
        cls,
        matrix: ChunkedMatrix,
        shape: Shape,
        settings: FitSettings,
        runtime: Runtime,
        beside: int,
    ) -> "_Passes":
        table = matrix.n_columns * _row_bytes(shape, settings)
        return cls(
            chunk_memory(matrix, labelling_bytes(shape, settings)) + _PASS_TABLES * table,
            # On threads, the tasks share their process with the driver.
            beside + (_HELD_TABLES * table if isinstance(runtime, ThreadRuntime) else 0),
            DRIVER_LIBRARIES + _DRIVER_TABLES * table,
        )


def _auto_cap(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, least: int, beside: int
) -> int:
    """Return the largest cap for which the fewest threads that the runtime can have find room."""
    if settings.max_clusters != "auto":
        return least
    totals = totals_of(matrix)
    for cap in range(HIGHEST_AUTO_CAP, least, -DEFAULT_CAP):
        shape = SizeRule.of(settings, totals, cap).ceiling
        passes = _Passes.of(matrix, shape, settings, runtime, beside)
        fits = runtime.fewest_threads * passes.task + passes.held <= runtime.budget.usable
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
