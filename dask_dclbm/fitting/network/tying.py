"""The stages that go on from a fit with two labels a node to one with a single label."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.em import EMRun, run_em
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.network.tied_starts import DenseStarts, packed_starts
from dask_dclbm.fitting.problems.sharded import ShardedProblem
from dask_dclbm.fitting.problems.tied_dense import TiedDenseProblem
from dask_dclbm.fitting.problems.tied_sharded import TiedShardedProblem
from dask_dclbm.fitting.sizes import Shape, SizeTried
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.stages.course import Stage
from dask_dclbm.fitting.stages.iterating import Iterate
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import DensePosterior, Posterior
from dask_dclbm.model.steps.assignment import RowAssigner

_NO_SCORE = HeldOutScore(reason="Tied labels are fitted to all events.")
# The iterations that each start gets before the best is chosen.
_DENSE_TRIAL, _SHARDED_TRIAL = 15, 3
# A fit is in doubt if its posterior keeps this share of the entropy of a uniform one.
_DOUBT = 0.1


@dataclass
class Tying:
    """The stage that chooses a start with tied labels. Row i is the node `row_nodes[i]`.

    `earlier` is the model of a warm start, which is tried too.
    """

    context: Context
    row_nodes: np.ndarray
    earlier: Model | None
    name = "tie"

    def stages(self) -> list[Stage]:
        """Return this stage, and the one that iterates from its start."""
        return [self, self.iterating(self.context.final_tol)]

    def iterating(self, tolerance: Callable[[Shape], float]) -> Stage:
        return Iterate(self.context, "tie", "tie", tolerance, problem=lambda: self.problem)

    @cached_property
    def problem(self) -> TiedDenseProblem | TiedShardedProblem:
        untied = self.context.problem
        if isinstance(untied, ShardedProblem):
            tol = self.context.final_tol(self.context.rule.cap)
            return TiedShardedProblem(untied, self.row_nodes, tol)
        return TiedDenseProblem(untied, self.row_nodes)

    def step(self, state: State) -> State:
        untied, tried = state.best.model.sorted_by_weight(), list[SizeTried]()
        if isinstance(self.problem, TiedDenseProblem):
            best = self._best_dense(self.problem, untied, tried)
        else:
            rule, senders = self.context.rule, self._senders(untied, "labels")
            starts = packed_starts(senders, untied, self.earlier, rule.cap[0], any(rule.free))
            best = self._best_of(starts, _SHARDED_TRIAL, tried)
        # A fall in a start's first iterations stays in its run, so that the user is told.
        run = best if best.has_fallen else EMRun.after_m_step(best.model)
        state = replace(state, best=run, held_out=_NO_SCORE, sizes=())
        return state.having_tried(tried).at_next_stage()

    def _best_dense(
        self, problem: TiedDenseProblem, untied: Model, tried: list[SizeTried]
    ) -> EMRun:
        """Find the best start of the untied fit's size, and change a free size while that helps."""
        values = self._senders(untied, "posterior")
        senders = DensePosterior(values, problem.degrees > 0, untied.pi)
        starts = DenseStarts(problem, senders, untied, self.earlier, self.context.settings.seed)
        n_linked, first = int(np.count_nonzero(problem.degrees)), max(untied.shape)

        def best_of_size(size: int) -> EMRun:
            best = self._best_of(starts.from_sides(size), _DENSE_TRIAL, tried)
            if size == 1 or best.model.row_entropy <= _DOUBT * n_linked * np.log(size):
                return best
            other = self._best_of(starts.from_embeddings(size), _DENSE_TRIAL, tried)
            return max(best, other, key=lambda run: run.model.gain)

        best = best_of_size(first)
        larger = range(first + 1, min(self.context.rule.cap[0], n_linked) + 1)
        for sizes in (larger, range(first - 1, 0, -1)) if any(self.context.rule.free) else ():
            for size in sizes:
                if (run := best_of_size(size)).model.criterion <= best.model.criterion:
                    break
                best = run
        return best

    def _best_of(self, starts: Iterable[Posterior], max_iter: int, tried: list[SizeTried]) -> EMRun:
        """Run EM briefly from each start, add it to those `tried`, and return the best."""
        context, problem = self.context, self.problem

        def trial(start: Posterior) -> EMRun:
            run = EMRun.after_m_step(problem.from_posterior(start))
            shape = run.model.shape
            run = run_em(problem, run, context.final_tol(shape), min(max_iter, limit))
            tried.append(SizeTried.of(run.model))
            context.report(self.name, len(tried), shape, f"gain {run.model.gain:,.1f}")
            return run

        limit = context.settings.max_iter
        return max(map(trial, starts), key=lambda run: run.model.criterion)

    def _senders(self, untied: Model, field: str) -> np.ndarray:
        """Return one field of the rows' `Assignment` in the order of the nodes. Takes one pass."""
        problem, job = self.context.problem, (RowAssigner.of(untied), field)
        problem.n_passes += 1
        by_row = np.concatenate(problem.runtime.map_chunks("tie", _assigned, problem.matrix, job))
        by_node = np.empty_like(by_row)
        by_node[self.row_nodes] = by_row
        return by_node


def _assigned(loaded: LoadedChunk, job: tuple[RowAssigner, str]) -> np.ndarray:
    assigner, field = job
    return getattr(assigner(loaded.chunk), field)
