"""Compare proposals of the search by running EM from each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dask_dclbm.fitting.em import EMRun, Iteration, run_em
from dask_dclbm.fitting.sizes import Shape, SizeRule, SizeTried
from dask_dclbm.fitting.stages.context import Context
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.moves.merging import Merger
from dask_dclbm.model.parameters import Model


@dataclass(frozen=True)
class Candidate:
    """The best run of EM in one attempt at a better fit, and the figures of each of its runs."""

    best: EMRun
    tried: tuple[SizeTried, ...]
    n_passes: int = 0

    @classmethod
    def of(cls, run: EMRun, n_passes: int = 0) -> Candidate:
        return cls(run, (SizeTried.of(run.model),), n_passes)


@dataclass(frozen=True)
class Judge:
    """Runs EM from proposals to the tolerance `tol`, or where that is too rough, `precise_tol`."""

    rule: SizeRule
    tol: float
    precise_tol: float
    max_iter: int

    @classmethod
    def of(cls, context: Context, shape: Shape) -> Judge:
        """Return the judge of proposals of about this shape."""
        tolerances = context.comparing_tol(shape), context.comparing_tol(shape, precise=True)
        max_iter = min(context.settings.max_iter, TUNING.judging_iterations)
        return cls(context.rule, *tolerances, max_iter)

    def run_from(self, problem: Iteration, model: Model) -> EMRun:
        return run_em(problem, EMRun(model.without_empty_blocks()), self.tol, self.max_iter)

    def pruned(
        self,
        problem: Iteration,
        best: EMRun,
        row_overlap: Callable[[Model], np.ndarray],
        is_cheap: bool = False,
    ) -> Candidate:
        """On free sides, try each merge that costs less than the penalty that it saves.

        If EM `is_cheap`, dearer merges are tried too, since iterations may win back their cost.
        """
        # The larger model is iterated too, so that a smaller one cannot win by iterations alone.
        best = run_em(problem, best, self.precise_tol, self.max_iter)
        tried, open_sides = [SizeTried.of(best.model)], self.rule.free_sides
        while open_sides := [side for side in open_sides if best.model.shape[side] > 1]:
            merger = Merger.of(best.model, row_overlap(best.model))
            ratio, side = min((merger.cheapest(at) / merger.saving(at), at) for at in open_sides)
            if ratio > 1 and not (is_cheap and np.isfinite(ratio)):
                break
            merger.merge(side, best.model.shape[side] - 1, 1.0)
            smaller = self.run_from(problem, merger.merged(best.model))
            tried.append(SizeTried.of(smaller.model))
            if smaller.model.criterion > best.model.criterion:
                best = smaller
            else:
                open_sides.remove(side)
        return Candidate(best, tuple(tried))
