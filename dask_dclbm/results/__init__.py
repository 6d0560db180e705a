"""The result folder: write it, check it, read it, and predict from it."""

from dask_dclbm.results.format.drafts import check_writable, is_result
from dask_dclbm.results.format.model_file import Numbering
from dask_dclbm.results.reading.checking import verify_result
from dask_dclbm.results.reading.display_names import Names, open_names
from dask_dclbm.results.reading.stored import StoredResult, open_result
from dask_dclbm.results.writing.publishing import write_result

__all__ = [
    "Names",
    "Numbering",
    "StoredResult",
    "check_writable",
    "is_result",
    "open_names",
    "open_result",
    "verify_result",
    "write_result",
]
