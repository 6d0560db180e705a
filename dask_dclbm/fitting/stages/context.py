"""What all stages of one fit share, and the tolerances and the effort that follow from it."""

from __future__ import annotations

from dataclasses import dataclass, field

from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.fitting.prepare import Totals, prepare
from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.sizes import Shape, SizeRule
from dask_dclbm.fitting.stages.change import ChangeSinceLastFit
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.fitting.tuning import TUNING, Effort
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Step
from dask_dclbm.runtime import Runtime


@dataclass(frozen=True)
class Context:
    """The problem and the settings of a fit. `dispersion` is as in `Prepared`."""

    problem: Problem
    totals: Totals
    settings: FitSettings
    rule: SizeRule
    dispersion: float
    change: ChangeSinceLastFit = field(default_factory=ChangeSinceLastFit)

    @classmethod
    def of_sample(
        cls,
        matrix: ChunkedMatrix,
        settings: FitSettings,
        runtime: Runtime,
        auto_cap: int,
        dispersion: float,
    ) -> Context:
        """Return the context of a whole search within a sample. See `SizeRule` for `auto_cap`."""
        data, exact = prepare(matrix, settings, runtime), settings.search == "none"
        problem = DenseProblem(
            data.matrix, data.column_degrees, settings.degree_corrected, runtime, exact
        )
        rule = SizeRule.of(settings, data.totals.members, auto_cap).holding(matrix.features.n_pins)
        return cls(problem, data.totals, settings, rule, dispersion)

    def __post_init__(self) -> None:
        self.problem.most_clusters = self.rule.ceiling

    @property
    def effort(self) -> Effort:
        return TUNING.thorough if self.settings.search == "thorough" else TUNING.quick

    @property
    def named_side(self) -> int | None:
        """The side that its pins define. A long fit would drift away from them."""
        return self.rule.named_side(self.problem.matrix.features.n_pins)

    def final_tol(self, shape: Shape) -> float:
        """Return the tolerance at which a fit of this shape is finished."""
        tol = self.settings.tol
        if self.problem.is_sharded:
            return tol * TUNING.sharded_tol_factor
        if self.rule.is_fine_grained(shape) or (
            self.named_side is not None and tol >= FitSettings.tol
        ):
            return tol * TUNING.fine_tol_factor
        # A tolerance that the user has tightened is followed to the end.
        if self.settings.n_repeats > 1 and tol >= FitSettings.tol:
            tol = max(tol, FitSettings.tol * TUNING.consensus_tol_factor)
        if self.settings.search == "quick" and tol >= FitSettings.tol:
            is_large = self.totals.nnz > TUNING.many_cells
            factor = TUNING.many_cells_tol_factor if is_large else 1
            if self.has_many_optima(shape) or (is_large and max(shape) > TUNING.few_clusters):
                factor = TUNING.many_clusters_tol_factor
            tol = max(tol, FitSettings.tol * factor)
        return max(tol, self.change.tol)

    def has_many_optima(self, shape: Shape) -> bool:
        """Tell whether a quick search has filled a high cap, and should settle for a good optimum.

        Such a log has structure at every scale, and countless optima that are equally good.
        """
        sides = ((shape[side], self.rule.cap[side]) for side in self.rule.free_sides)
        is_full = any(size > max(TUNING.near_cap * cap, TUNING.few_clusters) for size, cap in sides)
        return is_full and self.settings.search == "quick"

    def comparing_tol(self, shape: Shape, precise: bool = False) -> float:
        """Return the tolerance at which candidates of about this shape are compared.

        It is a rough one where rounds are expensive, unless it has to be `precise`.
        """
        tol = TUNING.judging_tol if precise or self.affords(shape, 1) else TUNING.rough_tol
        return max(tol, self.final_tol(shape))

    def affords(self, shape: Shape, rounds: int) -> bool:
        """Tell whether this many rounds at this shape are within the effort's budget."""
        factor = 1 if all(self.rule.free) else TUNING.budget_factor_for_given_size
        return rounds * self.totals.nnz * sum(shape) <= factor * self.effort.budget

    def patience(self, shape: Shape, round_number: int, may_be_cheap: bool = True) -> int:
        """Return how many failed rounds in a row end a stage: more where they are cheap."""
        is_cheap = may_be_cheap and self.affords(shape, round_number + 1)
        return self.effort.patience // (1 if is_cheap else 3)

    def seed(self, state: State, number: int) -> tuple[int, ...]:
        """Return the seed of one of the candidates of a round."""
        return self.settings.seed, state.stage + 1, state.round, number

    def report(self, stage: str, done: int, shape: Shape, figure: str) -> None:
        self.problem.runtime.progress(Step(stage, done, None, f"{shape[0]} × {shape[1]}, {figure}"))
