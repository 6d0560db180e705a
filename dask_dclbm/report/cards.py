"""What there is to say of each cluster."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.report.overview import Overview
from dask_dclbm.results import Names, Result
from dask_dclbm.results.profile import Side

# A lift within this factor of 1 is not worth a word.
NOTABLE_LIFT = 1.1
_TIES_SHOWN = 3
_NAME_LENGTH = 70


@dataclass(frozen=True)
class Member:
    """A member's name or id, safe to show, with its degree and its evidence."""

    text: str
    degree: float
    evidence: float


@dataclass(frozen=True)
class Tie:
    """A cluster of the other side, by its place in the overview and its label."""

    place: int
    label: str
    lift: float


@dataclass(frozen=True)
class Card:
    """One cluster. `place` is its line in the arrays of the overview."""

    place: int
    number: int
    label: str
    members: list[Member]
    favours: list[Tie]
    avoids: list[Tie]


def cards_of(
    result: Result, overview: Overview, side: Side, n_members: int, names: Names | None = None
) -> list[Card]:
    """Return a card for each cluster of a side, in the overview's order."""
    own, others = overview.side(side), overview.side("columns" if side == "rows" else "rows")
    lifts = overview.lift if side == "rows" else overview.lift.T
    members, other_labels = _members(result, side, n_members, names), others.labels
    cards = []
    for place, (number, label, lift) in enumerate(zip(own.numbers, own.labels, lifts, strict=True)):
        order = np.argsort(lift).tolist()
        highest, lowest = (
            [Tie(at, other_labels[at], lift[at]) for at in places[:_TIES_SHOWN]]
            for places in (order[::-1], order)
        )
        favours = [tie for tie in highest if tie.lift >= NOTABLE_LIFT]
        avoids = [tie for tie in lowest if tie.lift <= 1 / NOTABLE_LIFT]
        cards.append(Card(place, number, label, members[number], favours, avoids))
    return cards


def _members(
    result: Result, side: Side, count: int, names: Names | None
) -> dict[int, list[Member]]:
    table = result.top_members(side, n=count)
    table["name"] = table["name"].fillna(table["id"])
    given = names.of(table["id"].tolist()) if names else [None] * len(table)
    members = defaultdict(list)
    for line, name in zip(table.itertuples(), given, strict=True):
        text = printable(name or line.name, _NAME_LENGTH)
        members[line.cluster].append(Member(text, line.degree, line.evidence))
    return members
