"""Plan the fit of some events, and run that plan. `--dry-run` stops after the first of these."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dask_dclbm.fitting.fit import run_plan
from dask_dclbm.fitting.network.directed import as_network
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.progress import Note

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit
    from dask_dclbm.fitting.plans.plan import Plan
    from dask_dclbm.inputs.opening import ArrayEvents
    from dask_dclbm.results import StoredResult
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.store import Store
    from dask_dclbm.workflows.request import Analysis


@dataclass(frozen=True)
class PlannedFit:
    """A plan, and the result from which the fit will start, if it is a warm one."""

    plan: Plan
    analysis: Analysis
    warm_start: StoredResult | None

    @classmethod
    def of(
        cls,
        events: Store | ArrayEvents,
        analysis: Analysis,
        warm_start: StoredResult | None,
        runtime: Runtime,
    ) -> PlannedFit:
        matrix, tied_nodes = events.matrix(analysis.view), None
        if analysis.directed or analysis.tie_labels:
            network = as_network(matrix, runtime)
            matrix, tied_nodes = network.matrix, network.row_nodes if analysis.tie_labels else None
        shape = warm_start.levels[-1] if warm_start else ()
        plan = plan_fit(
            matrix,
            analysis.settings,
            runtime,
            method=analysis.method,
            tied_nodes=tied_nodes,
            start_shape=shape,
        )
        return cls(plan, analysis, warm_start)

    def run(self, columns: np.ndarray | None, checkpoint: str, runtime: Runtime) -> Fit:
        """Fit as planned. With a warm start, `columns` (n,) are the positions among its own."""
        if self.plan.method != "dclbm":
            from dask_dclbm.baselines.methods import fit_baseline

            return fit_baseline(self.plan, runtime, self.analysis.starts)
        if not self.warm_start or columns is None:
            return run_plan(self.plan, runtime, checkpoint=checkpoint)
        start = self.warm_start.model.carried_to(columns)
        if not start.column_degrees.any():
            text = "The previous result has none of these column ids, so the fit starts afresh."
            runtime.progress(Note(text, warning=True, about="fit"))
            return run_plan(self.plan, runtime, checkpoint=checkpoint)
        return run_plan(
            self.plan,
            runtime,
            start=start,
            weighting=self.warm_start.weighting,
            unchecked=self.warm_start.summary.get("unchecked_share", 1.0),
            checkpoint=checkpoint,
        )
