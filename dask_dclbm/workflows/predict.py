"""Assign the rows of new logs, or of a store, to the clusters of a result."""

from collections.abc import Sequence

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Note
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.results import Result, write_predictions
from dask_dclbm.results.folder import check_can_create
from dask_dclbm.results.predictions import Predicted
from dask_dclbm.runtime import Runtime
from dask_dclbm.store import TimeView
from dask_dclbm.tables import table_format
from dask_dclbm.workflows import workspace
from dask_dclbm.workflows.sources import as_store


def check_table_target(out: str, inputs: Sequence[str]) -> None:
    """Refuse a table that cannot be written, or would replace what it is made from."""
    table_format(out)
    target = files.absolute(out)
    check_can_create(target.rpartition("/")[0] or "/")
    if target in map(files.absolute, inputs):
        raise InputError(f"{files.redact(out)} is also an input. Choose another --out.")


def predict_to_file(
    result: Result,
    sources: Sequence[str],
    reading: ReadOptions,
    view: TimeView,
    out: str,
    runtime: Runtime,
) -> Predicted:
    """Write the label table of the rows of `sources` to `out`."""
    with workspace.temporary(files.absolute(out).rpartition("/")[0] or "/") as scratch:
        store = as_store(sources, reading, scratch, runtime)
        with store.reading():
            counts = write_predictions(result, store.matrix(view), out, runtime)
    if counts.unseen_weight:
        share = counts.unseen_weight / counts.total_weight
        text = (
            f"{counts.n_unseen_columns:,} column id(s) are unseen by the fit. Their events, "
            f"{share:.1%} of the weight, play no part."
        )
        advice = " Check that --row and --column are as they were in the fit."
        runtime.progress(Note(text + advice, warning=True) if share > 0.5 else Note(text))
    return counts
