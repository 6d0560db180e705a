"""The result in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.report.cards import NOTABLE_LIFT, Card
from dask_dclbm.report.overview import CONFIDENT, MOST_SHOWN, Clusters, Overview, label_of
from dask_dclbm.report.wording import counted, listed, percent, times
from dask_dclbm.results.profile import SIDES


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


def findings(overview: Overview, column_cards: Sequence[Card]) -> list[str]:
    """Return the few sentences that a reader should take away."""
    sentences = [_strongest_tie(overview, column_cards), _strongest_avoidance(overview)]
    if not any(sentences):
        sentences = [_no_structure(overview)]
    return list(filter(None, [*sentences, _certainty(overview), _movement(overview)]))


def held_out(overview: Overview) -> str:
    """Return how well the clusters predict events that they were not fitted to."""
    record = overview.summary.get("held_out") or {"reason": "This result does not record one."}
    if record.get("score") is None:
        return f"No held-out score. {record['reason']}"
    score, error = record["score"], record["standard_error"]
    figure = f"Held-out score {round(score, 3) + 0.0:.3f} ± {error:.3f} nats"
    unseen = f"{overview.events_noun} that the search did not see"
    if score <= 2 * error:
        return f"{figure}: the clusters predict {unseen} no better than popularity alone."
    return f"{figure}: {unseen} are {times(np.exp(score))} as likely as by popularity alone."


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
            lines.append(f"Not shown, for want of members: {len(numbers)} {side[:-1]} clusters.")
        if np.count_nonzero(sizes) > MOST_SHOWN:
            lines.append(f"Only the {MOST_SHOWN} {side[:-1]} clusters with most events are shown.")
        if unassigned := summary[f"n_unassigned_{side}"]:
            rare = summary[f"n_{side}_left_out"]
            reason = f"{rare:,} left out by the least degrees" if rare else "no events"
            lines.append(f"No cluster (−1): {counted(unassigned, clusters.noun)} ({reason}).")
    return lines


def has_probabilities(overview: Overview) -> bool:
    """Tell whether probabilities say anything: a baseline, or one cluster, always gives 1."""
    return overview.summary.get("method", "dclbm") == "dclbm" and overview.blocks.size > 1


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


def _strongest_tie(overview: Overview, column_cards: Sequence[Card]) -> str | None:
    strength = np.where(overview.lift >= NOTABLE_LIFT, overview.deviance, 0)
    if not strength.any():
        return None
    row, column = divmod(int(strength.argmax()), strength.shape[1])
    rows, columns, card = overview.rows, overview.columns, column_cards[column]
    examples = listed([f"“{member.text}”" for member in card.members[:3]])
    share = overview.blocks[row, column] / rows.weights[row]
    return (
        f"The strongest tie joins {rows.labels[row]} ({counted(rows.sizes[row], rows.noun)}) and "
        f"{card.label} ({counted(columns.sizes[column], columns.noun)}"
        f"{f', led by {examples}' if examples else ''}): {times(overview.lift[row, column])} the "
        f"{overview.events_noun} expected. {card.label} takes {percent(share)} of "
        f"{rows.labels[row]}’s {overview.events_noun}, against "
        f"{percent(columns.weight_shares[column])} overall."
    )


def _strongest_avoidance(overview: Overview) -> str | None:
    strength = np.where(overview.lift <= 1 / NOTABLE_LIFT, -overview.deviance, 0)
    if not strength.any():
        return None
    row, column = divmod(int(strength.argmax()), strength.shape[1])
    lift = overview.lift[row, column]
    share = f"only {percent(lift)}" if lift else "none"
    return (
        f"The clearest gap lies between {overview.rows.labels[row]} and "
        f"{overview.columns.labels[column]}, with {share} of the {overview.events_noun} expected."
    )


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


def _certainty(overview: Overview) -> str | None:
    if not has_probabilities(overview):
        return None
    shares = [
        f"{percent(clusters.confident_share)} of the {clusters.noun}"
        for clusters in (overview.rows, overview.columns)
        if len(clusters.numbers) > 1
    ]
    return f"{listed(shares)} are placed with a probability of {percent(CONFIDENT)} or more."


def _movement(overview: Overview) -> str | None:
    if not (changes := overview.summary.get("changes")):
        return None
    sides = (overview.rows, overview.columns)
    moved = [f"{percent(changes[own.side]['moved_share'])} of the {own.noun}" for own in sides]
    born = [label_of(side, number) for side in SIDES for number in changes[side]["born"]]
    news = f" New: {listed(born)}." if born else ""
    return f"Since the previous result, {listed(moved)} changed cluster.{news}"
