"""Project the memory of a fit with dense posteriors, which grows with columns × clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.fitting.plans.plan import DRIVER_LIBRARIES, Plan, RepeatPlan, require_memory
from dask_dclbm.fitting.samples.rows import Sampling
from dask_dclbm.fitting.sizes import Shape, SizeRule
from dask_dclbm.fitting.starts.spectral import SPARE_VECTORS
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.kernels.padding import padded_width
from dask_dclbm.options.settings import DEFAULT_CAP, HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.budget import LIBRARIES, chunk_memory
from dask_dclbm.runtime.machine import machine_memory
from dask_dclbm.runtime.threads import ThreadRuntime

# Measured bytes of a start, for each cell of the sample and for each value of a singular vector.
# The paper's start works in float64, on the sample and on its transpose.
_REGULARISED_START, _PAPER_START = (44, 24), (62, 36)
_LEAST_VECTORS = 20  # Dask's SVD never carries fewer.
# A cell of the large sample is in its chunk's part, in the rows, in the columns, and in the copy
# that is made while those are built or split: an index and a weight each, and the rows' labels.
_LARGE_SAMPLE_CELL = 36
# The share of a worker's usable memory that the large sample may take.
_LARGE_SAMPLE_SHARE = 0.7
_LEAST_SAMPLE = 200_000
# These count the float32 tables of columns × clusters that are in memory at once. In a pass: the
# scores, their aligned copy, a chunk's sums and the running total.
_PASS_TABLES = 4
# In a candidate: the model that it began with and its best, besides those of a pass.
_CANDIDATE_TABLES = 6
# In the driver: the best model, the candidates or the totals that arrive, and the checkpoint.
_DRIVER_TABLES = 12
# Those of the driver that stay in memory while tasks run.
_HELD_TABLES = 2
# Tables with a row for each row of a chunk: the posterior, and the lists of its likely rows.
_ROW_TABLES = 2
# A cached cell whose weight is tempered has a float32 weight besides the log's own.
_TEMPERED_CELL = 4
# A member's feature takes this many bytes, with the copies that count it. There are this
# many float64 tables of features × clusters: the counts, their sums, and the prior.
_FEATURE, _FEATURE_TABLES = 48, 6
# A repeat holds its sample, in parts and joined, and the models that the driver otherwise would.
_REPEAT_CELL, _REPEAT_TABLES = 16, 4
# The copies of what is kept of the repeats: in use, and on the way to a worker or a file.
_REPEAT_COPIES = 3


@dataclass(frozen=True)
class DenseMemory:
    """The needs of one fit, while each worker also holds `reserved` bytes for other purposes."""

    matrix: ChunkedMatrix
    settings: FitSettings
    runtime: Runtime
    reserved: int = 0

    def plan(self, least_cap: int = DEFAULT_CAP) -> Plan:
        """Return the plan, or raise InputError if the fit cannot fit.

        `--max-clusters auto` must have memory for at least `least_cap` clusters a side.
        """
        matrix, runtime, auto_cap = self.matrix, self.runtime, self._auto_cap(least_cap)
        shape, cells = self.rule(auto_cap).ceiling, self._sample_cells(1)
        in_pass, shared = self._pass_task(shape), self._shared(shape)
        # Threads are given up before the sample is, so that more cores never weaken the search.
        runtime.limit_threads(max(in_pass, self._search_task(cells)), shared)
        budget, available = runtime.budget, runtime.budget.usable - shared
        while self._search_task(cells) > available // budget.threads and cells > _LEAST_SAMPLE:
            cells = max(cells * 15 // 16, _LEAST_SAMPLE)
        large_cells = max(self._large_sample_cells(shape, available), cells)
        if large_cells < min(1.5 * cells, matrix.nnz + matrix.n_rows):
            large_cells = cells
        large = _LARGE_SAMPLE_CELL * large_cells // budget.threads if large_cells > cells else 0
        task = max(in_pass, self._search_task(cells), large) + shared // budget.threads
        what = f"{matrix.n_columns:,} columns with up to {max(shape)} clusters a side"
        advice = "or ask for fewer clusters (-k, -l, --max-clusters) or use fewer columns"
        if self.settings.search == "none":
            advice = "or use --search quick, which needs no table of columns × clusters"
        require_memory(budget, task, self._driver(shape), what, advice)
        memory = task, self.cache(task, cell_bytes=12), self._driver(shape)
        plan = Plan(matrix, self.settings, budget, shape, *memory, auto_cap, cells, large_cells)
        if self.settings.n_repeats == 1:
            return plan
        repeats = self._repeats(plan)
        needed = -(-(repeats.task + shared) // budget.threads)
        require_memory(budget, needed, plan.driver, what, "or leave out --repeats")
        return replace(plan, repeats=repeats)

    def fits(self, least_cap: int = DEFAULT_CAP, cells_per_column: int = 0) -> bool:
        """Tell whether there is memory for the fit, on the fewest threads that the runtime allows.

        The sample is the smallest that a plan may have, or has `cells_per_column`.
        """
        cells = max(_LEAST_SAMPLE, cells_per_column * self.matrix.n_columns)
        search = self._search_task(min(cells, self._sample_cells(1)))
        return self._fits(self.rule(least_cap).ceiling, search)

    def rule(self, auto_cap: int = DEFAULT_CAP) -> SizeRule:
        return SizeRule.of(self.settings, (self.matrix.n_rows, self.matrix.n_columns), auto_cap)

    def labelling(self, shape: Shape) -> int:
        """Return the bytes of the largest chunk in a row step, without the columns' tables."""
        row = _ROW_TABLES * self._table_row(shape) + _FEATURE * self._features_of_a_row
        return chunk_memory(self.matrix, int(row)) + _FEATURE_TABLES * self._feature_table(shape)

    def features(self, shape: Shape) -> int:
        """Return the bytes of the columns' features, and of the models' counts of all features."""
        columns = self.matrix.features.columns
        return _FEATURE * (columns.nnz if columns else 0) + _FEATURE_TABLES * self._feature_table(
            shape
        )

    def cache(self, task: int, cell_bytes: int, copies: int = 1) -> int:
        """Return the bytes of the chunks that a worker caches, beside tasks of this size."""
        budget, matrix = self.runtime.budget, self.matrix
        cell_bytes += _TEMPERED_CELL * (self.settings.transform == "auto")
        everything = copies * (
            cell_bytes * matrix.nnz + 8 * matrix.n_rows + 8 * matrix.features.row_nnz
        )
        return min(budget.cache_memory(task), -(-budget.threads * everything // self.runtime.slots))

    def kept_repeats(self, shape: Shape) -> int:
        """Return the bytes of the repeats' labels of columns, their blocks and their counts."""
        count, each = self.settings.n_repeats, 2 * self.matrix.n_columns + 3 * 8 * max(shape) ** 2
        return _REPEAT_COPIES * count * each if count > 1 else 0

    def _repeats(self, plan: Plan) -> RepeatPlan:
        """Give each repeat the large sample if it fits, and run as many at once as then do.

        So the samples, and with them the answer, do not depend on the number of threads.
        """
        budget, shared = plan.budget, self._shared(plan.shape)

        def task(cells: int) -> int:
            large = _LARGE_SAMPLE_CELL * min(cells, plan.large_sample_cells)
            search = max(self._search_task(min(cells, plan.sample_cells)), large)
            return _REPEAT_CELL * cells + search + _REPEAT_TABLES * self._table(plan.shape)

        cells = max(plan.large_sample_cells, self._sample_cells(TUNING.large_sample))
        while task(cells) > budget.usable - shared and cells > _LEAST_SAMPLE:
            cells = max(cells * 15 // 16, _LEAST_SAMPLE)
        at_once = min(budget.threads_for(task(cells), shared), self.settings.n_repeats)
        tasks = at_once * task(cells) + shared
        worker = LIBRARIES + tasks + self.cache(tasks // budget.threads, cell_bytes=12)
        return RepeatPlan(cells, task(cells), at_once, worker)

    def _fits(self, shape: Shape, search_task: int = 0) -> bool:
        tasks = self.runtime.fewest_threads * max(self._pass_task(shape), search_task)
        on_workers = tasks + self._shared(shape) <= self.runtime.budget.usable
        return on_workers and self._driver(shape) <= machine_memory()

    def _auto_cap(self, least: int) -> int:
        if self.settings.max_clusters != "auto":
            return least
        caps = range(HIGHEST_AUTO_CAP, least, -DEFAULT_CAP)
        return next((cap for cap in caps if self._fits(self.rule(cap).ceiling)), least)

    def _table_row(self, shape: Shape) -> int:
        """Return the bytes of a table's row, with space for spare vectors or for splits."""
        size = max(shape)
        spare = SPARE_VECTORS if self.settings.search == "none" else min(size, SPARE_VECTORS)
        return 4 * padded_width(size + spare)

    @property
    def _features_of_a_row(self) -> float:
        return self.matrix.features.row_nnz / self.matrix.n_rows

    def _feature_table(self, shape: Shape) -> int:
        sides = zip(self.matrix.features.vocabularies, shape, strict=True)
        return sum(8 * vocabulary.size * count for vocabulary, count in sides if vocabulary)

    def _table(self, shape: Shape) -> int:
        return self.matrix.n_columns * self._table_row(shape)

    def _pass_task(self, shape: Shape) -> int:
        return self.labelling(shape) + _PASS_TABLES * self._table(shape)

    def _shared(self, shape: Shape) -> int:
        """Return the bytes beside a worker's tasks. On threads, the driver is in that process."""
        with_driver = isinstance(self.runtime, ThreadRuntime)
        return (
            self.reserved
            + self.kept_repeats(shape)
            + with_driver * _HELD_TABLES * self._table(shape)
        )

    def _driver(self, shape: Shape) -> int:
        tables = _DRIVER_TABLES * self._table(shape)
        # The search's prior is made in the driver, from the features of the large sample.
        rows = (
            self.matrix.n_rows
            * self._sample_cells(TUNING.large_sample)
            // (self.matrix.nnz + self.matrix.n_rows)
        )
        features = self.features(shape) + int(_FEATURE * self._features_of_a_row * rows)
        return DRIVER_LIBRARIES + tables + features + self.kept_repeats(shape)

    def _sample_cells(self, factor: int) -> int:
        """Return the size of a sample, counting a row as one cell, before any memory limit."""
        everything = self.matrix.nnz + self.matrix.n_rows
        for_columns = TUNING.sample_cells_per_column * self.matrix.n_columns
        wanted = factor * max(TUNING.sample_cells, for_columns)
        return everything if everything <= 1.5 * wanted else wanted

    def _large_sample_cells(self, shape: Shape, available: int) -> int:
        if self.settings.search == "none":
            return 0
        has_many = max(shape) > 2 * DEFAULT_CAP
        matrix, (of_row, of_column) = self.matrix, TUNING.ample_cells
        has_long_rows = matrix.nnz >= of_row * matrix.n_rows
        if not has_many and has_long_rows and self._sample_cells(1) >= of_column * matrix.n_columns:
            return 0
        wanted = self._sample_cells(
            TUNING.large_sample_if_fine if has_many else TUNING.large_sample
        )
        return min(wanted, int(_LARGE_SAMPLE_SHARE * available) // _LARGE_SAMPLE_CELL)

    def _search_task(self, cells: int) -> int:
        """Return the peak of a task that starts from a sample of `cells` cells, or searches it."""
        matrix, settings, shape = self.matrix, self.settings, self.rule().cap
        sampling = Sampling.of(matrix, cells, shape[0], settings.seed)
        is_paper = settings.search == "none"
        runs_paper_start = is_paper or (sampling.is_everything and not settings.chooses_sizes)
        cell_bytes, value_bytes = _PAPER_START if runs_paper_start else _REGULARISED_START
        rank = max(shape) if is_paper else min(max(shape), TUNING.start_size)
        rows = min(matrix.n_rows * sampling.row_rate, cells)
        members = min(rows + matrix.n_columns * sampling.column_rate, rows + cells)
        start = members * value_bytes * max(rank + SPARE_VECTORS, _LEAST_VECTORS)
        start += _HELD_TABLES * self._table(shape)  # An earlier start's answer may not be sent yet.
        features = self.features(shape) + _FEATURE * self._features_of_a_row * rows
        row_tables = 2 * _ROW_TABLES * rows * self._table_row(shape)
        return int(
            cells * cell_bytes
            + features
            + max(start, _CANDIDATE_TABLES * self._table(shape) + row_tables)
        )
