"""The members of the previous result that must not be reported as gone.

Those are the forgotten ids, and the ids that had events only with them: a column such as
`/profile/ann` gives its one visitor away.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.results.format.labels import decode_parquet
from dask_dclbm.store import Store, blocklist_of, has_forgotten_ids, orphans_since
from dask_dclbm.store.format.blocklist import Blocklist, Side

if TYPE_CHECKING:
    from dask_dclbm.inputs.opening import ArrayEvents
    from dask_dclbm.results import StoredResult
    from dask_dclbm.runtime import Runtime


@dataclass(frozen=True)
class _Unnamed(Blocklist):
    """A blocklist that also holds every id of the `hidden_sides`."""

    hidden_sides: frozenset[Side] = frozenset()

    def holds(self, side: Side, ids: pa.Array) -> np.ndarray:
        return np.ones(len(ids), bool) if side in self.hidden_sides else super().holds(side, ids)


def unnamed_members(
    events: Store | ArrayEvents, previous: StoredResult, is_network: bool, runtime: Runtime
) -> Blocklist:
    """Return the ids that the changes since `previous` leave out, if `events` lacks them.

    The store has marked the ids that forgetting removed. But if it changed in any other way
    between `previous` and the forgetting, any member that is gone on one side may have had events
    only with a forgotten id on the other.
    """
    if not (isinstance(events, Store) and has_forgotten_ids(events)):
        return Blocklist()
    blocklist = blocklist_of(events)
    forgotten = blocklist.on_both_sides() if is_network else blocklist
    at_risk: set[Side] = set()
    if forgotten.holds("columns", previous.column_ids).any():
        at_risk.add("rows")
    parts = previous.row_parts() if len(forgotten.rows) else []
    if parts and any(runtime.map("compare", _names_forgotten_row, parts, forgotten)):
        at_risk.add("columns")
    if not at_risk:
        return forgotten
    version = previous.summary.get("store", {}).get("version")
    orphans = orphans_since(events, version)
    if orphans is None:
        return _Unnamed(forgotten.key, forgotten.rows, forgotten.columns, frozenset(at_risk))
    rows, columns = (
        np.union1d(forgotten.rows, orphans.rows),
        np.union1d(forgotten.columns, orphans.columns),
    )
    unnamed = Blocklist(forgotten.key, rows, columns)
    return unnamed.on_both_sides() if is_network else unnamed


def _names_forgotten_row(part: str, forgotten: Blocklist) -> bool:
    ids = decode_parquet(files.read_bytes(part), ["id"])["id"].combine_chunks()
    return bool(forgotten.holds("rows", ids).any())
