"""The result folder: write it, check it, read it, and predict from it."""

from dask_dclbm.results.checking import verify_result
from dask_dclbm.results.display_names import Names, open_names
from dask_dclbm.results.drafts import check_writable, is_result
from dask_dclbm.results.model_file import Numbering
from dask_dclbm.results.predictions import write_predictions
from dask_dclbm.results.publishing import write_result
from dask_dclbm.results.result import Result, load_result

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
