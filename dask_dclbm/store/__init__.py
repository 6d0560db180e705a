"""The store: summed events as row chunks in Zarr, built and extended from logs."""

from dask_dclbm.store.appending import Ingested, append
from dask_dclbm.store.format.manifest import is_store
from dask_dclbm.store.format.periods import TimeView
from dask_dclbm.store.reading.exporting import export_cells
from dask_dclbm.store.reading.opening import Store, open_leased, open_store
from dask_dclbm.store.reading.verifying import verify_store
from dask_dclbm.store.removal.retention import Retention

__all__ = [
    "Ingested",
    "Retention",
    "Store",
    "TimeView",
    "append",
    "export_cells",
    "is_store",
    "open_leased",
    "open_store",
    "verify_store",
]
