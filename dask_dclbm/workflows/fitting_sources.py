"""Fit logs, tables, an array or a store once, or say what such a fit would need."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack, overload

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.inputs import workspace
from dask_dclbm.inputs.opening import lasting_store, listed, reading_events
from dask_dclbm.options.calls import public_call
from dask_dclbm.options.keywords import check_keywords
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Note, Progress
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.results import check_writable
from dask_dclbm.results.reading.published_runs import published_run
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.store import Store, is_store
from dask_dclbm.store.format.manifest import Manifest
from dask_dclbm.store.format.result_records import begin_result, find_store, store_places
from dask_dclbm.store.ingest.plan import plan_ingest
from dask_dclbm.workflows.keywords import FitKeywords
from dask_dclbm.workflows.request import Analysis, Presentation


@overload
def fit(
    sources: Any,
    out: files.PathLike,
    *,
    dry_run: Literal[False] = False,
    **options: Unpack[FitKeywords],
) -> Result: ...
@overload
def fit(
    sources: Any,
    out: files.PathLike | None = None,
    *,
    dry_run: Literal[True],
    **options: Unpack[FitKeywords],
) -> str: ...
def fit(
    sources: Any,
    out: files.PathLike | None = None,
    *,
    dry_run: bool = False,
    **options: Unpack[FitKeywords],
) -> Result | str:
    """Co-cluster a log and write the result with its report: all that `dclbm fit` does.

    If a fit of files or of a store is stopped, the same call goes on from its checkpoint.

    Parameters
    ----------
    sources : a path, glob, folder or URL; a pandas, Polars, Dask or Arrow table of events; a list
        of those; a `Store`; or a NumPy, SciPy, `sparse` or Dask array, whose ids are its positions
    out : the folder for the result, or its fsspec URL
    dry_run : return the memory plan as text, and fit nothing
    n_row_clusters, n_column_clusters, max_clusters, search, random_state, weight_transform,
    degree_corrected, min_row_degree, min_column_degree, max_iter, tol, n_repeats : as in `DCLBM`
    row_attributes, column_attributes : a file or table of id and any categories, lists or numbers
    attribute_weight : how far those shape the clusters. 0 only describes the clusters by them
    row_pins, column_pins : a file, table or mapping of ids and names. The members of one name share
        one cluster, which has that name
    row, column, weight, time, and the other options for reading : as in `ingest`
    window, half_life : drop events older than this span, or halve their weight at it, as in "90d"
    as_of : measure ages from this time, and not from the newest event
    warm_start : a result or its folder to start from, matched by id; its numbers are kept
    stickiness : in a warm start, the nats of evidence that a member needs to leave its cluster
    directed : rows and columns are one set of ids, as in a network
    tie_labels : as `directed`, and each id has the same cluster as a row and as a column
    method, starts : one of the paper's baselines, and the random starts of profile likelihood
    row_names, column_names : a file, table, Series or mapping of ids and the names to show
    cluster_names : a file or table of side, n_clusters, cluster and name
    levels : cuts such as [(6, 8)] to write too, in the result's folders levels/6x8
    title : the report's title
    report : False writes no report
    format : "csv" writes the label tables as CSV too
    memberships : also write each row's and each column's shares over its side's clusters
    overwrite : replace a finished result
    scheduler, workers, threads, memory_limit : where to compute. By default on the active
        `distributed.Client`, or else on threads
    verbose : show the progress
    progress : a function that is called with each step and note

    Warns
    -----
    InputWarning, FitWarning, and scikit-learn's ConvergenceWarning
    """
    check_keywords("fit", options, FitKeywords)
    with public_call(options.get("progress"), options.get("verbose", False)) as progress:
        request = FitRequest(
            listed(sources),
            ReadOptions.of(options),
            Analysis.of(options),
            ClusterSettings.of(options),
            options.get("warm_start"),
        )
        if request.analysis.stickiness and request.warm_start is None:
            text = "--stickiness has no effect without --warm-start."
            progress(Note(text, warning=True, about="fit"))
        if dry_run:
            return _describe_plan(request, out, progress)
        if not out:
            raise InputError("Give --out: the folder for the result.")
        presentation = Presentation.of(options)
        presentation.check_levels(request.analysis)
        if "title" not in options:
            presentation = replace(presentation, title=_title(request.sources))
        return fit_to_folder(request, out, presentation, options.get("overwrite", False), progress)


@dataclass(frozen=True)
class FitRequest:
    """What to fit, how, and where to compute. `warm_start` is an earlier result or its folder."""

    sources: Sequence[Any]
    reading: ReadOptions
    analysis: Analysis
    cluster: ClusterSettings
    warm_start: Result | files.PathLike | None = None

    def __post_init__(self) -> None:
        if isinstance(self.warm_start, bool):
            raise InputError("--warm-start must be an earlier result, or its folder.")
        if self.warm_start is not None:
            self.analysis.require_model("--warm-start")

    def open_warm_start(self) -> tuple[files.PathLike, Result] | tuple[None, None]:
        """Return the folder of the warm start and its result, if there is one."""
        if self.warm_start is None:
            return None, None
        given = self.warm_start.path if isinstance(self.warm_start, Result) else self.warm_start
        folder = published_run(given) or given  # A job's latest run will change, so it is named.
        return folder, load_result(folder)


def fit_to_folder(
    request: FitRequest,
    out: files.PathLike,
    presentation: Presentation,
    overwrite: bool,
    progress: Progress,
) -> Result:
    """Write the result of `request` at `out`, going on from where an earlier attempt stopped."""
    folder = files.absolute(out)
    if is_store(folder):
        raise InputError(f"{files.redact(out)} is a store. Choose another --out for the result.")
    check_writable(out, overwrite, presentation.csv)
    start, earlier = request.open_warm_start()
    fitted = earlier.summary if earlier else None
    with (
        connect(request.cluster, progress) as runtime,
        workspace.resumable(folder) as scratch,
        reading_events(request.sources, request.reading, scratch, runtime, fitted) as events,
    ):
        # Imported only now, so that bad input is refused without the wait for Numba.
        from dask_dclbm.workflows.clustering import Destination, cluster_events
        from dask_dclbm.workflows.planning import Predecessor

        previous = Predecessor(earlier, files.redact(start)) if earlier else None
        # The tables of changes will hold ids of the earlier result. Its store must record this
        # result too, so that `forget` can find them.
        earlier_store = (
            find_store(store_places(earlier.path, earlier.summary), progress) if earlier else None
        )
        version = events.token if isinstance(events, Store) else None
        link = begin_result(folder, lasting_store(events, scratch), earlier_store, version)
        destination = Destination(folder, scratch, overwrite, lambda draft: link(draft.summary))
        return cluster_events(
            events, request.analysis, presentation, destination, runtime, previous
        )


def _describe_plan(request: FitRequest, out: files.PathLike | None, progress: Progress) -> str:
    """Return the memory plan of `request`. Logs are read for their sizes, and nothing is kept."""
    from dask_dclbm.workflows.planning import PlannedFit, Predecessor  # This loads Numba.

    start, earlier = request.open_warm_start()
    previous = Predecessor(earlier, files.redact(start)) if earlier else None
    fitted = earlier.summary if earlier else None
    parent = tempfile.gettempdir() if out is None else files.absolute(out)
    with (
        connect(request.cluster, progress) as runtime,
        workspace.temporary(parent) as scratch,
        reading_events(request.sources, request.reading, scratch, runtime, fitted) as events,
    ):
        ingest_plan = []
        if isinstance(events, Store) and events.path.startswith(scratch):
            ingest_plan = [plan_ingest(Manifest(), events.info()["n_events"], runtime).describe()]
        plan = PlannedFit.of(events, request.analysis, previous, scratch, runtime).plan
        return "\n".join([plan.describe(), *ingest_plan])


def _title(sources: Sequence[Any]) -> str | None:
    """Return the name of the one file, folder or store that is fitted."""
    source = getattr(sources[0], "path", sources[0]) if len(sources) == 1 else None
    if not isinstance(source, str | os.PathLike):
        return None
    name = os.fspath(source).partition("?")[0].rstrip("/").rpartition("/")[2]
    return None if name in ("-", ".") else name
