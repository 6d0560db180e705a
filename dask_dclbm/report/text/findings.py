"""The result in plain words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.report.text import repeating
from dask_dclbm.report.text.wording import counted, listed, percent, times
from dask_dclbm.report.views.outline import NOTABLE_LIFT, label_of, other_side
from dask_dclbm.report.views.overview import Clusters, Overview
from dask_dclbm.report.views.titles import Titles, shortened
from dask_dclbm.results.format.profile import SIDES, Side


def headline(overview: Overview) -> str:
    """Return how many members fall into how many clusters."""
    summary = overview.summary
    n_rows, n_columns = (int(overview.side(side).certainty.sum()) for side in SIDES)
    rows, columns = counted(n_rows, overview.rows.noun), counted(n_columns, overview.columns.noun)
    sizes = [int(np.count_nonzero(summary[f"{side[:-1]}_cluster_sizes"])) for side in SIDES]
    if sizes == [1, 1]:
        return f"{rows} and {columns} form a single block"
    verb = "falls" if n_rows == 1 else "fall"
    return f"{rows} {verb} into {counted(sizes[0], 'clusters')}, and {columns} into {sizes[1]}"


def findings(overview: Overview, titles: Titles) -> list[str]:
    """Return the few sentences that a reader should take away."""
    sentences = [_strongest_attraction(overview, titles), _strongest_avoidance(overview, titles)]
    if not any(sentences):
        sentences = [_no_structure(overview)]
    if (overview.summary.get("held_out") or {}).get("score") is not None:
        sentences.append(held_out(overview))
    return list(filter(None, [*sentences, repeating.stability(overview), _movement(overview)]))


def held_out(overview: Overview) -> str:
    """Return how well the clusters predict events that they were not fitted to."""
    record = overview.summary.get("held_out") or {"reason": "This result does not record one."}
    found = HeldOutScore(**record)
    if found.score is None:
        return f"No held-out score. {printable(found.reason, 500)}"
    claim, test = "The clusters predict unseen events", "those kept back as a test"
    if found.of_previous:
        claim, test = "The previous result predicts the events that have come since", "they"
    figure = f"Held-out score {found.figure}."
    if found.is_doubtful:
        return f"{claim} no better than popularity alone. {figure}"
    ratio = np.exp(found.score)
    gain = f"{times(ratio)} as likely" if ratio >= 2 else f"{percent(ratio - 1)} more likely"
    return f"{claim} better than popularity alone: {test} come out {gain}. {figure}"


def grouping(overview: Overview) -> str:
    """Return how the top level relates to the fit, unless it is the fit."""
    if overview.blocks.shape == overview.outline.blocks.shape:
        return ""
    rows, columns = overview.rows, overview.columns
    return (
        f"The clusters gather into {counted(len(rows.labels), 'groups')} of {rows.noun} and "
        f"{len(columns.labels)} of {columns.noun}."
    )


def label_key(overview: Overview) -> str:
    """Return how to read a label such as R3/8, if there is one."""
    for clusters in (overview.rows, overview.columns):
        if clusters.cut.n_clusters < overview.outline.side(clusters.side).tree.n_leaves:
            number, size = min(clusters.cut.numbers), clusters.cut.n_clusters
            return (
                f"{label_of(clusters.side, number, size)} is number {number} of the {size} groups "
                f"of {clusters.noun}. A label with no slash is one of the fit’s own clusters."
            )
    return ""


def favourite(overview: Overview, side: Side, place: int) -> str:
    """Return the label and lift of a cluster's block with the highest lift, if that is notable."""
    lifts = overview.lift[place] if side == "rows" else overview.lift[:, place]
    label = overview.side(other_side(side)).labels[lifts.argmax()]
    return f"{label} {times(lifts.max())}" if lifts.max() >= NOTABLE_LIFT else ""


def cautions(overview: Overview) -> list[str]:
    """Return the fit's warnings, and what the pictures leave out."""
    summary = overview.summary
    lines = [printable(warning, 1000) for warning in summary["warnings"][:20]]
    if not summary["converged"] and not any("converge" in line for line in lines):
        lines.append("The fit stopped at its limit of iterations before it converged.")
    for clusters in (overview.rows, overview.columns):
        side = clusters.side
        sizes = summary[f"{side[:-1]}_cluster_sizes"]
        numbers = np.compress(np.equal(sizes, 0), summary["numbering"][side])
        if 0 < len(numbers) <= 10:
            empty = listed([label_of(side, number) for number in numbers])
            lines.append(f"Not shown, for want of members: {empty}.")
        elif len(numbers):
            empty = f"{len(numbers)} clusters of {clusters.noun}"
            lines.append(f"Not shown, for want of members: {empty}.")
        if unassigned := summary[f"n_unassigned_{side}"]:
            rare = summary[f"n_{side}_left_out"]
            reason = f"{rare:,} left out by the least degrees" if rare else "no events"
            lines.append(f"No cluster (−1): {counted(unassigned, clusters.noun)} ({reason}).")
    return lines


def has_probabilities(overview: Overview) -> bool:
    """Tell whether probabilities are worth showing. A baseline or one cluster always gives 1."""
    return overview.summary.get("method", "dclbm") == "dclbm" and overview.outline.blocks.size > 1


def structural_changes(clusters: Clusters, changes: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each kind of change in one side's clusters."""

    def names(*numbers: int) -> str:
        return listed([label_of(clusters.side, number) for number in numbers])

    return [
        *(f"{names(one['from'])} split into {names(*one['into'])}." for one in changes["split"]),
        *(f"{names(*one['from'])} merged into {names(one['into'])}." for one in changes["merged"]),
        *([f"New: {names(*changes['born'])}."] if changes["born"] else []),
        *([f"Ended: {names(*changes['ended'])}."] if changes["ended"] else []),
    ]


def _strongest_attraction(overview: Overview, titles: Titles) -> str | None:
    strength = np.where(overview.lift >= NOTABLE_LIFT, overview.deviance, 0)
    if not strength.any():
        return None
    row, column = divmod(int(strength.argmax()), strength.shape[1])
    rows, columns = overview.rows, overview.columns
    share = overview.blocks[row, column] / rows.weights[row]
    return (
        f"The strongest tie: {_described(rows, row, titles)} has {percent(share)} of its "
        f"{overview.events_noun} with {_described(columns, column, titles)}. That is "
        f"{times(overview.lift[row, column])} what is expected."
    )


def _strongest_avoidance(overview: Overview, titles: Titles) -> str | None:
    strength = np.where(overview.lift <= 1 / NOTABLE_LIFT, -overview.deviance, 0)
    if not strength.any():
        return None
    row, column = divmod(int(strength.argmax()), strength.shape[1])
    lift = overview.lift[row, column]
    share = f"only {percent(lift)}" if lift else "none"
    return (
        f"The clearest gap: {_described(overview.rows, row, titles)} has {share} of the "
        f"{overview.events_noun} expected with {_described(overview.columns, column, titles)}."
    )


def _described(clusters: Clusters, place: int, titles: Titles) -> str:
    size = counted(clusters.sizes[place], clusters.noun)
    if clusters.side == titles.side_titled_by_other:
        return f"{clusters.labels[place]} ({size})"
    (leader,) = titles.rosters[clusters.side].leaders(clusters.cut.runs[place], 1)
    example = shortened(titles.rosters[clusters.side].text_of(leader))
    return f"{clusters.labels[place]} ({size}, such as “{example}”)"


def _no_structure(overview: Overview) -> str:
    settings = overview.summary["settings"]
    if 1 in (settings["n_row_clusters"], settings["n_column_clusters"]):
        return (
            "One cluster was asked for on a side, so no block stands out. Try auto for -k and -l."
        )
    cause = "the members’ activity" if settings["degree_corrected"] else "chance"
    if overview.blocks.size == 1:
        return f"No clusters were found: {cause} alone explains the {overview.events_noun}."
    return (
        f"The clusters differ little: every block is within about {percent(NOTABLE_LIFT - 1)} of "
        f"the {overview.events_noun} expected."
    )


def _movement(overview: Overview) -> str | None:
    if not (changes := overview.summary.get("changes")):
        return None
    sides = (overview.rows, overview.columns)
    moved = [
        f"{percent(changes[clusters.side]['moved_share'])} of the {clusters.noun}"
        for clusters in sides
    ]
    born = [label_of(side, number) for side in SIDES for number in changes[side]["born"]]
    news = f" New: {listed(born)}." if born else ""
    return f"Since the previous result, {listed(moved)} changed cluster.{news}"
