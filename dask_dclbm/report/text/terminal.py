"""A result's top level in a few lines of text."""

import shlex
import shutil
import textwrap
from dataclasses import replace

from dask_dclbm import files
from dask_dclbm.errors import printable
from dask_dclbm.report.text import findings, repeating
from dask_dclbm.report.text.wording import amount, counted, listed, percent
from dask_dclbm.report.views.changes import LevelChanges
from dask_dclbm.report.views.outline import Outline
from dask_dclbm.report.views.overview import Overview
from dask_dclbm.report.views.titles import Titles
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.profile import SIDES, Side


def terminal_summary(result: StoredResult, members: int = 3, with_parts: bool = False) -> str:
    """Return each top-level cluster's size, favourite and title, and the suggested levels.

    A title has `members` members. `with_parts` lists the parts of each cluster of columns under
    it. Control characters in ids and names are escaped.
    """
    outline, summary = Outline.of(result), result.summary
    top, titles = Overview.of(outline), Titles.of(outline, count=members)
    state = "converged" if summary["converged"] else "not converged"
    sentences = [
        f"{findings.headline(top, of_fit=True)}.",
        f"{counted(summary['total_weight'], top.events_noun)} in "
        f"{counted(summary['nnz'], 'cells')}; gain {amount(round(summary['gain'], 3) + 0.0)}, "
        f"{state}, {summary['n_passes']:,} passes over the data.",
        # The score gets a separate line, so that it is never wrapped and scripts can find it.
        *findings.held_out(top).replace(" Held-out", "\nHeld-out").split("\n"),
    ]
    if stability := repeating.stability(top):
        sentences.append(f"{stability} {repeating.source(top)}")
    lines = [line for sentence in sentences for line in textwrap.wrap(sentence, _width())]
    for side in SIDES:
        is_finest = top.side(side).cut.n_clusters == outline.side(side).tree.n_leaves
        lines += ["", f"{'Clusters' if is_finest else 'Groups'} of {top.side(side).noun}"]
        lines += _table(top, titles, side, with_parts and side == "columns" and not is_finest)
    return "\n".join(map(printable, lines + _levels(top) + _changes(top, titles)))


def _changes(top: Overview, titles: Titles) -> list[str]:
    """Return what has changed at the top level since the previous result, if there is one."""
    if "changes" not in top.summary:
        return []
    lines = ["", f"Since {top.summary['changes']['previous']}"]
    for clusters in (top.rows, top.columns):
        changes = LevelChanges.recorded_for(clusters, titles)
        assert changes.record is not None
        lines.append(
            "  {}: {new:,} new, {gone:,} gone, {moved:,} moved ({moved_share:.1%} of those that "
            "continue)".format(clusters.noun.many.capitalize(), **changes.record)
        )
        for sentence in findings.structural_changes(changes):
            lines += textwrap.wrap(
                sentence, _width(), initial_indent="    ", subsequent_indent="    "
            )
    return lines


def _table(top: Overview, titles: Titles, side: Side, with_parts: bool) -> list[str]:
    clusters = top.side(side)
    relation = "favours" if side == "rows" else "favoured by"
    heading = "" if side == titles.side_titled_by_other else "most characteristic"
    cells = [("", "size", top.events_noun.many, relation, heading)]
    if with_parts:
        sizes = (top.rows.cut.n_clusters, top.outline.columns.suggested_cuts[1].n_clusters)
        finer = Overview.of(top.outline, sizes)
    for place in clusters.by_number:
        cells.append(_cells(top, titles, side, place))
        if with_parts:
            run = clusters.cut.runs[place]
            parts = [at for at in finer.columns.by_number if finer.columns.cut.starts[at] in run]
            for at in parts if len(parts) > 1 else []:
                branch = " └ " if at == parts[-1] else " ├ "
                cells.append(_cells(finer, replace(titles, count=2), side, at, branch))
    return _aligned(cells)


def _cells(
    view: Overview, titles: Titles, side: Side, place: int, branch: str = ""
) -> tuple[str, str, str, str, str]:
    clusters = view.side(side)
    return (
        branch + clusters.labels[place],
        amount(clusters.sizes[place]),
        percent(clusters.weight_shares[place]),
        findings.favourite(view, side, place),
        titles.title(side, clusters.cut.runs[place]),
    )


def _aligned(cells: list[tuple[str, str, str, str, str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for *line, text in cells:
        start = "".join(
            f"  {cell:{align}{width}}"
            for cell, align, width in zip(line, "<>><", widths, strict=False)
        )
        room = max(_width() - len(start) - 2, 30)
        first, *rest = textwrap.wrap(text, room, break_on_hyphens=False) or [""]
        margin = ("   │" if line[0].startswith(" ├") else "").ljust(len(start))
        lines += [f"{start}  {first}".rstrip(), *(f"{margin}  {more}" for more in rest)]
    return lines


def _levels(top: Overview) -> list[str]:
    result = top.outline.result
    if len(top.outline.levels) == 1:
        return []
    sizes = listed([f"{k}×{n}" for k, n in result.levels])
    text = (
        f"{findings.label_key(top)} Suggested levels: {sizes} (the fit). The report opens each "
        "group into its parts. To write a level as a result of its own:"
    )
    path, (k, n) = files.redact(result.path), top.outline.levels[0]
    out = f"{path.rstrip('/').rpartition('/')[2]}-{k}x{n}"
    command = shlex.join(["dclbm", "cut", path, "-k", str(k), "-l", str(n), "--out", out])
    return ["", *textwrap.wrap(text, _width()), f"  {command}"]


def _width() -> int:
    return shutil.get_terminal_size((100, 24)).columns
