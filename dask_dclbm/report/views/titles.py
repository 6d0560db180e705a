"""Titles for clusters, from their own members or from those that they favour."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.report.views.outline import NOTABLE_LIFT, Outline, deviance, other_side
from dask_dclbm.report.views.roster import LEADERS, Roster
from dask_dclbm.report.views.traits import traits_of
from dask_dclbm.results import Names
from dask_dclbm.results.format.profile import SIDES, Side

# How a title starts that lists members of the other side.
OPENINGS = {"rows": "Drawn to", "columns": "Favoured by"}
_NAME_LENGTH = 48
# Names count as alike if they share this many first characters.
_SHARED_START = 15
# The weight of how a part differs from its group, beside how it differs from everyone.
_CONTRAST = 0.7
# A value of an attribute enters a title only with this lift, and with one of these shares.
_TELLING_LIFT, _MOST_MEMBERS, _LEAST_SHARE = 1.5, 0.5, 0.1


@dataclass(frozen=True)
class Titles:
    """Titles that list `count` members each.

    On the `side_titled_by_other`, if any, a title lists the favourite members of the other side.
    """

    outline: Outline
    rosters: Mapping[Side, Roster]
    side_titled_by_other: Side | None
    count: int

    @classmethod
    def of(
        cls, outline: Outline, names: Mapping[Side, Names | None] | None = None, count: int = 3
    ) -> Titles:
        rosters = {
            side: Roster.of(outline, side, (names or {}).get(side), max(count, LEADERS))
            for side in SIDES
        }
        by_other: Side | None = None if rosters["rows"].is_named else "rows"
        if _is_recognisable(rosters["rows"]) and not _is_recognisable(rosters["columns"]):
            by_other = "columns"
        elif outline.result.summary.get("tie_labels"):
            by_other = None  # A cluster is the same on both sides, and so is its title.
        if min(outline.blocks.shape) == 1:
            by_other = None  # With one cluster on a side, none is favoured.
        return cls(outline, rosters, by_other, count)

    def title(self, side: Side, run: range) -> str:
        """Return the title of the cluster that is this run of leaves. It is safe to print."""
        leaves = self.outline.side(side)
        if name := leaves.name_of(run):
            return printable(name, 2 * _NAME_LENGTH)
        # A list of bare numbers says nothing, so even a value of only some members is better.
        is_bare = self._lists_numbers(side)
        if side == self.side_titled_by_other:
            is_bare &= other_side(side) not in self.outline.result.contents.attribute_counts
        traits = self._traits(side, run, _LEAST_SHARE if is_bare else _MOST_MEMBERS)
        if len(traits) > 1 or (traits and is_bare):
            return " · ".join(traits)
        return " · ".join([*traits, self._by_members(side, run)])

    def _traits(self, side: Side, run: range, least_share: float) -> list[str]:
        """Return the values that describe a cluster. One that most members lack shows its share."""
        texts = (
            shortened(one.text) + f" ({one.share:.0%})" * (one.share < _MOST_MEMBERS)
            for one in traits_of(self.outline, side, run)
            if one.share >= least_share and one.lift >= _TELLING_LIFT
        )
        return list(dict.fromkeys(texts))[: self.count]

    def _lists_numbers(self, side: Side) -> bool:
        """Tell whether the members that a side's titles list would mean nothing to a reader."""
        listed = other_side(side) if side == self.side_titled_by_other else side
        return not _is_recognisable(self.rosters[listed])

    def _by_members(self, side: Side, run: range) -> str:
        wanted = max(self.count, LEADERS)
        if side != self.side_titled_by_other:
            return self._listed(side, self.rosters[side].leaders(run, wanted))
        other, strengths = other_side(side), self._preferences(side, run)
        if not (lines := self.rosters[other].leaders_among(strengths, wanted)):
            return "No marked preference" if side == "rows" else "No marked following"
        favoured = np.argsort(-strengths, kind="stable")[: wanted * self._lists_numbers(side)]
        runs = (range(at, at + 1) for at in favoured if strengths[at])
        traits = (self._traits(other, leaf, _MOST_MEMBERS)[:1] for leaf in runs)
        texts = list(dict.fromkeys(chain.from_iterable(traits)))[: self.count]
        return f"{OPENINGS[side]} {' · '.join(texts) or self._listed(other, lines)}"

    def _preferences(self, side: Side, run: range) -> np.ndarray:
        """Return how much a cluster favours each leaf of the other side, or 0 if it does not.

        How a part differs from its group counts too; otherwise all parts would share one title.
        """
        seen, expected = self.outline.events_by_leaf(side, run)
        is_favoured, baselines = seen >= NOTABLE_LIFT * expected, [expected]
        if (parent := self.outline.side(side).parent(run)) and seen.any():
            in_group = self.outline.events_by_leaf(side, parent)[0]
            baselines.append(in_group * (seen.sum() / in_group.sum()))
        strengths = np.array([deviance(seen, each).clip(0) * is_favoured for each in baselines])
        strengths /= strengths.max(axis=1, keepdims=True).clip(1e-300)
        return strengths[0] + _CONTRAST * strengths[1:].sum(axis=0)

    def _listed(self, side: Side, lines: list[int]) -> str:
        roster = self.rosters[side]
        named = [name for line in lines if (name := roster.name_of(line))]
        texts = list(dict.fromkeys(map(shortened, named or map(roster.text_of, lines))))
        if named:
            # Names that start alike, such as a film's sequels, go after the distinct ones.
            starts = [text[:_SHARED_START] for text in texts]
            firsts = [texts[starts.index(start)] for start in dict.fromkeys(starts)]
            texts = list(dict.fromkeys(firsts + texts))
        texts = texts[: self.count]
        if texts and all(text.isdecimal() for text in texts):
            noun = self.outline.side(side).noun
            return f"{noun.one if len(texts) == 1 else noun} {', '.join(texts)}"
        return " · ".join(texts)


def shortened(name: str) -> str:
    """Return a name for a title, without a list in square brackets at its end.

    A long name also loses its remarks in round brackets, and what is still too long is cut.
    """
    text = re.sub(r"(?<=\S) \[[^\[\]]*\]$", "", printable(name.strip(), 10 * _NAME_LENGTH))
    if len(text) > _NAME_LENGTH:
        text = re.sub(r"(?<=\S) \([^()]*\)", "", text)
    if len(text) <= _NAME_LENGTH:
        return text
    # The cut falls after a word, unless that would lose much.
    return re.sub(r"\W* \S{0,12}$|.$", "", text[:_NAME_LENGTH], count=1) + "…"


def _is_recognisable(roster: Roster) -> bool:
    """Tell whether members mean something to a reader: they have names, or ids without digits."""
    ids = roster.table["id"][:100].to_pylist()
    return roster.is_named or 2 * sum(not re.search(r"\d", text) for text in ids) > len(ids)
