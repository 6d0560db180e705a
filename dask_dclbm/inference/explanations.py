"""Tell which of a row's events put it in its cluster."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.chunks import Chunk, ChunkSource
from dask_dclbm.errors import InputError, printable
from dask_dclbm.inference.new_rows import (
    as_typed_frame,
    known_positions,
    opening_rows,
    scratch_parent,
)
from dask_dclbm.inference.pairs import find
from dask_dclbm.inference.predictions import predictor_of, tree_of
from dask_dclbm.model.partition import ROWS
from dask_dclbm.model.priors import NEVER
from dask_dclbm.progress import Note, Progress
from dask_dclbm.readers.fields.ids import value_as_id
from dask_dclbm.results import StoredResult

if TYPE_CHECKING:
    import pandas as pd


def explain_row(
    result: StoredResult, sources: Any, row_id: Any, options: Mapping[str, Any], progress: Progress
) -> pd.DataFrame:
    """Return what `Result.explain` does."""
    wanted, size = value_as_id(row_id).strip(), options.get("n_clusters")
    tree, shown = tree_of(result, size), printable(wanted, 60)
    if tree.n_leaves == 1:
        raise InputError("There is only one cluster of rows, so there is nothing to explain.")
    with opening_rows(result, sources, options, progress, scratch_parent(result, options)) as rows:
        matrix = result.weighting.applied_to(rows.matrix)
        found = rows.runtime.map("explain", _row_with_id, matrix.sources, wanted)
        if (row := next(filter(None, found), None)) is None:
            raise InputError(f"The sources have no row '{shown}'. Check the id, and --row.")
        column_ids = matrix.column_ids().take(row.indices).cast(pa.string())
    evidence, facts = _weigh(result, size, row, known_positions(result, column_ids), shown)
    numbers, names = tree.numbers(tree.n_leaves), tree.names_at(tree.n_leaves)
    for key, name_key in (("cluster", "name"), ("runner_up", "runner_up_name")):
        facts |= {key: numbers[facts[key]], name_key: names[facts[key]]}
    listed = int(find(result, "rows", wanted).clusters[0])
    if (
        listed >= 0
        and (number := numbers[result.tree("rows").groups(tree.n_leaves)[listed]])
        != facts["cluster"]
    ):
        text = (
            f"The result lists '{shown}' in cluster {number}, but these events put it in "
            f"{facts['cluster']}. The fit had other events or attributes, a pin, or stickiness."
        )
        progress(Note(text, warning=True))
    weights = row.untempered.weights.astype(np.float64)
    table = pa.table({"column": column_ids, "weight": weights, "evidence": evidence})
    table = table.sort_by([("evidence", "descending"), ("column", "ascending")])
    frame = as_typed_frame(table, result, options.get("id_type"))
    frame.attrs.update(facts)
    return frame


def _row_with_id(source: ChunkSource, wanted: str) -> Chunk | None:
    """Return one row of a chunk. The cells are read only if the chunk has it."""
    place = pc.index(source.row_ids().cast(pa.large_string()), wanted).as_py()
    return None if place < 0 else source.load().take(np.array([place]))


def _weigh(
    result: StoredResult, size: int | None, row: Chunk, positions: np.ndarray, shown: str
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return each cell's evidence, and the positions and figures of the two clusters.

    Two groups of a cut are compared by the likeliest of the fit's clusters in each.
    """
    from dask_dclbm.model.steps.half_step import HalfStep  # This loads Numba.

    predictor = predictor_of(result, size)
    model, known = predictor.model, positions >= 0
    aligned = replace(row, indices=positions, n_columns=len(model.column_degrees)).keeping(known)
    assigned = predictor.assigner()(aligned)
    if (cluster := int(assigned.labels[0])) < 0:
        raise InputError(f"The row '{shown}' has no event in any column of the fit, so no cluster.")
    step, by_cell = HalfStep.of(model, ROWS), np.zeros((row.nnz, model.shape[ROWS]))
    columns = model.columns.take(positions[known])
    by_cell[known] = columns.toarray() @ step.table * (aligned.weights * columns.known)[:, None]
    ((_, log_prior),) = step.prior.in_batches(1, row.features)
    groups = np.arange(model.shape[ROWS]) if predictor.groups is None else predictor.groups
    scores = by_cell.sum(0) + log_prior[0]
    best, second = (
        np.where(among, scores, -np.inf).argmax()
        for among in (groups == cluster, groups != cluster)
    )
    prior = float(log_prior[0, best] - log_prior[0, second])
    facts = {
        "cluster": cluster,
        "runner_up": int(groups[second]),
        "probability": float(assigned.probability[0]),
        "prior_evidence": prior if prior < -NEVER / 2 else np.inf,
    }
    return by_cell[:, best] - by_cell[:, second], facts
