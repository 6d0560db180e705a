"""Co-cluster interaction logs with the degree-corrected latent block model, on Dask and Zarr."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_dclbm.errors import DCLBMWarning, FitWarning, InputError, InputWarning, TransientError
from dask_dclbm.version import __version__

if TYPE_CHECKING:
    from dask_dclbm.estimator import DCLBM
    from dask_dclbm.inputs.ingesting import ingest
    from dask_dclbm.public_result import Result, load_result
    from dask_dclbm.scheduling import Forgotten, HeldBackError, Run, forget, run_job
    from dask_dclbm.store import Store, TimeView, open_store
    from dask_dclbm.workflows.cutting import cut
    from dask_dclbm.workflows.fitting_sources import fit

__all__ = [
    "DCLBM",
    "DCLBMWarning",
    "FitWarning",
    "Forgotten",
    "HeldBackError",
    "InputError",
    "InputWarning",
    "Result",
    "Run",
    "Store",
    "TimeView",
    "TransientError",
    "__version__",
    "cut",
    "fit",
    "forget",
    "ingest",
    "load_result",
    "open_store",
    "run_job",
]

# Imported on first use, so that the command line and the workers load only what they need.
_MODULE_OF = {
    "DCLBM": "estimator",
    "Forgotten": "scheduling",
    "HeldBackError": "scheduling",
    "Result": "public_result",
    "Run": "scheduling",
    "Store": "store",
    "TimeView": "store",
    "cut": "workflows.cutting",
    "fit": "workflows.fitting_sources",
    "forget": "scheduling",
    "ingest": "inputs.ingesting",
    "load_result": "public_result",
    "open_store": "store",
    "run_job": "scheduling",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
