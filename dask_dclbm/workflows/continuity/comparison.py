"""Compare a fit with the result before it, and write what changed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.matching import positions_among
from dask_dclbm.model.assignment import Labelling, Likelihood
from dask_dclbm.model.parameters import Model
from dask_dclbm.results import Result
from dask_dclbm.results.file_names import part_name
from dask_dclbm.results.labels import encode_parquet
from dask_dclbm.results.levels import Trees
from dask_dclbm.workflows.continuity import member_moves
from dask_dclbm.workflows.continuity.levels import following_trees
from dask_dclbm.workflows.continuity.numbers import Succession, match_by_members, match_by_profile
from dask_dclbm.workflows.continuity.rows import join_rows, joined_labels

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.store.blocklist import Blocklist

ROW_CHANGES = "row_changes.parquet"
COLUMN_CHANGES = "column_changes.parquet"
# Both models are scored on the same sample of rows, of about this many cells.
SCORED_CELLS = 250_000


def previous_columns(matrix: ChunkedMatrix, previous: Result) -> np.ndarray:
    """Return the position in `previous` (n,) of each column of `matrix`, or −1."""
    return positions_among(matrix.column_ids(), previous.column_ids)


@dataclass(frozen=True)
class Comparison:
    """How a fit follows a result. The rows' labels and moves are in scratch files."""

    rows: Succession
    columns: Succession
    trees: Trees
    labeller: Callable[[LoadedChunk], Labelling]
    row_moves: tuple[str, ...]
    column_moves: pa.Table
    explained: dict[str, float | None]

    def describe(self) -> dict[str, Any]:
        """Return what changed, as it stands in summary.json."""
        sides = {"rows": self.rows.describe(), "columns": self.columns.describe()}
        return sides | {"explained": self.explained}

    def write_tables(self, folder: str, runtime: Runtime) -> None:
        """Write the new, gone and moved rows and columns into a result's folder."""
        parts = [
            (url, files.join(folder, ROW_CHANGES, part_name(position)))
            for position, url in enumerate(self.row_moves)
        ]
        runtime.map("changes", _write_row_changes, parts, (self.rows.before, self.rows.after))
        changes = member_moves.changes_among(
            self.column_moves, self.columns.before, self.columns.after
        )
        files.write_atomically(files.join(folder, COLUMN_CHANGES), encode_parquet(changes))


def compare(
    fit: Fit, previous: Result, tied: bool, scratch: str, runtime: Runtime, forgotten: Blocklist
) -> Comparison:
    """Match the members of `fit` and `previous` by id, and their clusters by those members.

    Members that are gone because they are `forgotten` are neither named nor counted.
    """
    old, new, numbering = previous.model, fit.model, previous.numbering
    positions = previous_columns(fit.matrix, previous)
    joined = join_rows(fit, previous, scratch, runtime, forgotten)
    column_moves = _column_moves(fit, previous, positions)
    column_moves = member_moves.without_forgotten(column_moves, forgotten, "columns")
    column_flows = member_moves.count_flows(column_moves, (old.shape[1] + 1, new.shape[1] + 1))
    rows, columns = match_by_members(joined.flows), match_by_members(column_flows)
    rows = match_by_profile(joined.flows, rows, (old.blocks, new.blocks), columns)
    columns = match_by_profile(column_flows, columns, (old.blocks.T, new.blocks.T), rows)
    of_rows = Succession.of(joined.flows, rows, numbering.rows, numbering.next_row)
    of_columns = Succession.of(column_flows, columns, numbering.columns, numbering.next_column)
    if tied:  # One set of clusters, so one set of numbers.
        next_number = max(of_columns.next_number, numbering.next_row)
        of_rows = replace(of_rows, after=of_columns.after, next_number=next_number)
    return Comparison(
        of_rows,
        of_columns,
        following_trees(
            new, (previous.tree("rows"), previous.tree("columns")), of_rows, of_columns, tied
        ),
        partial(joined_labels, scratch),
        joined.moves,
        column_moves,
        _explained(fit, old.carried_to(positions), runtime),
    )


def _column_moves(fit: Fit, previous: Result, positions: np.ndarray) -> pa.Table:
    before = previous.model.column_labels
    gone = np.ones(len(before), bool)
    gone[positions[positions >= 0]] = False
    ends = np.where(positions >= 0, before[positions], -1), fit.model.column_labels
    return pa.concat_tables(
        [
            member_moves.moves_of(fit.matrix.column_ids(), *ends),
            member_moves.moves_of(previous.column_ids.filter(gone), before[gone], -1),
        ]
    )


def _explained(fit: Fit, old: Model, runtime: Runtime) -> dict[str, float | None]:
    """Score both models in nats an event above no clusters, on the columns that both know."""
    degrees = fit.model.column_degrees
    shared = (old.column_degrees > 0) & (degrees > 0)
    unseen = {"unseen_share": float(degrees[~shared].sum() / degrees.sum())}
    stride = -(-fit.matrix.nnz // SCORED_CELLS)
    rows = sp.vstack(runtime.map_chunks("score", _some_rows, fit.matrix, stride), format="csr")
    sample = Chunk.of(rows).keeping(shared[rows.indices])
    events = sample.row_degrees().sum()
    if not events:
        return {"previous": None, "current": None, **unseen}
    # Columns with no degree count for nothing, whatever their posterior.
    old, new = (
        replace(model, column_degrees=model.column_degrees * shared) for model in (old, fit.model)
    )
    flat = new.regrouped(*(np.zeros(count, int) for count in new.shape))
    before, after, plain = (Likelihood.of(model)(sample).sum() for model in (old, new, flat))
    return {"previous": (before - plain) / events, "current": (after - plain) / events, **unseen}


def _some_rows(loaded: LoadedChunk, stride: int) -> sp.csr_matrix:
    return loaded.chunk.to_scipy()[np.arange(0, loaded.chunk.n_rows, stride)]


def _write_row_changes(
    part: tuple[str, str], numbers: tuple[tuple[int, ...], tuple[int, ...]]
) -> None:
    source, target = part
    changes = member_moves.changes_among(member_moves.read_moves(source), *numbers)
    files.write_atomically(target, encode_parquet(changes))
