"""The result folder: write it, check it, read it, and predict from it."""

from dask_dclbm.results.folder import check_writable, is_result
from dask_dclbm.results.model_file import Numbering
from dask_dclbm.results.names import Names, open_names
from dask_dclbm.results.predictions import write_predictions
from dask_dclbm.results.result import Result, load_result
from dask_dclbm.results.verifying import verify_result
from dask_dclbm.results.writing import write_result

__all__ = [
    "Names",
    "Numbering",
    "Result",
    "check_writable",
    "is_result",
    "load_result",
    "open_names",
    "verify_result",
    "write_predictions",
    "write_result",
]
