"""The loop that takes a fit through its stages. One state always leads to the same next one."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from dask_dclbm.fitting.em import Problem
from dask_dclbm.fitting.prepare import Totals
from dask_dclbm.fitting.search.checkpoint import Checkpoint
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.search.warmth import Warmth
from dask_dclbm.fitting.sizes import Judge, Shape, SizeRule
from dask_dclbm.fitting.tuning import TUNING, Effort
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note, Step


@dataclass(frozen=True)
class Context:
    """What all stages of one fit share. `dispersion` is as in `Prepared`."""

    problem: Problem
    totals: Totals
    settings: FitSettings
    rule: SizeRule
    dispersion: float
    warmth: Warmth = field(default_factory=Warmth)

    def judge(self, shape: Shape) -> Judge:
        """Return how candidates of about this shape are compared."""
        settled = max(self.settings.tol, TUNING.judging_tol)
        tol = settled if self.affords(shape, rounds=1) else max(settled, TUNING.rough_tol)
        return Judge(
            self.rule, tol, settled, min(self.settings.max_iter, TUNING.judging_iterations)
        )

    def affords(self, shape: Shape, rounds: int) -> bool:
        """Tell whether so many rounds at this shape are within the effort's allowance."""
        totals = self.totals
        members = totals.n_active_rows + totals.n_active_columns
        work = (totals.nnz + TUNING.member_work * members) * sum(shape)
        factor = 1 if all(self.rule.free) else TUNING.allowance_for_given_size
        return rounds * work <= factor * self.effort.allowance

    @property
    def effort(self) -> Effort:
        return TUNING.effort(self.settings.search)

    def seed(self, state: State, number: int) -> tuple[int, ...]:
        """Return the seed of one of the candidates of a round."""
        return self.settings.seed, state.stage + 1, state.round, number

    def report(self, stage: str, done: int, shape: Shape, figure: str) -> None:
        self.problem.runtime.progress(Step(stage, done, None, f"{shape[0]} × {shape[1]}, {figure}"))


class Stage(Protocol):
    """A part of a fit. Its time is recorded under `name`."""

    @property
    def name(self) -> str: ...

    def step(self, state: State) -> State:
        """Take one round or one iteration, or return `state.at_next_stage()`."""


@dataclass
class Course:
    """How a fit begins, and its stages. Running it uses it up, which frees each stage's sample."""

    begin: Callable[[], State] | None
    stages: list[Stage]

    def run(self, problem: Problem, saved: Checkpoint | None, timings: dict[str, float]) -> State:
        """Run the stages from the beginning, or from a saved state, and add up their times."""

        def timed(name: str, step: Callable[[], State]) -> State:
            began = time.perf_counter()
            state = step()
            state = replace(state, n_passes=state.n_passes + problem.take_pass_count())
            if saved:
                saved.offer(state)
            timings[name] = timings.get(name, 0) + time.perf_counter() - began
            return state

        assert self.begin is not None
        state = saved.load() if saved else None
        if state is None:
            problem.runtime.progress(Step("start", 0))
            state = timed("start", self.begin)
        else:
            problem.runtime.progress(Note("Resuming from the checkpoint of an unfinished fit."))
        self.begin = None
        for number in range(len(self.stages)):
            stage = self.stages.pop(0)
            while state.stage == number:
                state = timed(stage.name, partial(stage.step, state))
        return state
