"""A result in a few lines of text."""

import shutil
import textwrap

from dask_dclbm.errors import printable
from dask_dclbm.report.cards import Card, cards_of
from dask_dclbm.report.findings import headline, held_out
from dask_dclbm.report.overview import Clusters, Overview
from dask_dclbm.report.wording import amount, counted, percent, times
from dask_dclbm.results import Result

_MOST_CLUSTERS = 12


def terminal_summary(result: Result, members: int = 3) -> str:
    """Return the size, ties and `members` most characteristic members of the largest clusters.

    Control characters in ids and names are escaped.
    """
    overview, summary = Overview.of(result), result.summary
    state = "converged" if summary["converged"] else "not converged"
    lines = [
        f"{headline(overview)}.",
        f"{counted(summary['total_weight'], overview.events_noun)} in "
        f"{counted(summary['nnz'], 'cells')}; gain {amount(round(summary['gain'], 3) + 0.0)}, "
        f"{state}, {summary['n_passes']:,} passes over the data.",
        *textwrap.wrap(held_out(overview), _width()),
    ]
    for clusters in (overview.rows, overview.columns):
        cards = cards_of(result, overview, clusters.side, members)
        largest = sorted(cards, key=lambda card: -clusters.weights[card.place])[:_MOST_CLUSTERS]
        lines += ["", f"Clusters of {clusters.noun}"]
        lines += _table(
            clusters, sorted(largest, key=lambda card: card.number), overview.events_noun
        )
        if len(cards) > len(largest):
            lines.append(f"  … and {len(cards) - len(largest)} smaller")
    return "\n".join(map(printable, lines))


def _table(clusters: Clusters, cards: list[Card], events_noun: str) -> list[str]:
    cells = [("", "size", events_noun, "favours")] + [
        (
            card.label,
            amount(clusters.sizes[card.place]),
            percent(clusters.weight_shares[card.place]),
            " ".join(f"{tie.label} {times(tie.lift)}" for tie in card.favours[:1]),
        )
        for card in cards
    ]
    members = ["most characteristic"] + ["; ".join(m.text for m in card.members) for card in cards]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for line, text in zip(cells, members, strict=True):
        start = "".join(
            f"  {cell:{align}{width}}"
            for cell, align, width in zip(line, "<>><", widths, strict=True)
        )
        room = max(_width() - len(start) - 2, 30)
        first, *rest = textwrap.wrap(text, room, break_on_hyphens=False) or [""]
        lines += [f"{start}  {first}".rstrip(), *(f"{' ' * len(start)}  {more}" for more in rest)]
    return lines


def _width() -> int:
    return shutil.get_terminal_size((100, 24)).columns
