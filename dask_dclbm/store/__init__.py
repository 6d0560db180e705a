"""The store: a log's summed events, as chunks of rows in Zarr.

Its layers, from the top down, are appending.py; removal/; ingest/ and reading/; format/; and
locks/ and kernels/.
"""

from dask_dclbm.store.appending import Ingested, append
from dask_dclbm.store.format.manifest import is_store
from dask_dclbm.store.format.periods import TimeView
from dask_dclbm.store.reading.exporting import export_cells
from dask_dclbm.store.reading.opening import (
    Store,
    blocklist_of,
    condition_of,
    conventions_of,
    has_forgotten_ids,
    open_leased,
    open_store,
    orphans_since,
)
from dask_dclbm.store.reading.verifying import verify_store
from dask_dclbm.store.removal.retention import Retention

__all__ = [
    "Ingested",
    "Retention",
    "Store",
    "TimeView",
    "append",
    "blocklist_of",
    "condition_of",
    "conventions_of",
    "export_cells",
    "has_forgotten_ids",
    "is_store",
    "open_leased",
    "open_store",
    "orphans_since",
    "verify_store",
]
