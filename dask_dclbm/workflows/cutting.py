"""Write a coarser level of a result as a separate result, without the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.model.parameters import Model
from dask_dclbm.options.calls import public_call
from dask_dclbm.progress import Note
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.results import StoredResult, check_writable
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.drafts import drafting
from dask_dclbm.results.format.labels import encode_parquet
from dask_dclbm.results.format.levels import checked_size, numbering_of
from dask_dclbm.results.format.members import relabelled
from dask_dclbm.results.format.memberships import summed_by_cut
from dask_dclbm.results.format.model_file import SavedModel
from dask_dclbm.results.format.profile import SIDES, SideProfile
from dask_dclbm.results.format.summary import plain
from dask_dclbm.results.reading.label_cuts import LabelCut
from dask_dclbm.results.reading.stored import with_cluster_names
from dask_dclbm.results.writing.draft_files import Draft
from dask_dclbm.results.writing.summarising import describe_clusters
from dask_dclbm.store import is_store
from dask_dclbm.store.format.result_records import begin_result, find_store, store_places
from dask_dclbm.workflows.request import Presentation

# These keys describe the fitted clusters, a job's runs or the result's files, so a cut drops them.
_DROPPED_KEYS = (
    "changes",
    "history",
    "run",
    "pins",
    "names",
    "published_levels",
    "checksums",
    "sha256",
)


def cut(
    result: Result | files.PathLike,
    out: files.PathLike,
    n_row_clusters: int | None = None,
    n_column_clusters: int | None = None,
    *,
    overwrite: bool = False,
    format: Literal["parquet", "csv"] = "parquet",
    report: bool = True,
    cluster_names: Any = None,
) -> Result:
    """Write one level of a result's tree to the folder `out`, as `dclbm cut` does.

    A side with no size stays as it is, but with tied labels one size gives both. `Result.levels`
    suggests sizes. The keywords are as for `fit`. The cut keeps the result's names for its
    clusters, unless `cluster_names` gives others.
    """
    with public_call() as progress:
        given = result.path if isinstance(result, Result) else files.absolute(result)
        result = result if isinstance(result, Result) else load_result(result)
        sizes = _sizes(result, n_row_clusters, n_column_clusters)
        presentation = Presentation.of(
            {"format": format, "report": report, "cluster_names": cluster_names}
        )
        folder = files.absolute(out)
        inside = {result.path, *map(files.parent, result.contents.locations())}
        if folder in {given, *inside} or files.parent(folder) in inside - {result.path}:
            raise InputError(
                f"{files.shown(out)} is the result that is cut, or a part of it. "
                "Choose another --out."
            )
        if is_store(folder):
            raise InputError(f"{files.shown(out)} is a store. Choose another --out for the result.")
        check_writable(out, overwrite, presentation.csv)
        store = find_store(store_places(result.path, result.summary), progress)
        link = begin_result(folder, store)(result.summary)
        named, warnings = with_cluster_names(result, presentation.cluster_names)
        for text in warnings:
            progress(Note(text, warning=True))
        with drafting(folder) as location:
            write_cut(named, sizes, presentation, location, link)
        return load_result(folder)


def write_cut(
    result: StoredResult,
    sizes: tuple[int, int],
    presentation: Presentation,
    location: str,
    extra: Mapping[str, Any],
) -> None:
    """Write a whole cut into a folder that nobody reads yet. `extra` goes into its summary."""
    from dask_dclbm.report import titles_to_keep, write_report

    draft = Draft(location)
    summary = _write_files(result, sizes, draft) | dict(extra)
    if titles := titles_to_keep(result, sizes):
        summary["cut"]["titles"] = titles
    if presentation.csv:
        draft.copy_tables_to_csv()
    if presentation.report:
        write_report(StoredResult(location, summary, dict(draft.digests)))
    draft.close(summary)


def _sizes(result: Result, rows: int | None, columns: int | None) -> tuple[int, int]:
    if rows is None and columns is None:
        levels = ", ".join("{} × {}".format(*level) for level in result.levels)
        raise InputError(f"Give the size of the cut with -k and -l. Suggested are {levels}.")
    if result.model.tied:
        rows, columns = (columns if rows is None else rows), (rows if columns is None else columns)
        if rows != columns:
            raise InputError("The result has tied labels, so -k and -l must be equal.")
    return (
        checked_size(result.tree("rows"), "rows", rows),
        checked_size(result.tree("columns"), "columns", columns),
    )


def _write_files(result: StoredResult, sizes: tuple[int, int], draft: Draft) -> dict[str, Any]:
    """Write all files but the report and the summary, and return the summary."""
    rows, columns = map(result.tree, SIDES)
    groups = rows.groups(sizes[0]), columns.groups(sizes[1])
    trees = rows.above(sizes[0]), columns.above(sizes[1])
    is_full_size = sizes == result.model.shape
    model = result.model if is_full_size else result.model.merged(*groups)
    draft.write_model(
        SavedModel(model, result.column_ids, result.weighting, numbering_of(trees)), trees
    )
    profile, members, cuts = result.profile.regrouped(*groups), [], []
    for side, size in zip(SIDES, sizes, strict=True):
        cuts.append(LabelCut.of(result.contents, result.summary, side, result.tree(side), size))
        counts, kept = _write_labels(result, cuts[-1], profile.side(side), draft)
        profile = replace(profile, **{side: counts})  # type: ignore[arg-type]
        members.append(kept.add_column(0, "side", pa.repeat(side, len(kept))))
        _write_memberships(result, cuts[-1], draft)
    _write_row_details(result, cuts[0], draft)
    draft.write(file_names.MEMBERS, encode_parquet(pa.concat_tables(members)))
    draft.write(file_names.PROFILE, profile.encode())
    if file_names.REACH in result.contents.digests:
        draft.write(file_names.REACH, result.contents.read(file_names.REACH))
    summary = {key: value for key, value in result.summary.items() if key not in _DROPPED_KEYS}
    summary |= describe_clusters(model, trees, profile) | {
        "cut": _keep_finest(result, groups, draft)
    }
    counts_by_side = result.contents.attribute_counts.items()
    draft.write_attribute_counts(
        {side: own.regrouped(groups[SIDES.index(side)]) for side, own in counts_by_side}
    )
    if repeats := result.contents.repeats(result.summary):
        repeats = repeats.regrouped(*groups)
        draft.write_repeats(repeats)
        summary["stability"] = repeats.describe()
    return plain(summary if is_full_size else summary | _scores_of_cut(result, model))


def _keep_finest(
    result: StoredResult, groups: tuple[np.ndarray, np.ndarray], draft: Draft
) -> dict[str, np.ndarray]:
    """Copy the model that was fitted, and return where each of its clusters is in the cut."""
    earlier = result.summary.get("cut")
    fitted = file_names.FINEST if earlier else file_names.MODEL
    for name, content in result.contents.read_folder(fitted):
        draft.write(f"{file_names.FINEST}/{name}", content)
    keys = zip(("row_groups", "column_groups"), groups, strict=True)
    return {key: positions[earlier[key]] if earlier else positions for key, positions in keys}


def _write_labels(
    result: StoredResult, cut: LabelCut, counts: SideProfile, draft: Draft
) -> tuple[SideProfile, pa.Table]:
    """Write a side's labels. Returns its `counts` with the new probabilities, and its members."""
    members, lines = result.contents.members(cut.side), []

    def written() -> Iterator[pa.Table]:
        names = result.contents.names(file_names.LABELS[cut.side])
        for name, part in zip(names, cut.parts(result.contents, result.summary), strict=True):
            table = part.read()
            draft.write(name, encode_parquet(table))
            lines.append(table.filter(pc.is_in(table["id"], members["id"])))
            yield table

    return cut.counted(counts, written()), relabelled(members, lines)


def _write_row_details(result: StoredResult, cut: LabelCut, draft: Draft) -> None:
    if names := result.contents.names(file_names.ROW_DETAILS):
        parts = result.contents.parts(
            file_names.ROWS, file_names.ROW_DETAILS, convert=cut.row_details
        )
        for name, part in zip(names, parts, strict=True):
            draft.write(name, encode_parquet(part.read()))


def _write_memberships(result: StoredResult, cut: LabelCut, draft: Draft) -> None:
    entry, numbers = file_names.MEMBERSHIPS[cut.side], cut.tree.renumbering(cut.size)
    for name, part in zip(result.contents.names(entry), result.contents.tables(entry), strict=True):
        draft.write(name, encode_parquet(summed_by_cut(part, numbers)))


def _scores_of_cut(result: StoredResult, model: Model) -> dict[str, Any]:
    """Return the keys of the summary that replace the fit's scores."""
    gain = model.gain
    sizes = dict(zip(("n_row_clusters", "n_column_clusters"), model.shape, strict=True))
    reason = "This is a cut of a finer fit, made without the events."
    return {
        "gain": gain,
        "lower_bound": gain + model.null_bound,
        "lower_bounds": [gain + model.null_bound],
        "n_iter": 1,
        "held_out": asdict(HeldOutScore(reason=reason)),
        "sizes_tried": [],
        "warnings": [],
        "remarks": [],
        "settings": result.summary["settings"] | sizes,
    }
