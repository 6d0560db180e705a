"""The digest of a run's data and options, by which a job tells that it has nothing new to fit.

Published runs store it. If its value changed for the same job and data, every job would refit
after an upgrade. So the options of the first release keep a fixed layout, and any other option
counts only where the job sets it to something other than its default.
"""

from collections import namedtuple
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_dclbm.chunks import token_of
from dask_dclbm.options.groups import OPTIONS
from dask_dclbm.readers.sources.kinds import digest_source
from dask_dclbm.scheduling.job import Job
from dask_dclbm.store import Store, TimeView, blocklist_of

# The digest is taken of the `repr`, so the name of this class and of each field must stay.
_FirstSettings = namedtuple(  # type: ignore[name-match]
    "FitSettings",
    "n_row_clusters n_column_clusters max_clusters search seed degree_corrected transform "
    "min_row_degree min_column_degree max_iter tol",
)
_IN_FIXED_LAYOUT = {
    *_FirstSettings._fields,
    *("directed", "tie_labels", "format", "report", "title", "row_names", "column_names"),
}
# The other tables act through the store's matrix, or leave the result as it is.
_TABLES_OF_THE_RESULT = ("model", "output")
_WITHOUT_EFFECT_ON_THE_RESULT = {"out", "keep", "max_moved_rows", "max_moved_columns"}


@dataclass(frozen=True)
class DataVersion:
    """What identifies the data of a run.

    Attributes:
        matrix: The token of the matrix that is fitted. It is used instead of the window and the
            as-of time, so that a later time with the same events is no change.
        forgotten: The store's forgotten row and column ids, if it has any. The last result may
            name one of them even if the store had none of its events left.
        tables: A digest of each of the job's tables of attributes and pins.
    """

    matrix: str
    forgotten: tuple[np.ndarray, ...] = ()
    tables: tuple[str, ...] = ()

    @classmethod
    def of(cls, store: Store, view: TimeView, tables: Iterable[str] = ()) -> Self:
        """Identify the events of `store` that count in `view`, and the `tables` at some paths."""
        blocklist = blocklist_of(store)
        forgotten = (blocklist.rows, blocklist.columns) if len(blocklist) else ()
        return cls(store.matrix(view).token, forgotten, tuple(map(digest_source, tables)))


def fingerprint(job: Job, data: DataVersion, transform: str | None = None) -> str:
    """Return the digest of a run of `job` on `data`, or of one with another `transform`."""
    analysis, shown = job.analysis, job.presentation
    settings = _FirstSettings(*(getattr(analysis.settings, key) for key in _FirstSettings._fields))
    settings = settings._replace(transform=transform or settings.transform)
    name_tables = job.written.get("row_names"), job.written.get("column_names")
    return token_of(
        data.matrix,
        (settings, analysis.directed, analysis.tie_labels),
        (shown.csv, shown.report, shown.title, name_tables),
        *_later_options(job),
        *data.forgotten,
        *data.tables,
        *shown.cluster_names,
    )


def _later_options(job: Job) -> list[tuple[str, object]]:
    """Return the name and value of each option outside the fixed layout that is not at default."""
    written = ((OPTIONS[keyword], value) for keyword, value in job.written.items())
    return sorted(
        (option.name, value)
        for option, value in written
        if option.job_table in _TABLES_OF_THE_RESULT
        and option.name not in _IN_FIXED_LAYOUT | _WITHOUT_EFFECT_ON_THE_RESULT
        and value != option.default
    )
