"""The result folder: its format, how it is read, and how it is written.

`writing` is not imported here, because it loads Dask and Numba, which readers do not need.
"""

from dask_dclbm.results.format.drafts import check_writable, is_result
from dask_dclbm.results.format.model_file import Numbering
from dask_dclbm.results.reading.checking import verify_result
from dask_dclbm.results.reading.display_names import Names, open_names
from dask_dclbm.results.reading.stored import StoredResult, open_result

__all__ = [
    "Names",
    "Numbering",
    "StoredResult",
    "check_writable",
    "is_result",
    "open_names",
    "open_result",
    "verify_result",
]
