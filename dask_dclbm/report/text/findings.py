"""The result in plain words."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.report.text import repeating
from dask_dclbm.report.text.wording import counted, listed, percent, times
from dask_dclbm.report.views.changes import LevelChanges
from dask_dclbm.report.views.outline import NOTABLE_LIFT, label_of, other_side
from dask_dclbm.report.views.overview import Clusters, Overview
from dask_dclbm.report.views.titles import Titles
from dask_dclbm.results.format.profile import SIDES, Side


def headline(overview: Overview, of_fit: bool = False) -> str:
    """Return how many members fall into how many groups of this level, or clusters `of_fit`."""
    outline = overview.outline
    n_rows, n_columns = (int(overview.side(side).certainty.sum()) for side in SIDES)
    rows, columns = counted(n_rows, overview.rows.noun), counted(n_columns, overview.columns.noun)
    sizes = (outline if of_fit else overview).blocks.shape
    if sizes == (1, 1):
        return f"{rows} and {columns} form a single block"
    verb = "falls" if n_rows == 1 else "fall"
    noun = "clusters" if sizes == outline.blocks.shape else "groups"
    return f"{rows} {verb} into {counted(sizes[0], noun)}, and {columns} into {sizes[1]}"


def findings(overview: Overview, titles: Titles) -> list[str]:
    """Return the few sentences that a reader should take away. None needs a label or a method."""
    sentences = [_strongest_attraction(overview, titles), _strongest_avoidance(overview, titles)]
    if not any(sentences):
        sentences = [_no_structure(overview)]
    sentences.append(_movement(overview, titles))
    if (overview.summary.get("held_out") or {}).get("score") is not None:
        sentences.append(held_out(overview).partition(" Held-out")[0])
    return list(filter(None, [*sentences, repeating.stability(overview)]))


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
    """Return what is wrong, and should keep a reader from trusting the page as it stands."""
    summary = overview.summary
    lines = [printable(text, 1000) for text in summary["warnings"] if not _is_remark(text, summary)]
    if not summary["converged"] and not any("converge" in line for line in lines):
        lines.append("The fit stopped at its limit of iterations before it converged.")
    return lines[:20]


def in_plain_words(caution: str) -> str:
    """Return a caution without its figures in nats and its advice on flags."""
    first, *rest = re.split(r"(?<=\.) (?=[A-Z])", re.sub(r" \([^()]* nats\)", "", caution))
    return " ".join([first, *(one for one in rest if not re.search(r"(?<!\w)--\w", one))])


def remarks(overview: Overview) -> list[str]:
    """Return what is usual but worth knowing, and what the pictures leave out."""
    summary = overview.summary
    lines = [printable(text, 1000) for text in summary["warnings"] if _is_remark(text, summary)]
    if where := summary.get("where"):
        lines.append(
            f"Only the events where {printable(where['condition'], 1000)} count. That left out "
            f"{counted(where['n_left_out'], 'lines')}."
        )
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


def structural_changes(changes: LevelChanges) -> list[str]:
    """Return a sentence for each kind of change in one side's clusters."""

    def names(*numbers: int) -> str:
        return listed([f"“{changes.name_of(number)}”" for number in numbers])

    record = changes.record or {"split": [], "merged": [], "born": [], "ended": []}
    return [
        *(f"{names(one['from'])} split into {names(*one['into'])}." for one in record["split"]),
        *(f"{names(*one['from'])} merged into {names(one['into'])}." for one in record["merged"]),
        *([f"New: {names(*record['born'])}."] if record["born"] else []),
        *([f"Ended: {names(*record['ended'])}."] if record["ended"] else []),
    ]


def _is_remark(text: str, summary: Mapping[str, Any]) -> bool:
    # Earlier releases did not list the remarks. The cap on clusters was their only common one.
    return text in summary["remarks"] if "remarks" in summary else "That is usual" in text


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
    name = titles.brief(clusters.side, clusters.cut)[place]
    return f"“{name}” ({counted(clusters.sizes[place], clusters.noun)})"


def _no_structure(overview: Overview) -> str:
    settings = overview.summary["settings"]
    if 1 in (settings["n_row_clusters"], settings["n_column_clusters"]):
        return "One cluster was asked for on a side, so no block stands out."
    cause = "the members’ activity" if settings["degree_corrected"] else "chance"
    if overview.blocks.size == 1:
        return f"No clusters were found: {cause} alone explains the {overview.events_noun}."
    return (
        f"The clusters differ little: every block is within about {percent(NOTABLE_LIFT - 1)} of "
        f"the {overview.events_noun} expected."
    )


def _movement(overview: Overview, titles: Titles) -> str | None:
    moved, born = [], []
    for clusters in (overview.rows, overview.columns):
        changes = LevelChanges.of(clusters, titles)
        if not changes.record:
            return None
        moved.append(f"{percent(changes.record['moved_share'])} of the {clusters.noun}")
        born += [f"“{changes.name_of(number)}”" for number in changes.record["born"]]
    news = (
        f" New: {listed(born[:3] + [f'{len(born) - 3} more'] * (len(born) > 3))}." if born else ""
    )
    noun = "cluster" if overview.blocks.shape == overview.outline.blocks.shape else "group"
    return f"Since the previous result, {listed(moved)} changed {noun}.{news}"
