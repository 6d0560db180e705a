"""The loop that takes a fit through its stages. A state always leads to the same next state."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.fitting.stages.checkpoint import Checkpoint
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.progress import Note, Step


class Stage(Protocol):
    """A part of a fit. Its time is recorded under `name`."""

    @property
    def name(self) -> str: ...

    def step(self, state: State) -> State:
        """Take one round or one iteration, or return `state.at_next_stage()`."""


@dataclass
class Course:
    """How a fit begins, and its stages. Running it empties it, which frees each stage's sample."""

    begin: Callable[[], State] | None
    stages: list[Stage]

    def run(self, problem: Problem, saved: Checkpoint | None, timings: dict[str, float]) -> State:
        """Run the stages from the beginning, or from a saved state, and add up their times."""

        def timed(name: str, step: Callable[[], State]) -> State:
            began = time.perf_counter()
            state = step()
            state = replace(
                state,
                n_passes=state.n_passes + problem.take_pass_count(),
                fall=state.best.gains[-2:] if state.best.has_fallen else state.fall,
            )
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
