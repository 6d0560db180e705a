"""Find the results and the tables that name forgotten ids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from dask_dclbm import files
from dask_dclbm.progress import Note
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.checksums import damaged, read_listing
from dask_dclbm.runtime import Runtime
from dask_dclbm.scheduling import table_files
from dask_dclbm.scheduling.outputs import (
    Output,
    cuts_near,
    is_unchanged,
    quoted,
    warning_if_unreadable,
)
from dask_dclbm.store import Store, blocklist_of
from dask_dclbm.store.format.blocklist import Blocklist, Side
from dask_dclbm.store.format.result_records import store_places

# Every id that a result names anywhere is also in one of these tables.
ID_TABLES: dict[str, Side] = {
    file_names.ROWS: "rows",
    file_names.ROW_CHANGES: "rows",
    file_names.COLUMNS: "columns",
    file_names.COLUMN_CHANGES: "columns",
}


def find_mentions(outputs: Sequence[Output], store: Store, runtime: Runtime) -> list[Output]:
    """Return those of `outputs`, and of the cuts near them, that may name a forgotten id.

    An output that cannot be searched, or has been changed since it was written, gives a warning.
    """
    blocklist = blocklist_of(store)
    if not len(blocklist):
        return []
    mentions = _Mentions(blocklist, runtime)
    mentions.search(outputs)
    # These results do not name this store, so their cuts were not recorded in it.
    untraced = [
        result
        for result in mentions.results
        if result.path in mentions.found
        and store.path not in store_places(result.path, result.summary)
    ]
    mentions.search(cuts_near(untraced))
    if untraced:
        mentions.warn(
            "The store has no list of the cuts and predictions that were made from "
            f"{quoted(result.path for result in untraced)}. Cuts in neighbouring "
            "folders were searched. Give any others as --results."
        )
    is_one_sided = len(blocklist.on_both_sides()) > len(blocklist)
    if is_one_sided and any(result.summary.get("directed") for result in mentions.results):
        mentions.warn(
            "The store is fitted as a network, where an id is both a row and a column. To forget "
            "a node, give it in both --rows and --columns."
        )
    return sorted(mentions.found.values(), key=lambda output: output.path)


class _Mentions:
    """Collects the outputs `found`, by their path, and all the `results` that were searched."""

    def __init__(self, blocklist: Blocklist, runtime: Runtime) -> None:
        self.blocklist, self._runtime = blocklist, runtime
        self.found: dict[str, Output] = {}
        self.results: list[Result] = []

    def search(self, outputs: Sequence[Output]) -> None:
        for output in dict.fromkeys(outputs):
            with warning_if_unreadable(output.path, self._runtime.progress):
                if output.path not in self.found and self._may_name_id(output):
                    self.found[output.path] = output

    def warn(self, text: str) -> None:
        self._runtime.progress(Note(text, warning=True))

    def _may_name_id(self, output: Output) -> bool:
        if output.kind == "result":
            return self._is_in_result(output)
        return output.kind == "unfinished" or self._is_in_table(output)

    def _is_in_result(self, output: Output) -> bool:
        result = load_result(output.path)
        if output.identity not in (None, result.summary["created"]):
            return False  # Another fit has replaced it, perhaps of other data.
        self.results.append(result)
        is_network = result.summary.get("directed")
        sought = self.blocklist.on_both_sides() if is_network else self.blocklist
        parts = [name for name in read_listing(result.path) if name.split("/")[0] in ID_TABLES]
        return any(self._runtime.map_in_driver(_TableSearch(result.path, sought), parts))

    def _is_in_table(self, output: Output) -> bool:
        if not table_files.names_any(output.path, self.blocklist):
            return False
        if is_unchanged(output):
            return True
        self.warn(
            f"'{files.shown(output.path)}' names a forgotten id. It may not be the table that was "
            "written there from this store, so it stays unless you give it as --results."
        )
        return False


@dataclass(frozen=True)
class _TableSearch:
    """Tells whether a table of the result in `folder` names an id of `blocklist`."""

    folder: str
    blocklist: Blocklist

    def __call__(self, name: str) -> bool:
        content = files.read_if_present(files.join(self.folder, name))
        if content is None:  # A removal was cut short.
            return False
        side = ID_TABLES[name.split("/", maxsplit=1)[0]]
        try:
            batches = pq.ParquetFile(pa.BufferReader(content)).iter_batches(columns=["id"])
            return any(self.blocklist.holds(side, batch["id"]).any() for batch in batches)
        except (pa.ArrowException, OSError, KeyError):
            raise damaged(self.folder, name, "cannot be read") from None
