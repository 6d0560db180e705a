"""Fit logs, a matrix file or a store once, or say what such a fit would need."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Progress
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.results import Result, check_writable, load_result
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.store import is_store
from dask_dclbm.workflows import workspace
from dask_dclbm.workflows.request import Analysis, Presentation
from dask_dclbm.workflows.sources import as_store


@dataclass(frozen=True)
class FitRequest:
    """What to fit, how, and where to compute. `warm_start` is the folder of an earlier result."""

    sources: Sequence[Any]
    reading: ReadOptions
    analysis: Analysis
    cluster: ClusterSettings
    warm_start: str | None = None

    def __post_init__(self) -> None:
        if self.warm_start is not None:
            self.analysis.require_model("--warm-start")


def fit_to_folder(
    request: FitRequest, out: str, presentation: Presentation, overwrite: bool, progress: Progress
) -> Result:
    """Write the result of `request` at `out`, going on from where an earlier attempt stopped."""
    folder = files.absolute(out)
    if is_store(folder):
        raise InputError(f"{files.redact(out)} is a store. Choose another --out for the result.")
    check_writable(out, overwrite, presentation.csv)
    earlier = None if request.warm_start is None else load_result(request.warm_start)
    with connect(request.cluster, progress) as runtime, workspace.resumable(folder) as scratch:
        store = as_store(request.sources, request.reading, scratch, runtime)

        # Imported only now, so that bad input is refused without the wait for Numba.
        from dask_dclbm.workflows.clustering import Destination, Predecessor, cluster_store

        previous = Predecessor(earlier, files.redact(request.warm_start)) if earlier else None
        destination = Destination(folder, scratch, overwrite)
        return cluster_store(store, request.analysis, presentation, destination, runtime, previous)


def describe_plan(request: FitRequest, out: str | None, progress: Progress) -> str:
    """Return the memory plan of `request`. Logs are read for their sizes, and nothing is kept."""
    from dask_dclbm.fitting.fit import plan_fit
    from dask_dclbm.fitting.network.directed import as_network

    parent = tempfile.gettempdir() if out is None else files.absolute(out)
    with connect(request.cluster, progress) as runtime, workspace.temporary(parent) as scratch:
        store = as_store(request.sources, request.reading, scratch, runtime)
        analysis = request.analysis
        matrix = store.matrix(analysis.view)
        if analysis.directed or analysis.tie_labels:
            matrix = as_network(matrix, runtime).matrix
        return plan_fit(matrix, analysis.settings, runtime).describe()
