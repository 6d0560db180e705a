"""The stage that runs EM on the matrix, one iteration for each step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from dask_dclbm.fitting.em import EMRun, Iteration, run_em
from dask_dclbm.fitting.sizes import Shape, SizeTried
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.state import State


@dataclass(frozen=True)
class Iterate:
    """Lets the best run go on until it meets the `tolerance` for its shape.

    Attributes
    ----------
    shown_as : the stage's name in reports of progress
    warm : the run begins with the model of an earlier fit
    problem : makes what is iterated, if that is not the context's problem
    max_iter : a limit on the iterations, besides the user's
    drops_empty : on a side whose size was chosen, the run goes on without clusters that end empty
    """

    context: Context
    name: str
    shown_as: str
    tolerance: Callable[[Shape], float]
    warm: bool = False
    problem: Callable[[], Iteration] | None = None
    max_iter: float = math.inf
    drops_empty: bool = False

    @classmethod
    def refining(cls, context: Context, warm: bool = False) -> Iterate:
        """Return the stage that iterates until candidates can be compared with the best run."""

        def tolerance(shape: Shape) -> float:
            # A warm start must not lose to a candidate only because it has had fewer iterations.
            return max(context.final_tol(shape), context.comparing_tol(shape, precise=warm))

        return cls(context, "refine", "refine", tolerance, warm)

    @classmethod
    def finishing(cls, context: Context, drops_empty: bool = False) -> Iterate:
        """Return the stage that iterates to the user's tolerance."""
        return cls(context, "finish", "iterate", context.final_tol, drops_empty=drops_empty)

    def step(self, state: State) -> State:
        context, before = self.context, state.best
        shape, tol = before.model.shape, self.tolerance(before.model.shape)
        if before.is_over(tol, context.settings.max_iter) or len(before.gains) >= self.max_iter:
            if self.drops_empty and (smaller := context.rule.without_empty(before.model)):
                return replace(state, best=EMRun(smaller))
            return state.having_tried([SizeTried.of(before.model)]).at_next_stage()
        problem = self.problem() if self.problem else context.problem
        after = run_em(problem, before, tol, max_iter=len(before.gains) + 1)
        if self.warm and not before.gains and after.model.shape == shape:
            # The earlier gain was of other events, so a rise cannot tell whether it has converged.
            enough = max(context.final_tol(shape), context.change.resting_distance)
            distance = after.model.distance_from(before.model)
            after = replace(after, at_rest=distance <= enough * after.model.gain)
        context.report(self.shown_as, len(after.gains), shape, f"gain {after.model.gain:,.1f}")
        return replace(state, best=after)
