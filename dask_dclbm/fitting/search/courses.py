"""Choose how a single fit begins, and its stages."""

from __future__ import annotations

from functools import partial

import numpy as np

from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.plans.plan import Plan
from dask_dclbm.fitting.problems.base import given_labels
from dask_dclbm.fitting.search.cold_and_warm import Search
from dask_dclbm.fitting.search.on_core import CoreSearch
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.course import Course
from dask_dclbm.fitting.stages.iterating import Iterate
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.model.parameters import Model

# An earlier model of the same columns; labels of the rows and of the columns; or nothing.
Start = Model | tuple[np.ndarray, np.ndarray] | None


def search_of(context: Context, plan: Plan, checkpoint: str | None) -> Search | CoreSearch:
    return CoreSearch(context, plan, checkpoint) if plan.sharding else Search(context, plan)


def course_of(context: Context, plan: Plan, start: Start, checkpoint: str | None) -> Course:
    """Return how the fit begins, and its stages until it is finished with untied labels."""
    search = search_of(context, plan, checkpoint)

    def beginning(why_no_score: str) -> partial[State]:
        return partial(_first_state, context, plan, start, HeldOutScore(reason=why_no_score))

    if context.settings.search == "none":
        course = Course(beginning("Without a search, the fit is Algorithm 1 on all events."), [])
        if isinstance(search, Search) and any(context.problem.matrix.features.vocabularies):
            course.stages += [Iterate.finishing(context), *search.weighing()]
    elif start is not None:
        begin = beginning("The fit began from earlier clusters, which have seen the events.")
        course = Course(begin, search.after_start(warm=isinstance(start, Model)))
    elif context.rule.cap == (1, 1):
        course = Course(beginning("With one cluster a side there is nothing to score."), [])
    else:
        course = search.cold()
    course.stages.append(Iterate.finishing(context, drops_empty=start is None))
    return course


def _first_state(context: Context, plan: Plan, start: Start, score: HeldOutScore) -> State:
    problem, rule = context.problem, context.rule
    if isinstance(start, Model):
        model = problem.start_from(start)
    elif start is None:
        model = problem.from_labels(*Search(context, plan).paper_start().labels(), rule.cap)
    else:
        model = problem.from_labels(partial(given_labels, start[0]), start[1], rule.shape_of(start))
    return State(EMRun(model), score)
