"""Erase ids permanently from a store: from its arrays, replaced segments and scratch files."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.store.format import folder
from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.store.format.manifest import read_manifest
from dask_dclbm.store.format.newest_event import find_newest_event
from dask_dclbm.store.format.orphans import Orphans
from dask_dclbm.store.ingest.building import WriteTarget
from dask_dclbm.store.ingest.changing import changing
from dask_dclbm.store.ingest.plan import plan_ingest
from dask_dclbm.store.reading.opening import Store
from dask_dclbm.store.removal.pruning import Pruned, Removal, prune
from dask_dclbm.store.removal.source_records import logs_named_after_ids, without_forgotten_names

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime


@dataclass(frozen=True)
class Erased:
    """The store afterwards, and how many of the given row and column ids it held.

    `n_unknown` ids were neither in the store nor forgotten before. `n_held_segments` replaced
    segments are still there for a reader. `named_logs` have a forgotten id in their file name.
    """

    store: Store
    n_rows: int
    n_columns: int
    n_unknown: int
    n_held_segments: int
    named_logs: list[str]


def forget_ids(path: files.PathLike, rows: pa.Array, columns: pa.Array, runtime: Runtime) -> Erased:
    """Remove the text ids `rows` and `columns` with their events, and keep them out of appends.

    After a failure, the store is either its old version or the new one. Another call, with any ids
    or none, finishes deleting the old files, and removes ids that earlier releases left in the
    manifest.
    """
    root = files.absolute(path)
    read_manifest(root)  # Refuse a folder that is not a store before locking it.
    with changing(root, runtime) as change:
        old = change.manifest or read_manifest(root)
        before = Blocklist.read(root, old.forgotten)
        blocklist, pruned = before.adding(rows, columns), Pruned(old)
        new = old
        if len(blocklist) > len(before):
            runtime.require_visible(root)
            target = WriteTarget(root, plan_ingest(old, 0, runtime))
            pruned = prune(target, old, Removal(blocklist=blocklist), runtime)
            first, last = (Store(root, version).token for version in (old, pruned.manifest))
            orphans = Orphans.read(root, old.forgotten, first) or Orphans.none_since(first)
            arrays = orphans.adding(pruned.removed, last).arrays()
            new = replace(pruned.manifest, forgotten=blocklist.write(root, arrays))
        if len(blocklist):
            new = replace(new, newest_event=find_newest_event(root, new, runtime))
            change.publish(without_forgotten_names(new, blocklist), keep_previous=False)
        new = change.manifest or old
        folder.ask_readers_to_clear_up(root)
        change.clear_up()
        n_held = len(folder.unused_segments(root, new))
    n_found = pruned.n_listed_rows, pruned.n_listed_columns
    n_unknown = len(blocklist) - len(before) - sum(n_found)
    logs = logs_named_after_ids(new, blocklist)
    return Erased(Store(root, new), *n_found, n_unknown, n_held, logs)
