"""Write a fit as a result folder."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.progress import Note
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.drafts import check_writable, drafting
from dask_dclbm.results.format.labels import encode_parquet, label_table
from dask_dclbm.results.format.levels import Trees, numbered_trees, numbering_of
from dask_dclbm.results.format.model_file import Numbering, SavedModel
from dask_dclbm.results.format.profile import SIDES, Profile, Side
from dask_dclbm.results.format.summary import plain, summarise
from dask_dclbm.results.reading.display_names import Names, NameSource, open_names
from dask_dclbm.results.reading.stored import StoredResult, open_result
from dask_dclbm.results.writing.draft_files import Draft

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit
    from dask_dclbm.model.steps.assignment import Labelling
    from dask_dclbm.results.writing.gathering import Gathered, Gatherer
    from dask_dclbm.runtime import Runtime


def write_result(
    fit: Fit,
    path: files.PathLike,
    runtime: Runtime,
    *,
    overwrite: bool = False,
    csv: bool = False,
    memberships: bool = False,
    trees: Trees | None = None,
    labeller: Callable[[LoadedChunk], Labelling] | None = None,
    column_labels: np.ndarray | None = None,
    row_names: NameSource | None = None,
    column_names: NameSource | None = None,
    extra: dict[str, Any] | None = None,
    finish: Callable[[StoredResult], dict[str, Any] | None] | None = None,
) -> StoredResult:
    """Label every row in one pass, and publish the result at `path`, whole or not at all.

    `trees` are the model's, with their cluster numbers, if they are not to be built afresh.
    `labeller` and `column_labels` (n,) give positions in `mu` in place of the fit's own.
    `extra` is merged into the summary. `finish` gets the result while it is still a draft: it
    may add files below `result.path`, and what it returns is merged into the summary too.
    """
    # These load Numba, which readers do not need.
    from dask_dclbm.fitting.smoothing import choose_row_smoothing
    from dask_dclbm.results.writing.membership_pass import write_memberships

    started, labeller = time.perf_counter(), labeller or fit.labeller
    folder = files.absolute(path)
    check_writable(folder, overwrite, csv)
    names = [None if given is None else open_names(given) for given in (row_names, column_names)]
    tied = (extra or {}).get("tie_labels", False)
    trees = trees or numbered_trees(fit.model, Numbering.default(*fit.model.shape), tied)
    numbering = numbering_of(trees)
    saved = SavedModel(fit.model, fit.matrix.column_ids(), fit.data.weighting, numbering)
    with drafting(folder) as location:
        draft = Draft(location)
        draft.write_model(saved, trees)
        runtime.require_visible(files.join(location, file_names.MODEL, "zarr.json"))
        clusters = fit.model.column_labels if column_labels is None else column_labels
        smoothing = {"rows": choose_row_smoothing(fit, runtime)}
        profile, members = _write_labels(fit, labeller, clusters, saved, draft, runtime)
        if memberships:
            smoothing["columns"] = write_memberships(
                fit, labeller, clusters, saved, smoothing["rows"], draft, runtime
            )
        if csv:
            draft.copy_tables_to_csv()
        named = [_named(*each, runtime) for each in zip(SIDES, members, names, strict=True)]
        draft.write(file_names.MEMBERS, encode_parquet(pa.concat_tables(named)))
        draft.write(file_names.PROFILE, profile.encode())
        summary = plain(summarise(fit, trees, profile) | {"smoothing": smoothing} | (extra or {}))
        summary["timings"]["result"] = time.perf_counter() - started
        if finish is not None:
            summary |= finish(StoredResult(location, summary, dict(draft.digests))) or {}
        draft.close(summary)
    return open_result(folder)


@dataclass(frozen=True)
class _LabelJob:
    labeller: Callable[[LoadedChunk], Labelling]
    gatherer: Gatherer
    numbers: tuple[int, ...]
    location: str


@dataclass(frozen=True)
class _Labelled:
    digests: dict[str, str]
    gathered: Gathered


def _write_labels(
    fit: Fit,
    labeller: Callable[[LoadedChunk], Labelling],
    clusters: np.ndarray,
    saved: SavedModel,
    draft: Draft,
    runtime: Runtime,
) -> tuple[Profile, tuple[pa.Table, pa.Table]]:
    """Write both sides' labels. Returns the profile and both sides' members."""
    from dask_dclbm.results.writing.gathering import (
        Gatherer,  # Loads Numba, which readers do not need.
    )

    model = fit.model
    probability = model.column_probability(clusters)
    columns = label_table(
        saved.column_ids,
        clusters,
        probability,
        fit.data.raw_column_degrees,
        saved.numbering.columns,
    )
    draft.write_large_table(file_names.COLUMNS, columns)
    gatherer = Gatherer.of(model, fit.matrix.n_rows, clusters, columns)
    job = _LabelJob(labeller, gatherer, saved.numbering.rows, draft.location)
    total = runtime.fold("labels", _label_chunk, _combine, fit.matrix, job)
    draft.digests.update(total.digests)
    profile, column_members = gatherer.finish(total.gathered, clusters, columns)
    return profile, (total.gathered.members, column_members)


def _label_chunk(total: _Labelled | None, loaded: LoadedChunk, job: _LabelJob) -> _Labelled:
    rows = job.labeller(loaded)
    table = label_table(
        loaded.source.row_ids(), rows.labels, rows.probability, rows.degrees, job.numbers
    )
    part = Draft(job.location)
    part.write(f"{file_names.ROWS}/{file_names.part_name(loaded.position)}", encode_parquet(table))
    gathered = job.gatherer.gather(total.gathered if total else None, loaded, rows.labels, table)
    return _Labelled((total.digests if total else {}) | part.digests, gathered)


def _combine(left: _Labelled, right: _Labelled) -> _Labelled:
    return _Labelled(left.digests | right.digests, left.gathered + right.gathered)


def _named(side: Side, members: pa.Table, names: Names | None, runtime: Runtime) -> pa.Table:
    found = names.of(members["id"].to_pylist()) if names else [None] * len(members)
    if names and not any(found):
        text = f"The table of names has no id of the leading {side}, so their ids are shown."
        runtime.progress(Note(text, warning=True))
    members = members.drop_columns("position").add_column(1, "name", pa.array(found, pa.string()))
    return members.add_column(0, "side", pa.repeat(side, len(members)))
