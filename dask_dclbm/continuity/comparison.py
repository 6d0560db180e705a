"""Compare a fit with the previous result, apply stickiness, and write what changed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix, LoadedChunk
from dask_dclbm.continuity.explained import explained
from dask_dclbm.continuity.levels import changes_by_level, following_trees
from dask_dclbm.continuity.member_moves import Lineage, apply_stickiness, count_flows
from dask_dclbm.continuity.new_events import (
    NewEvents,
    PreviousBlocks,
    has_only_grown,
)
from dask_dclbm.continuity.numbers import Succession, match_by_members, match_by_profile
from dask_dclbm.continuity.row_moves import RowMoves
from dask_dclbm.continuity.rows import EarlierRows, join_rows
from dask_dclbm.model.steps.assignment import evidence_against
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.file_names import COLUMN_CHANGES
from dask_dclbm.results.format.labels import encode_parquet, positions_in
from dask_dclbm.results.format.levels import Trees, WantedSizes

if TYPE_CHECKING:
    from dask_dclbm.fitting.held_out import HeldOutScore
    from dask_dclbm.fitting.outcome import Fit, Labeller
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.store.format.blocklist import Blocklist


@dataclass(frozen=True)
class Following:
    """How a fit relates to the previous `result`.

    Attributes
    ----------
    columns : (n,) each column's position in the previous result, or −1
    forgotten : the ids that are neither named nor counted as gone
    warm : whether the fit starts from the previous model, or only keeps its cluster numbers
    since : the events after the previous result, if the log's times tell which those are
    """

    result: StoredResult
    columns: np.ndarray
    forgotten: Blocklist
    warm: bool
    stickiness: float
    since: ChunkedMatrix | None
    sizes: WantedSizes


@dataclass(frozen=True)
class Comparison:
    """The numbers and labels of a fit that follows another. The rows are yet to be labelled.

    There are `new_events` to score if the fit is a warm start with no held-out score.
    """

    rows: Succession
    columns: Succession
    earlier_trees: Trees
    trees: Trees
    row_moves: RowMoves
    column_labels: np.ndarray
    column_changes: pa.Table
    explained: dict[str, float | None]
    new_events: NewEvents | None

    def write_changes(
        self, folder: str, runtime: Runtime
    ) -> tuple[dict[str, Any], HeldOutScore | None]:
        """Write the change tables once all rows are labelled.

        Returns the summary's `changes`, and the score on any `new_events`.
        """
        files.write_atomically(
            files.join(folder, COLUMN_CHANGES), encode_parquet(self.column_changes)
        )
        flows, blocks = self.row_moves.publish(folder, runtime)
        sides = {
            "rows": replace(self.rows, flows=flows).describe(),
            "columns": self.columns.describe(),
        }
        score = self.new_events.score(blocks, runtime) if self.new_events else None
        levels = {
            side: changes_by_level(self.earlier_trees[at], self.trees[at], own)
            for at, (side, own) in enumerate(zip(sides, (flows, self.columns.flows), strict=True))
        }
        return sides | {"levels": levels, "explained": self.explained}, score


def compare(fit: Fit, following: Following, scratch: str, runtime: Runtime) -> Comparison:
    """Match the members of `fit` and of the previous result by id, and the clusters by members."""
    previous, model = following.result, fit.model
    old, numbering = previous.model, previous.numbering
    earlier = join_rows(fit.matrix, previous, scratch, runtime, following.forgotten)
    row_flows = _row_flows(fit, earlier, runtime)
    before, gone_ids, gone = _earlier_columns(following)
    labels, shape = model.column_labels, (old.shape[1] + 1, model.shape[1] + 1)
    gone_flows = count_flows(gone, np.full(len(gone), -1), shape)
    column_flows = count_flows(before, labels, shape) + gone_flows
    rows, columns = match_by_members(row_flows), match_by_members(column_flows)
    rows = match_by_profile(row_flows, rows, (old.blocks, model.blocks), columns)
    columns = match_by_profile(column_flows, columns, (old.blocks.T, model.blocks.T), rows)
    of_rows = Succession.of(row_flows, rows, numbering.rows, numbering.next_row)
    of_columns = Succession.of(column_flows, columns, numbering.columns, numbering.next_column)
    if model.tied:  # One set of clusters, so one set of numbers.
        next_number = max(of_columns.next_number, numbering.next_row)
        of_rows = replace(of_rows, after=of_columns.after, next_number=next_number)
    earlier_trees = previous.tree("rows"), previous.tree("columns")
    trees = following_trees(fit, earlier_trees, of_rows, of_columns, following.sizes)

    lineage = Lineage.of(of_columns)
    successors = lineage.successors(before)
    evidence = evidence_against(model.columns, labels, successors)
    if (pinning := model.features[1]) and (features := fit.matrix.features.columns):
        evidence[(pinning.pins_of(features) >= 0) & (evidence > 0)] = np.inf
    labels = apply_stickiness(labels, successors, evidence, following.stickiness)
    changes = lineage.changes(fit.matrix.column_ids(), before, labels, evidence)
    carried, new_events = old.carried_to(following.columns), None
    if following.warm and fit.held_out.score is None:
        new_events = NewEvents(
            previous,
            earlier,
            PreviousBlocks.of(np.where(carried.column_degrees > 0, before, -1), old.shape),
            following.since,
            has_only_grown(previous, fit.data, earlier, carried.column_degrees),
            fit.data.dispersion,
        )
    return Comparison(
        of_rows,
        replace(of_columns, flows=count_flows(before, labels, shape) + gone_flows),
        earlier_trees,
        trees,
        RowMoves(
            earlier,
            Lineage.of(of_rows),
            following.stickiness,
            scratch,
            new_events.blocks if new_events and new_events.needs_all_blocks else None,
        ),
        labels,
        pa.concat_tables([changes, lineage.departures(gone_ids, gone)]),
        explained(fit, carried, runtime),
        new_events,
    )


def _earlier_columns(following: Following) -> tuple[np.ndarray, pa.Array, np.ndarray]:
    """Return each column's previous cluster (n,), and the ids and clusters of the gone ones."""
    previous, positions = following.result, following.columns
    # The table, unlike the model, has the labels that stickiness kept.
    clusters = positions_in(previous.numbering.columns, previous.contents.label_field("columns"))
    is_gone = clusters >= 0
    is_gone[positions[positions >= 0]] = False
    gone = np.flatnonzero(is_gone)
    if len(gone) and len(following.forgotten):
        gone = gone[~following.forgotten.holds("columns", previous.column_ids.take(gone))]
    before = np.where(positions >= 0, clusters[positions], -1)
    return before, previous.column_ids.take(gone), clusters[gone]


def _row_flows(fit: Fit, earlier: EarlierRows, runtime: Runtime) -> np.ndarray:
    """Count the rows' flows. The first chunks suffice if every cluster clearly continues there."""
    head, job = fit.matrix.head(), (fit.labeller, earlier, fit.model.shape[0])
    flows: np.ndarray = runtime.fold("compare", _add_flows, add, head, job)
    if len(head.sources) < len(fit.matrix.sources):
        if _all_continue(flows):
            return flows
        flows = runtime.fold("compare", _add_flows, add, fit.matrix, job)
    flows[:-1, -1] += earlier.n_gone
    return flows


def _all_continue(flows: np.ndarray) -> bool:
    """Tell whether the old and new clusters pair up, each pair sharing most of its members."""
    kept = flows[:-1, :-1]
    pairs = 2 * kept > np.maximum(flows[:-1].sum(1, keepdims=True), flows[:, :-1].sum(0))
    return bool(pairs.any(0).all() and pairs.any(1).all())


def _add_flows(
    total: np.ndarray | None, loaded: LoadedChunk, job: tuple[Labeller, EarlierRows, int]
) -> np.ndarray:
    labeller, earlier, n_clusters = job
    shape = len(earlier.n_gone) + 1, n_clusters + 1
    flows = count_flows(earlier.before(loaded), labeller(loaded).labels, shape)
    return flows if total is None else total + flows
