"""From events to a result folder: the part that `fit`, `run` and `demo` share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from dask_dclbm import files
from dask_dclbm.continuity.comparison import Following, compare
from dask_dclbm.continuity.unnamed import unnamed_members
from dask_dclbm.inputs.opening import describe_reading
from dask_dclbm.inputs.time_views import describe_view, view_since
from dask_dclbm.inputs.workspace import MOVES
from dask_dclbm.progress import Note
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.results import Numbering, StoredResult
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.cluster_names import Naming
from dask_dclbm.results.format.levels import WantedSizes, numbered_trees
from dask_dclbm.results.format.summary import plain
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.store.format.result_records import pointing_at, store_places
from dask_dclbm.workflows.cutting import write_cut
from dask_dclbm.workflows.named_clusters import watch_names
from dask_dclbm.workflows.planning import PlannedFit, Predecessor

if TYPE_CHECKING:
    from dask_dclbm.fitting.held_out import HeldOutScore
    from dask_dclbm.inputs.opening import ArrayEvents
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.store import Store
    from dask_dclbm.workflows.request import Analysis, Presentation


@dataclass(frozen=True)
class Destination:
    """Where a result goes. `annotate` gets its draft and returns more entries for the summary."""

    path: str
    workspace: str
    overwrite: bool = False
    annotate: Callable[[StoredResult], dict[str, Any]] = field(default=lambda draft: {})


def cluster_events(
    events: Store | ArrayEvents,
    analysis: Analysis,
    presentation: Presentation,
    destination: Destination,
    runtime: Runtime,
    previous: Predecessor | None = None,
) -> Result:
    """Fit `events`, relate the fit to the `previous` result, and write it with its report.

    The caller holds the lease on a store's version.
    """
    planned = PlannedFit.of(events, analysis, previous, destination.workspace, runtime)
    analysis, is_warm = planned.analysis, planned.warm_start is not None
    extra, following = _context(events, analysis, presentation), None
    levels, earlier = presentation.levels or (), previous.result if previous else None
    naming = Naming.of(
        presentation.cluster_names or (), earlier.summary if earlier else None, levels
    )
    wanted = WantedSizes(levels, (naming.sizes("rows"), naming.sizes("columns")))
    if previous and planned.columns is not None:
        since = view_since(previous.result.summary.get("time"), analysis.view, events.newest_event)
        following = Following(
            previous.result,
            planned.columns,
            unnamed_members(events, previous.result, extra["directed"], runtime),
            is_warm,
            analysis.stickiness,
            events.matrix(since) if since and is_warm else None,
            wanted,
        )
    checkpoint = files.join(destination.workspace, "fit")
    fit = planned.run(checkpoint, runtime)
    scratch = files.join(destination.workspace, MOVES)
    comparison = compare(fit, following, scratch, runtime) if following else None
    if comparison:
        trees, naming = (
            comparison.trees,
            naming.following(comparison.earlier_trees, comparison.trees),
        )
    else:
        numbering = Numbering.default(*fit.model.shape)
        trees = wanted.applied_to(numbered_trees(fit.model, numbering, repeats=fit.repeats))
    extra |= naming.describe() | ({"published_levels": levels} if levels else {})

    def finish(draft: StoredResult) -> dict[str, Any]:
        added: dict[str, Any] = {}
        warnings = []
        if previous and comparison:
            changes, score = comparison.write_changes(draft.path, runtime)
            added["changes"] = plain({"previous": previous.name} | changes)
            if score is not None:
                warnings += _warnings_if_doubtful(score)
                added["held_out"] = plain(asdict(score))
        warnings += watch_names(replace(draft, summary=draft.summary | added), earlier, naming)
        warnings += _warnings_of_short_levels(levels, fit.model.shape)
        for text in warnings:
            runtime.progress(Note(text, warning=True, about="fit"))
        added["warnings"] = plain([*fit.warnings, *warnings])
        added |= destination.annotate(replace(draft, summary=draft.summary | added))
        finished = replace(draft, summary=draft.summary | added)
        for level in levels:
            _publish_level(finished, level, presentation, destination.path)
        if presentation.report:
            from dask_dclbm.report import write_report

            write_report(finished)
        return added

    written = write_result(
        fit,
        destination.path,
        runtime,
        overwrite=destination.overwrite,
        csv=presentation.csv,
        memberships=presentation.memberships,
        trees=naming.applied_to(trees),
        labeller=partial(comparison.row_moves.label, fit.labeller) if comparison else None,
        column_labels=comparison.column_labels if comparison else None,
        row_names=presentation.row_names,
        column_names=presentation.column_names,
        joined=planned.joined,
        extra=extra,
        finish=finish,
    )
    return load_result(written.path)


def _publish_level(
    result: StoredResult, level: Sequence[int], presentation: Presentation, path: str
) -> None:
    """Write a cut into the draft `result`, whose folder is going to be `path`."""
    name = files.join(file_names.LEVELS, "{}x{}".format(*level))
    rows, columns = map(min, level, (result.tree("rows").n_leaves, result.tree("columns").n_leaves))
    link = {}
    if stores := store_places(path, result.summary):
        link = pointing_at(stores[-1], result.summary["store"]["version"], files.join(path, name))
    write_cut(result, (rows, columns), presentation, files.join(result.path, name), link)


def _warnings_of_short_levels(levels: Sequence[Sequence[int]], shape: tuple[int, int]) -> list[str]:
    return [
        f"The data supports only {shape[0]} × {shape[1]} clusters so far, so the level {k} × {n} "
        f"has {min(k, shape[0])} × {min(n, shape[1])}."
        for k, n in levels
        if k > shape[0] or n > shape[1]
    ]


def _warnings_if_doubtful(score: HeldOutScore) -> list[str]:
    """Return a warning if the previous result's score is not clearly above 0."""
    if not score.is_doubtful:
        return []
    text = (
        "The previous result does not predict the events that have come since clearly better than "
        f"popularity alone ({score.figure}), and this fit goes on from it. To search afresh, use "
        "`dclbm run --cold` once, or fit without a warm start."
    )
    return [text]


def _context(
    events: Store | ArrayEvents, analysis: Analysis, presentation: Presentation
) -> dict[str, Any]:
    """Return what the summary must hold beyond the fit's own settings."""
    wording = {"title": presentation.title, "nouns": presentation.nouns}
    return {key: value for key, value in wording.items() if value} | {
        **describe_reading(events),
        "time": describe_view(analysis.view, events.newest_event),
        "method": analysis.method,
        "directed": analysis.directed or analysis.tie_labels,
        "tie_labels": analysis.tie_labels,
        "stickiness": analysis.stickiness,
    }
