"""Assign the rows of new logs, tables, an array or a store to the clusters of a result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dask_dclbm import files
from dask_dclbm.inference.new_rows import check_table_target, opening_rows
from dask_dclbm.inference.predictions import Predicted, tree_of, write_predictions
from dask_dclbm.inputs.opening import listed
from dask_dclbm.progress import Note, Progress
from dask_dclbm.results import StoredResult
from dask_dclbm.tables import table_format


def memberships_target(out: files.PathLike) -> str:
    """Return where a prediction's mixed memberships go: beside its labels, in their format."""
    return files.join(files.parent(files.absolute(out)), f"memberships.{table_format(out)}")


def predict_to_file(
    result: StoredResult,
    sources: Any,
    out: files.PathLike,
    options: Mapping[str, Any],
    progress: Progress,
    is_temporary: bool = False,
) -> Predicted:
    """Write the label table of the rows of `sources` to `out`."""
    shares = memberships_target(out) if options.get("memberships") else None
    targets = list(filter(None, [files.absolute(out), shares]))
    for target in (out, *targets[1:]):
        check_table_target(target, [*listed(sources), options.get("row_attributes")], result)
    size = tree_of(result, options.get("n_clusters")).n_leaves
    folder, recorded = files.parent(targets[0]), [] if is_temporary else targets
    with opening_rows(result, sources, options, progress, folder, recorded) as rows:
        counts = write_predictions(result, rows.matrix, out, rows.runtime, shares, size)
    if counts.unseen_weight:
        share = counts.unseen_weight / counts.total_weight
        text = (
            f"{counts.n_unseen_columns:,} column id(s) are unseen by the fit. Their events, "
            f"{share:.1%} of the weight, play no part."
        )
        advice = " Check that --row and --column are as they were in the fit."
        progress(Note(text + advice, warning=True) if share > 0.5 else Note(text))
    return counts
