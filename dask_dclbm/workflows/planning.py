"""Plan the fit of some events, and run that plan. `--dry-run` stops after the first of these."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dask_dclbm import files
from dask_dclbm.fitting.fit import check_warm_start, run_plan
from dask_dclbm.fitting.network.directed import as_network
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.inputs.member_tables.attaching import Record, attach_tables
from dask_dclbm.inputs.member_tables.joining import JoinOptions
from dask_dclbm.inputs.workspace import MOVES
from dask_dclbm.matching import positions_among
from dask_dclbm.progress import Note
from dask_dclbm.store import Store, blocklist_of
from dask_dclbm.store.format.blocklist import Blocklist

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit
    from dask_dclbm.fitting.plans.plan import Plan
    from dask_dclbm.inputs.opening import ArrayEvents
    from dask_dclbm.model.repeats.repeat import Repeats
    from dask_dclbm.public_result import Result
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.workflows.request import Analysis


@dataclass(frozen=True)
class Predecessor:
    """A result whose cluster numbers are kept, and from which a `warm` fit also starts."""

    result: Result
    name: str
    warm: bool = True


@dataclass(frozen=True)
class PlannedFit:
    """A plan, and how the fit relates to the previous result.

    Attributes
    ----------
    warm_start : the result from which the fit starts, or None for a cold fit
    columns : (n,) each column's position in the previous result, or −1. None without one
    joined : what matched in the tables of attributes and pins
    """

    plan: Plan
    analysis: Analysis
    warm_start: Result | None
    columns: np.ndarray | None
    joined: Record

    @classmethod
    def of(
        cls,
        events: Store | ArrayEvents,
        analysis: Analysis,
        previous: Predecessor | None,
        workspace: str,
        runtime: Runtime,
    ) -> PlannedFit:
        matrix, tied_nodes = events.matrix(analysis.view), None
        if analysis.directed or analysis.tie_labels:
            network = as_network(matrix, runtime)
            matrix, tied_nodes = network.matrix, network.row_nodes if analysis.tie_labels else None
        joining = _join_options(events, analysis, workspace)
        matrix, joined = attach_tables(matrix, analysis.tables, joining, runtime)
        warm_start = columns = None
        if previous:
            columns = positions_among(matrix.column_ids(), previous.result.column_ids)
            if previous.warm and _shares_columns(previous.result, columns, runtime):
                warm_start = previous.result
                check_warm_start(warm_start.model, analysis.settings)
        plan = plan_fit(
            matrix,
            analysis.settings,
            runtime,
            method=analysis.method,
            tied_nodes=tied_nodes,
            start_shape=warm_start.levels[-1] if warm_start else (),
        )
        analysis = analysis if warm_start else replace(analysis, stickiness=0)
        return cls(plan, analysis, warm_start, columns, joined)

    def run(self, checkpoint: str, runtime: Runtime) -> Fit:
        """Fit as planned."""
        if self.plan.method != "dclbm":
            from dask_dclbm.baselines.methods import fit_baseline

            return fit_baseline(self.plan, runtime, self.analysis.starts)
        if not self.warm_start or self.columns is None:
            return run_plan(self.plan, runtime, checkpoint=checkpoint)
        return run_plan(
            self.plan,
            runtime,
            start=self.warm_start.model.carried_to(self.columns),
            weighting=self.warm_start.weighting,
            unchecked=self.warm_start.summary.get("unchecked_share", 1.0),
            repeats=self._earlier_repeats(self.warm_start, self.columns),
            checkpoint=checkpoint,
        )

    def _earlier_repeats(self, earlier: Result, columns: np.ndarray) -> Repeats | None:
        """Return the repeats of a warm start, if they had the settings of this fit."""
        summary = earlier.summary
        same = summary["settings"] == asdict(self.plan.settings) and "cut" not in summary
        if not same or summary["tie_labels"] != self.analysis.tie_labels:
            return None
        repeats = earlier.contents.repeats(summary)
        return repeats and repeats.with_columns(columns)


def _join_options(events: Store | ArrayEvents, analysis: Analysis, workspace: str) -> JoinOptions:
    """A network must stay square, and attributes that only describe can place no members."""
    flags, only_describes = analysis.tables.given(), analysis.settings.attribute_weight == 0
    adding = (
        flag
        for flag in flags
        if not (analysis.directed or (only_describes and "attributes" in flag))
    )
    forgotten = blocklist_of(events) if flags and isinstance(events, Store) else Blocklist()
    return JoinOptions(files.join(workspace, MOVES, "tables"), forgotten, frozenset(adding))


def _shares_columns(previous: Result, columns: np.ndarray, runtime: Runtime) -> bool:
    """Tell whether a result has clustered any of the columns, and warn if it has not."""
    if previous.model.column_degrees[columns[columns >= 0]].any():
        return True
    text = "The previous result has none of these column ids, so the fit starts afresh."
    runtime.progress(Note(text, warning=True, about="fit"))
    return False
