"""Open the rows that a result is applied to, and the table that the outcome is written to."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.inputs import workspace
from dask_dclbm.inputs.member_tables.attaching import attach_tables
from dask_dclbm.inputs.member_tables.joining import JoinOptions
from dask_dclbm.inputs.opening import ArrayEvents, lasting_store, listed, reading_events
from dask_dclbm.inputs.time_views import parse_view
from dask_dclbm.matching import positions_among
from dask_dclbm.options.groups import MemberOptions, TimeOptions
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Progress
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.drafts import check_can_create
from dask_dclbm.results.format.labels import decode_parquet
from dask_dclbm.results.format.profile import Side
from dask_dclbm.results.reading.id_types import resolve_id_type, with_id_type
from dask_dclbm.runtime import ClusterSettings, Runtime, connect
from dask_dclbm.runtime.connection import active_client
from dask_dclbm.store import Store, TimeView, blocklist_of
from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.store.format.result_records import find_store, recording_tables, store_places
from dask_dclbm.tables import table_format

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

_ID_FIELDS: dict[str, Side] = {"id": "rows", "column": "columns"}


@dataclass(frozen=True)
class NewRows:
    """The `events` of some sources, and the `matrix` that a `view` and any attributes give."""

    events: Store | ArrayEvents
    view: TimeView
    matrix: ChunkedMatrix
    runtime: Runtime


@contextmanager
def opening_rows(
    result: StoredResult,
    sources: Any,
    options: Mapping[str, Any],
    progress: Progress,
    folder: str,
    recorded: Sequence[str] = (),
) -> Iterator[NewRows]:
    """Yield the rows of `sources`, with any scratch files in `folder`.

    The tables that the block writes are `recorded` in the store that is read and in the result's
    store, so that forgetting an id can find them.
    """
    sources, reading = listed(sources), ReadOptions.of(options)
    view = parse_view(**TimeOptions.of(options).keywords())
    with (
        connect(ClusterSettings.of(options), progress) as runtime,
        workspace.temporary(folder) as scratch,
        reading_events(sources, reading, scratch, runtime, result.summary) as events,
    ):
        stores = []
        if recorded:
            fitted = find_store(store_places(result.path, result.summary), progress)
            stores = [fitted, lasting_store(events, scratch)]
        matrix = events.matrix(view)
        if (tables := MemberOptions.of(options)).given():
            forgotten = blocklist_of(events) if isinstance(events, Store) else Blocklist()
            joining = JoinOptions(scratch, forgotten, frozenset(tables.given()))
            matrix, _ = attach_tables(matrix, tables, joining, runtime, result.model.vocabularies)
        with recording_tables(recorded, stores):
            yield NewRows(events, view, matrix, runtime)


def known_positions(result: StoredResult, ids: pa.Array) -> np.ndarray:
    """Return the position of each column in the model, or −1 if the fit had no events in it."""
    found = positions_among(ids, result.column_ids)
    return np.where(result.model.column_degrees[found] > 0, found, -1).astype(np.int32)


def check_table_target(
    out: files.PathLike, inputs: Sequence[Any], result: StoredResult | None = None
) -> None:
    """Refuse a table that cannot be written, or would replace what it is made from."""
    table_format(out)
    target = files.absolute(out)
    check_can_create(files.parent(target))
    if files.kind(target) == "directory":
        raise InputError(f"{files.redact(out)} is a folder. Choose another --out.")
    if target in (files.absolute(each) for each in inputs if isinstance(each, str | os.PathLike)):
        raise InputError(f"{files.redact(out)} is also an input. Choose another --out.")
    if result and target in result.contents.locations():
        raise InputError(
            f"{files.redact(target)} is part of the result, and would be replaced. "
            "Choose an --out in another folder."
        )


def scratch_parent(result: StoredResult, options: Mapping[str, Any]) -> str:
    """Return where to put the scratch files of a call that has no `out`."""
    # Workers on other machines cannot see this one's temporary folder, but do see the result.
    is_remote = options.get("scheduler") or (not options.get("workers") and active_client())
    return files.parent(result.path) if is_remote else tempfile.gettempdir()


def write_or_return(
    result: StoredResult,
    write: Callable[..., T],
    out: files.PathLike | None,
    options: Mapping[str, Any],
    name: str,
) -> pd.DataFrame | T:
    """Return `write(out)`, or without `out` the table that it puts in a temporary file `name`."""
    if out is not None:
        if options.get("id_type") is not None:
            raise InputError("A file always holds its ids as text. Leave out `id_type`, or `out`.")
        return write(out)
    with workspace.temporary(scratch_parent(result, options)) as folder:
        write(files.join(folder, name), is_temporary=True)
        table = decode_parquet(files.read_bytes(files.join(folder, name)))
    return as_typed_frame(table, result, options.get("id_type"))


def as_typed_frame(table: pa.Table, result: StoredResult, id_type: Any) -> pd.DataFrame:
    """Convert a table to pandas. A dtype applies to the rows' ids, and "log" to both sides'."""
    frame = table.to_pandas()
    for field, side in _ID_FIELDS.items():
        if field in frame and (field == "id" or str(id_type) == "log"):
            ids = [table[field]] if side == "rows" else [table[field], result.column_ids]
            frame = with_id_type(frame, resolve_id_type(id_type, side, result.summary, ids), field)
    return frame
