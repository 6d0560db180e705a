"""From events to a result folder: the part that `fit`, `run` and `demo` share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from dask_dclbm import files
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.progress import Note
from dask_dclbm.results import Result, write_result
from dask_dclbm.workflows.continuity.comparison import compare, previous_columns
from dask_dclbm.workflows.opening_sources import fields_of
from dask_dclbm.workflows.time_views import describe_view

if TYPE_CHECKING:
    from dask_dclbm.chunks import ChunkedMatrix
    from dask_dclbm.fitting.outcome import Fit
    from dask_dclbm.model.parameters import Model
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.store import Store
    from dask_dclbm.workflows.opening_sources import ArrayEvents
    from dask_dclbm.workflows.request import Analysis, Presentation


@dataclass(frozen=True)
class Predecessor:
    """A result whose cluster numbers are kept, and from which a `warm` fit also starts."""

    result: Result
    name: str
    warm: bool = True


@dataclass(frozen=True)
class Destination:
    """Where a result goes. `annotate` gets its summary and returns more entries for it."""

    path: str
    workspace: str
    overwrite: bool = False
    annotate: Callable[[dict[str, Any]], dict[str, Any]] = field(default=lambda summary: {})


def cluster_events(
    events: Store | ArrayEvents,
    analysis: Analysis,
    presentation: Presentation,
    destination: Destination,
    runtime: Runtime,
    previous: Predecessor | None = None,
) -> Result:
    """Fit `events`, relate the fit to the `previous` result, and write it with its report."""
    with events.reading():
        checkpoint = files.join(destination.workspace, "fit")
        fit = _fit(events.matrix(analysis.view), analysis, previous, checkpoint, runtime)
        extra, comparison = _context(events, analysis, presentation), None
        if previous:
            scratch = files.join(destination.workspace, "moves")
            forgotten = (
                events._blocklist.on_both_sides() if extra["directed"] else events._blocklist
            )
            comparison = compare(
                fit, previous.result, analysis.tie_labels, scratch, runtime, forgotten
            )
            extra["changes"] = {"previous": previous.name, **comparison.describe()}

        def finish(draft: Result) -> dict[str, Any]:
            added = destination.annotate(draft.summary)
            if comparison:
                comparison.write_tables(draft.path, runtime)
            if presentation.report:
                from dask_dclbm.report import write_report

                write_report(replace(draft, summary=draft.summary | added))
            return added

        return write_result(
            fit,
            destination.path,
            runtime,
            overwrite=destination.overwrite,
            csv=presentation.csv,
            memberships=presentation.memberships,
            trees=comparison.trees if comparison else None,
            labeller=comparison.labeller if comparison else None,
            row_names=presentation.row_names,
            column_names=presentation.column_names,
            extra=extra,
            finish=finish,
        )


def _fit(
    matrix: ChunkedMatrix,
    analysis: Analysis,
    previous: Predecessor | None,
    checkpoint: str,
    runtime: Runtime,
) -> Fit:
    if analysis.directed or analysis.tie_labels:
        from dask_dclbm.fitting.network.directed import as_network

        network = as_network(matrix, runtime)
        matrix = network.matrix
    if analysis.method != "dclbm":
        from dask_dclbm.baselines.methods import fit_baseline

        return fit_baseline(analysis.method, matrix, analysis.settings, runtime, analysis.starts)
    start = _start(matrix, previous.result, runtime) if previous and previous.warm else None
    if analysis.tie_labels:
        from dask_dclbm.fitting.network.tied import fit_tied

        return fit_tied(network, analysis.settings, runtime, start=start, checkpoint=checkpoint)
    return fit_matrix(matrix, analysis.settings, runtime, start=start, checkpoint=checkpoint)


def _start(matrix: ChunkedMatrix, previous: Result, runtime: Runtime) -> Model | None:
    start = previous.model.carried_to(previous_columns(matrix, previous))
    if start.column_degrees.any():
        return start
    text = "The previous result has none of these column ids, so the fit starts afresh."
    runtime.progress(Note(text, warning=True, about="fit"))
    return None


def _context(
    events: Store | ArrayEvents, analysis: Analysis, presentation: Presentation
) -> dict[str, Any]:
    """Return what the summary must hold beyond the fit's own settings."""
    wording = {"title": presentation.title, "nouns": presentation.nouns}
    return {key: value for key, value in wording.items() if value} | {
        "fields": fields_of(events),
        "time": describe_view(analysis.view, events.newest_event),
        "method": analysis.method,
        "directed": analysis.directed or analysis.tie_labels,
        "tie_labels": analysis.tie_labels,
    }
