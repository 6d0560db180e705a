"""The course of a sharded fit: search the core, and then iterate on everything."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from dask_dclbm import files
from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.memory import plan_whole
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.fitting.search.checkpoint import Checkpoint
from dask_dclbm.fitting.search.courses import BEGAN_FROM_EARLIER, Planner, Start
from dask_dclbm.fitting.search.iterations import Finish
from dask_dclbm.fitting.search.loop import Context, Course
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.sharded.core import draw_core
from dask_dclbm.fitting.sharded.packed_em import ShardedProblem
from dask_dclbm.fitting.sharded.plan import ShardedPlan, resident
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model

# A model whose blocks explain fewer nats of an event has found no structure.
_LEAST_NATS = 1e-3


@dataclass(frozen=True)
class ShardedPlanner:
    """Puts together the course of one sharded fit, whose context has a `ShardedProblem`."""

    context: Context
    plan: ShardedPlan

    def run(self, start: Start, checkpoint: str | None, timings: dict[str, float]) -> State:
        """Run the course, or what a `checkpoint` folder has left of it."""
        context = self.context
        plan = context.problem.matrix.token, context.settings, context.rule, self.plan.core
        course = Course(partial(self._begin, start, checkpoint), [Finish(context)])
        return course.run(context.problem, Checkpoint.of(checkpoint, start, *plan), timings)

    def _begin(self, start: Start, checkpoint: str | None) -> State:
        problem, rule = cast(ShardedProblem, self.context.problem), self.context.rule
        if isinstance(start, tuple):
            model = problem.from_given_labels(*start, rule.shape_of(start))
        elif isinstance(start, Model) and _can_go_on_from(start, rule):
            model = start
        else:
            return self._search_core(checkpoint and files.join(checkpoint, "core"))
        return State(_packed_start(model), HeldOutScore(reason=BEGAN_FROM_EARLIER))

    def _search_core(self, checkpoint: str | None) -> State:
        problem, size, settings = self.context.problem, self.plan.core, self.context.settings
        runtime = problem.runtime
        core = draw_core(problem, size, settings.seed)
        # The core's cells are already transformed and filtered, and its optimum is only a start.
        settings = replace(settings, transform="none", min_row_degree=0, min_column_degree=0)
        settings = replace(settings, tol=max(settings.tol, TUNING.core_tol))
        beside = resident(problem.matrix, size, runtime)
        plan = plan_whole(core.matrix, settings, runtime, beside=beside)
        plan = replace(plan, auto_cap=min(plan.auto_cap, self.plan.auto_cap))
        runtime.reserve(plan.task)
        data = replace(prepare(core.matrix, settings, runtime), dispersion=self.context.dispersion)
        planner = Planner.of(data, settings, runtime, plan)
        found = planner.run(None, checkpoint, {})
        runtime.reserve(self.plan.task)
        model = _packed_start(found.best.model).model.reindexed(core.places)
        sizes = tuple(replace(size, sampled=True) for size in found.sizes)
        return State(Ascent(model), found.held_out, sizes=sizes)


def _can_go_on_from(start: Model, rule: SizeRule) -> bool:
    """Iterations change no sizes, and never part clusters that are all alike."""
    explained = (start.blocks * start.log_lift).sum() / start.total_weight
    return bool(explained > _LEAST_NATS) and rule.up_to_ceiling().allows(start.shape)


def _packed_start(model: Model) -> Ascent:
    return Ascent(replace(model, column_posterior=model.packed_posterior()).softened())
