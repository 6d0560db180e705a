"""Run the repeats side by side. Each is one task, which searches a sample from beginning to end."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import from_chunk
from dask_dclbm.fitting.em import EMRun, Iteration, run_em
from dask_dclbm.fitting.held_out import ValidationRows
from dask_dclbm.fitting.network.tying import Tying
from dask_dclbm.fitting.plans.dense import DenseMemory
from dask_dclbm.fitting.plans.plan import Plan, RepeatPlan
from dask_dclbm.fitting.problems.sharded import ShardedProblem, TrainingRows
from dask_dclbm.fitting.samples.core import CHUNK_WORK, CoreSize, draw_core
from dask_dclbm.fitting.samples.rows import Sample, Sampling, hold_sample
from dask_dclbm.fitting.search.courses import course_of
from dask_dclbm.fitting.search.rounds import scaled_to_matrix
from dask_dclbm.fitting.stages.checkpoint import Checkpoint
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.course import Course
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.placing import with_idle_columns_placed
from dask_dclbm.model.repeats.repeat import Repeat
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note, Step
from dask_dclbm.runtime import SerialRuntime


@dataclass(frozen=True)
class Repeater:
    """Runs the repeats of a fit, and saves each one below `checkpoint` as it ends.

    Attributes
    ----------
    tying : with tied labels, what ties those of each repeat
    left_out : rows that a sharded fit must not learn from
    """

    context: Context
    plan: Plan
    checkpoint: str | None
    tying: Tying | None
    left_out: ValidationRows | None

    def run(self, timings: dict[str, float]) -> list[tuple[Repeat, State]]:
        """Return each repeat with its last state, from which the columns have been dropped."""
        runtime, count = self.context.problem.runtime, self.context.settings.n_repeats
        began, found = time.perf_counter(), {}
        for number in range(count):
            if (saved := self._checkpoint(number)) and (state := saved.load()):
                found[number] = self._kept(state)
        if found:
            runtime.progress(Note(f"Resuming with {len(found)} of {count} repeats finished."))
        runtime.reserve(self._memory.at_once * self._memory.task // runtime.budget.threads)
        runtime.progress(Step("repeats", len(found), count))
        for number, state in self._searches([at for at in range(count) if at not in found]):
            if saved := self._checkpoint(number):
                saved.offer(state)
            found[number] = self._kept(state)
            runtime.progress(Step("repeats", len(found), count))
        runtime.reserve(self.plan.task)
        timings["repeats"] = time.perf_counter() - began
        return [found[number] for number in range(count)]

    def sampling(self, number: int = 0) -> Sampling:
        """Return how a repeat of a fit with dense posteriors draws its sample."""
        totals, rule = self.context.totals, self.context.rule
        return Sampling.of(totals, self._memory.cells, rule.cap[0], self._seed(number))

    @property
    def _memory(self) -> RepeatPlan:
        assert self.plan.searched.repeats is not None
        return self.plan.searched.repeats

    @property
    def _is_sampled(self) -> bool:
        return bool(self.plan.sharding) or not self.sampling().is_everything

    def _searches(self, numbers: list[int]) -> Iterator[tuple[int, State]]:
        runtime, at_once = self.context.problem.runtime, self._memory.at_once
        search = partial(runtime.map_as_finished, "repeat", _search, at_once=at_once)
        if numbers and not (self._is_sampled or self.tying):
            matrix, _ = self._draw(0)
            yield from search([(self._task(number), matrix) for number in numbers])
            return
        # A pass would wait for the workers that are searching, so passes and searches take turns.
        size = max(runtime.slots * at_once // runtime.budget.threads, 1)
        for first in range(0, len(numbers), size):
            tasks, columns = [], {}
            for number in numbers[first : first + size]:
                sample, columns[number] = self._draw(number)
                tasks.append((self._task(number), sample))
            found = dict(search(tasks))
            del tasks, sample
            for number in sorted(found):
                yield number, self._finished(found.pop(number), columns.pop(number))

    def _draw(self, number: int) -> tuple[Any, np.ndarray | None]:
        """Return a repeat's sample or its handle, and for a core, which columns that has."""
        problem, sharding = self.context.problem, self.plan.sharding
        if not sharding:
            return hold_sample(problem, self.sampling(number)), None
        size = CoreSize(sharding.core.n_columns, min(sharding.core.n_cells, self._memory.cells))
        core = draw_core(problem, size, self._seed(number), self.left_out)
        chunks = [source.load() for source in core.matrix.sources]
        return Sample.joined(
            problem.degree_corrected, core.matrix.features, chunks
        ), np.flatnonzero(core.positions >= 0)

    def _finished(self, state: State, core_columns: np.ndarray | None) -> State:
        """Take a repeat from its sample to the whole matrix, and tie its labels if asked."""
        problem = self.context.problem
        model = problem.start_from(state.best.model)
        if core_columns is not None:
            positions = np.full(problem.matrix.n_columns, -1, np.int32)
            positions[core_columns] = np.arange(len(core_columns))
            model = model.with_columns(positions)
        if self._is_sampled:
            rows: Iteration = problem
            if self.left_out:
                rows = TrainingRows(cast(ShardedProblem, problem), self.left_out)
            start = model if self.plan.sharding else scaled_to_matrix(self.context, model)
            model = run_em(rows, EMRun(start), 0, TUNING.repeat_iterations).model
            sizes = tuple(replace(size, sampled=True) for size in state.sizes)
            state = replace(state, sizes=sizes, n_passes=0)
        state = replace(state, best=EMRun(model), stage=0)
        if self.tying:
            state = Course(lambda: state, self.tying.stages()).run(problem, None, {})
        return replace(state, best=EMRun(state.best.model.with_packed_columns()))

    def _kept(self, state: State) -> tuple[Repeat, State]:
        features = self.context.problem.matrix.features
        model = state.best.model.for_vocabularies(features.vocabularies)
        repeat = Repeat.of(with_idle_columns_placed(model, features.columns))
        return repeat, replace(state, best=EMRun(repeat.clusters))

    def _task(self, number: int) -> _Task:
        settings, searched = (
            replace(self.context.settings, seed=self._seed(number)),
            self.plan.searched,
        )
        if self._is_sampled:
            settings = replace(settings, tol=max(settings.tol, TUNING.core_tol))
        limits = searched.sample_cells, searched.large_sample_cells, searched.auto_cap
        return _Task(number, settings.for_sample(), self.context.dispersion, *limits)

    def _seed(self, number: int) -> int:
        return int(np.random.default_rng([self.context.settings.seed, number]).integers(2**31))

    def _checkpoint(self, number: int) -> Checkpoint | None:
        folder = self.checkpoint and files.join(self.checkpoint, f"repeat-{number}")
        token = self.context.problem.matrix.token
        return Checkpoint.of(folder, None, token, self.left_out, *self.plan.decisions)


@dataclass(frozen=True)
class _Task:
    """One repeat. The last three fields are those of the `Plan` that there is memory for."""

    number: int
    settings: FitSettings
    dispersion: float
    sample_cells: int
    large_sample_cells: int
    auto_cap: int


def _search(task: _Task, sample: Sample) -> tuple[int, State]:
    matrix, runtime = (
        from_chunk(sample.chunk, chunk_nnz=CHUNK_WORK, features=sample.features),
        SerialRuntime(),
    )
    wanted = DenseMemory(matrix, task.settings, runtime).plan()
    plan = replace(
        wanted,
        sample_cells=min(wanted.sample_cells, task.sample_cells),
        large_sample_cells=min(wanted.large_sample_cells, task.large_sample_cells),
    )
    context = Context.of_sample(matrix, task.settings, runtime, task.auto_cap, task.dispersion)
    state = course_of(context, plan, None, None).run(context.problem, None, {})
    return task.number, replace(state, best=EMRun(state.best.model.with_packed_columns()))
