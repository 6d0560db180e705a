"""One scheduled run: ingest what is new, refit from the last result, publish.

A run's folder is complete before `latest.json` names it, and records a fingerprint of its data
and settings. From it the next run can tell whether it has to fit, only to publish, or neither.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any, Literal

import numpy as np

from dask_dclbm import files
from dask_dclbm.inputs import workspace
from dask_dclbm.inputs.ingesting import add_to_store
from dask_dclbm.inputs.time_views import parse_moment
from dask_dclbm.options.calls import public_call
from dask_dclbm.options.spelling import as_job_key, current_spelling
from dask_dclbm.progress import Note, Progress
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.profile import SIDES
from dask_dclbm.runtime import Runtime, connect
from dask_dclbm.scheduling.fingerprints import DataVersion, fingerprint
from dask_dclbm.scheduling.job import Job, load_job
from dask_dclbm.scheduling.runs import WITHDRAWN, RunFolder
from dask_dclbm.store import Store, condition_of, open_leased
from dask_dclbm.store.appending import require_same_condition
from dask_dclbm.store.format.result_records import ResultRecord, pointing_at, record_result
from dask_dclbm.store.locks.locking import exclusive

HISTORY_LENGTH = 100


@dataclass(frozen=True)
class Run:
    """The outcome of `run_job`: the run that `latest.json` now names, and its result folder."""

    status: Literal["published", "unchanged"]
    name: str
    path: str


class HeldBackError(RuntimeError):
    """More members moved than the job allows, so the result was written but not published."""


def run_job(
    path: files.PathLike,
    *,
    as_of: str | date | None = None,
    rebuild: bool = False,
    cold: bool = False,
    accept: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    verbose: bool = False,
) -> Run:
    """Do what `dclbm run` does. Without a `[cluster]`, an active `distributed.Client` is used.

    Parameters
    ----------
    path : the job file
    as_of : measure ages from this time (UTC unless it has a zone), not from the newest event
    rebuild : replace the store by one of the logs that are there now
    cold : search afresh rather than from the last result; cluster numbers are still kept
    accept : publish even if more members moved than the job allows
    threads : threads of this process or of each local worker, in place of the job's
    progress : a function that is called with each step and note
    verbose : show the progress

    Raises
    ------
    InputError : for a bad job or log, or while another run of the job is under way
    TransientError : where storage keeps failing in a way that may pass
    HeldBackError : where `max_moved_rows` or `max_moved_columns` is exceeded
    """
    with public_call(progress, verbose, as_job_key(current_spelling())) as listener:
        job = load_job(path)
        if as_of is not None:
            view = replace(job.analysis.view, as_of=parse_moment(str(as_of)))
            job = replace(job, analysis=replace(job.analysis, view=view))
        if threads is not None:
            job = replace(job, cluster=replace(job.cluster, threads=threads))
        return _run(job, rebuild, cold, accept, listener)


def _run(job: Job, rebuild: bool, cold: bool, accept: bool, progress: Progress) -> Run:
    runs = RunFolder(job.output)
    with exclusive(job.output) as hold:
        pointer = runs.latest()
        latest = pointer.run
        with connect(job.cluster, progress) as runtime:
            store = add_to_store(
                job.sources,
                job.store,
                job.reading,
                runtime,
                live=True,
                rebuild=rebuild,
                retention=job.retention,
            ).store
            if job.reading.where is None and (stored := condition_of(store)):
                require_same_condition(store.path, stored["condition"], None)
            tables = job.analysis.tables.given().values()
            data = DataVersion.of(store, job.analysis.view, tables)
            if not (name := _already_fitted(job, data, runs, latest, cold)):
                with open_leased(store.path) as leased:
                    if leased != store:  # Another writer has changed it since the ingest.
                        data = DataVersion.of(leased, job.analysis.view, tables)
                    record = {
                        "previous": latest,
                        "fingerprint": fingerprint(job, data),
                        "cold": cold,
                    }
                    name = _refit(job, leased, runs, record, runtime)
        excess = None if accept or name == latest else _exceeded_limit(job, runs.summary(name))
        if name != latest:
            # Before publishing, so that no unfinished run is ever left behind the published one.
            runs.prune(None, latest, None, hold)
            if not excess:
                hold()
                runs.publish(name, pointer)
        published = latest if excess else name
        runs.prune(job.keep, published, published, hold)
        entries = files.names(job.output)
        if WITHDRAWN in entries:
            runs.withdraw([], published, hold)
        if workspace.CHECKPOINT in entries:  # Left by a run that was killed after its fit.
            hold()
            files.remove(files.join(job.output, workspace.CHECKPOINT))
    if excess:
        raise HeldBackError(
            f"Run {name} is held back: {excess}. latest.json still names {latest}. Look at "
            f"{files.redact(runs.path_of(name))}, and publish it by running the job again with "
            f"{current_spelling()('--accept', None)}."
        )
    return Run("unchanged" if name == latest else "published", name, runs.path_of(name))


def _already_fitted(
    job: Job, data: DataVersion, runs: RunFolder, latest: str | None, cold: bool
) -> str | None:
    """Find a run of the same data and options: the published one, or one that followed it.

    A run that followed it was killed or held back before it could be published.
    """
    settings = job.analysis.settings
    # A warm start with "auto" keeps the last run's weights, so it would repeat a run with "none".
    transforms = {
        settings.transform,
        settings.transform if cold else settings.transform_without_auto,
    }
    wanted = {fingerprint(job, data, transform) for transform in transforms}
    for name in reversed(runs.finished_since(latest)):
        found = runs.summary(name)["run"]
        if (
            found["fingerprint"] in wanted
            and latest in (name, found["previous"])
            and (found["cold"] or not cold)
        ):
            return name
    return None


def _refit(
    job: Job, store: Store, runs: RunFolder, record: dict[str, Any], runtime: Runtime
) -> str:
    # Imported only now: a run with nothing new should not wait for Numba.
    from dask_dclbm.workflows.clustering import Destination, cluster_events
    from dask_dclbm.workflows.planning import Predecessor

    runtime.require_visible(store.path)
    record_result(store.path, ResultRecord(job.output))
    name, previous, history = runs.next_name(), None, []
    if latest := record["previous"]:
        result = load_result(runs.path_of(latest))
        warm = not record["cold"] and _can_start_from(result, job, runtime)
        previous, history = Predecessor(result, latest, warm), result.summary["history"]
    with workspace.resumable(job.output) as scratch:
        link = pointing_at(store.path, store.token, runs.path_of(name))
        annotate = partial(_annotate, link, {"name": name, **record}, history)
        destination = Destination(runs.path_of(name), scratch, annotate=annotate)
        cluster_events(store, job.analysis, job.presentation, destination, runtime, previous)
    return name


def _can_start_from(result: Result, job: Job, runtime: Runtime) -> bool:
    settings, model = job.analysis.settings, result.model
    same_model = (
        settings.degree_corrected == model.degree_corrected
        # "auto" can continue from untransformed weights, which were the default in release 0.2.
        and result.transform in (settings.transform, settings.transform_without_auto)
        and job.analysis.tie_labels == result.summary["tie_labels"]
        and (settings.search != "none" or settings.sizes == model.shape)
    )
    if not same_model:
        runtime.progress(Note("The job's model has changed, so this fit starts afresh."))
    return same_model


def _annotate(
    link: dict[str, Any],
    record: dict[str, Any],
    history: list[dict[str, Any]],
    draft: StoredResult,
) -> dict[str, Any]:
    """Return what a job adds to a result's summary: its store, its run and the runs so far."""
    summary = draft.summary
    entry = {
        "run": record["name"],
        "finished": summary["created"],
        "newest_event": summary["time"]["newest_event"],
        "total_weight": summary["total_weight"],
        "gain": summary["gain"],
        "held_out": summary["held_out"],
    }
    for side in SIDES:
        tree, sizes = draft.tree(side), draft.profile.side(side).sizes
        by_level = {}
        for level in sorted(tree.levels):
            members = zip(tree.numbers(level), np.bincount(tree.groups(level), sizes), strict=True)
            by_level[str(level)] = {str(number): int(count) for number, count in sorted(members)}
        entry[f"{side[:-1]}_sizes"] = by_level.pop(str(tree.n_leaves))
        entry[f"{side[:-1]}_sizes_by_level"] = by_level
    return link | {"run": record, "history": [*history, entry][-HISTORY_LENGTH:]}


def _exceeded_limit(job: Job, summary: dict[str, Any]) -> str | None:
    """Describe the first of the job's limits on moved members that a run exceeds, if any."""
    for side, limit in job.max_moved.items():
        if "changes" in summary and (share := summary["changes"][side]["moved_share"]) > limit:
            return f"{share:.1%} of the continuing {side} moved, and max_moved_{side} is {limit:g}"
    return None
