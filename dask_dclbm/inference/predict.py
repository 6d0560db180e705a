"""Assign the rows of new logs, tables, an array or a store to the clusters of a result."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.inference.predictions import Predicted, write_predictions
from dask_dclbm.inputs import workspace
from dask_dclbm.inputs.member_tables.attaching import attach_tables
from dask_dclbm.inputs.member_tables.joining import JoinOptions
from dask_dclbm.inputs.opening import lasting_store, listed, reading_events
from dask_dclbm.inputs.time_views import parse_view
from dask_dclbm.options.groups import MemberOptions, TimeOptions
from dask_dclbm.options.keywords import (
    PredictKeywords,
)
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Note, Progress
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.drafts import check_can_create
from dask_dclbm.results.format.labels import decode_parquet
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.runtime.connection import active_client
from dask_dclbm.store import Store, blocklist_of
from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.store.format.result_records import find_store, recording_tables, store_places
from dask_dclbm.tables import table_format

if TYPE_CHECKING:
    import pandas as pd


def check_table_target(out: files.PathLike, inputs: Sequence[Any]) -> None:
    """Refuse a table that cannot be written, or would replace what it is made from."""
    table_format(out)
    target = files.absolute(out)
    check_can_create(files.parent(target))
    if files.kind(target) == "directory":
        raise InputError(f"{files.redact(out)} is a folder. Choose another --out.")
    if target in (files.absolute(each) for each in inputs if isinstance(each, str | os.PathLike)):
        raise InputError(f"{files.redact(out)} is also an input. Choose another --out.")


def memberships_target(out: files.PathLike) -> str:
    """Return where a prediction's mixed memberships go: beside its labels, in their format."""
    return files.join(files.parent(files.absolute(out)), f"memberships.{table_format(out)}")


def predict_to_file(
    result: StoredResult,
    sources: Any,
    out: files.PathLike,
    options: PredictKeywords,
    progress: Progress,
    is_temporary: bool = False,
) -> Predicted:
    """Write the label table of the rows of `sources` to `out`.

    Unless the table `is_temporary`, it is recorded in the store that is read and in the result's
    store, so that forgetting an id can find it.
    """
    sources, reading = listed(sources), ReadOptions.of(options)
    view = parse_view(**TimeOptions.of(options).keywords())
    check_table_target(out, [*sources, options.get("row_attributes")])
    shares = memberships_target(out) if options.get("memberships") else None
    if shares:
        check_table_target(shares, sources)
    if replaced := set(result.contents.locations()).intersection([files.absolute(out), shares]):
        raise InputError(
            f"{files.redact(replaced.pop())} is part of the result, and would be replaced. "
            "Choose an --out in another folder."
        )
    with (
        connect(ClusterSettings.of(options), progress) as runtime,
        workspace.temporary(files.parent(files.absolute(out))) as scratch,
        reading_events(sources, reading, scratch, runtime, result.summary) as events,
    ):
        stores = []
        if not is_temporary:
            fitted = find_store(store_places(result.path, result.summary), progress)
            stores = [fitted, lasting_store(events, scratch)]
        matrix = events.matrix(view)
        if (tables := MemberOptions.of(options)).given():
            forgotten = blocklist_of(events) if isinstance(events, Store) else Blocklist()
            joining = JoinOptions(scratch, forgotten, frozenset(tables.given()))
            matrix, _ = attach_tables(matrix, tables, joining, runtime, result.model.vocabularies)
        with recording_tables(filter(None, [files.absolute(out), shares]), stores):
            counts = write_predictions(result, matrix, out, runtime, shares)
    if counts.unseen_weight:
        share = counts.unseen_weight / counts.total_weight
        text = (
            f"{counts.n_unseen_columns:,} column id(s) are unseen by the fit. Their events, "
            f"{share:.1%} of the weight, play no part."
        )
        advice = " Check that --row and --column are as they were in the fit."
        progress(Note(text + advice, warning=True) if share > 0.5 else Note(text))
    return counts


def predict_to_frame(
    result: StoredResult, sources: Any, options: PredictKeywords, progress: Progress
) -> pd.DataFrame:
    """Return the labels, or the mixed memberships, of the rows of `sources`."""
    # Workers on other machines cannot see this one's temporary folder, but do see the result.
    is_remote = options.get("scheduler") or (not options.get("workers") and active_client())
    with workspace.temporary(
        files.parent(result.path) if is_remote else tempfile.gettempdir()
    ) as folder:
        table = files.join(folder, "rows.parquet")
        table = memberships_target(table) if options.get("memberships") else table
        predict_to_file(result, sources, table, options, progress, is_temporary=True)
        return decode_parquet(files.read_bytes(table)).to_pandas()
