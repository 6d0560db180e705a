"""Titles for clusters, from their own members or from those that they favour."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.report.views.outline import NOTABLE_LIFT, Cut, Outline, deviance, other_side
from dask_dclbm.report.views.roster import LEADERS, Roster
from dask_dclbm.report.views.traits import traits_of
from dask_dclbm.results import Names, StoredResult
from dask_dclbm.results.format.profile import SIDES, Side
from dask_dclbm.results.format.reach import Favourites

# How a title starts that lists members of the other side.
OPENINGS = {"rows": "Drawn to", "columns": "Favoured by"}
_NAME_LENGTH = 48
# Names count as alike if they share this many first characters.
_SHARED_START = 15
_USUAL_COUNT = 3
# Of this many favourites, those describe a cluster that reach this share of its rows, or where
# none does by far, this share of what the best reaches.
_CANDIDATES, _TELLING_REACH, _OF_BEST_REACH = 50, 0.15, 0.6
_SHARE = re.compile(r" \(<?\d+%\)(?=,|$)")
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
    has_later_names: bool

    @classmethod
    def of(
        cls,
        outline: Outline,
        names: Mapping[Side, Names | None] | None = None,
        count: int = _USUAL_COUNT,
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
        return cls(outline, rosters, by_other, count, any((names or {}).values()))

    def title(self, side: Side, run: range) -> str:
        """Return the name of the cluster that is this run of leaves, or else its description."""
        name = self.outline.side(side).name_of(run)
        return printable(name, 2 * _NAME_LENGTH) if name else self.description(side, run)

    def brief(self, side: Side, cut: Cut) -> list[str]:
        """Return a few words for each cluster of a cut, by which a sentence can refer to it."""
        leaves, texts = self.outline.side(side), []
        for run in cut.runs:
            parts = [_SHARE.sub("", part) for part in self.description(side, run).split(" · ")]
            texts.append([self.title(side, run)] if leaves.name_of(run) else parts)
        firsts = [parts[0] for parts in texts]
        briefs = [" · ".join(parts[: 1 + (firsts.count(parts[0]) > 1)]) for parts in texts]
        if side != self.side_titled_by_other:  # One member must not be taken for the cluster.
            briefs = [
                text + " etc." * (text != " · ".join(parts))
                for text, parts in zip(briefs, texts, strict=True)
            ]
        return [
            text + f" (no. {number})" * (briefs.count(text) > 1)
            for text, number in zip(briefs, cut.numbers, strict=True)
        ]

    def favourites(self, run: range) -> list[tuple[int, float]]:
        """Return the lines of the columns that set some rows apart, each with its reach.

        A column's reach is the share of those rows that have events with it.
        """
        if self._favourites is None:
            return []
        rows, lines = self.outline.rows, slice(run.start, run.stop)
        places, counts = self._favourites.of(rows.positions[lines], _CANDIDATES)
        shares = counts / rows.sizes[lines].sum()
        least = min(_TELLING_REACH, _OF_BEST_REACH * shares.max(initial=0))
        found = zip(self._lines_of_counted[places].tolist(), shares.tolist(), strict=True)
        return [pair for pair in found if pair[1] >= least][: max(self.count, LEADERS)]

    def description(self, side: Side, run: range) -> str:
        """Return what a cluster's members are or favour. It is safe to print."""
        if inherited := self._inherited.get((side, run)):
            return printable(inherited, 10 * _NAME_LENGTH)
        # A list of bare numbers says nothing, so even a value of only some members is better.
        is_bare = self._lists_numbers(side)
        if side == self.side_titled_by_other:
            is_bare &= other_side(side) not in self.outline.result.contents.attribute_counts
        traits = self._traits(side, run, _LEAST_SHARE if is_bare else _MOST_MEMBERS)
        if len(traits) > 1 or (traits and is_bare):
            return " · ".join(traits)
        return " · ".join([*traits, self._by_members(side, run)])

    @cached_property
    def _favourites(self) -> Favourites | None:
        return self.outline.result.contents.favourites(self.outline.result.summary)

    @cached_property
    def _lines_of_counted(self) -> np.ndarray:
        assert self._favourites is not None
        return self.rosters["columns"].lines_of(self._favourites.reach.ids)

    @cached_property
    def _inherited(self) -> dict[tuple[Side, range], str]:
        """The descriptions that a cut has kept from its fit; see `titles_to_keep`."""
        kept = self.outline.result.summary.get("cut", {}).get("titles", {})
        return {
            (side, run): text
            for side in (kept if self.count == _USUAL_COUNT and not self.has_later_names else ())
            for cut in self.outline.side(side).suggested_cuts
            for run, number in zip(cut.runs, cut.numbers, strict=True)
            if (text := kept[side].get(f"{number}/{cut.n_clusters}"))
        }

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
        favoured = np.argsort(-strengths, kind="stable")[: wanted * self._lists_numbers(side)]
        runs = (range(at, at + 1) for at in favoured if strengths[at])
        traits = (self._traits(other, leaf, _MOST_MEMBERS)[:1] for leaf in runs)
        texts = list(dict.fromkeys(chain.from_iterable(traits)))[: self.count]
        if texts:
            return f"{OPENINGS[side]} {' · '.join(texts)}"
        if side == "rows" and (by_reach := self._by_reach(run)):
            return by_reach
        # Where every row has nearly every column, only the weights of the blocks tell them apart.
        if lines := self.rosters[other].leaders_among(strengths, wanted):
            return f"{OPENINGS[side]} {self._listed(other, lines)}"
        return "No marked preference" if side == "rows" else "No marked following"

    def _by_reach(self, run: range) -> str:
        if not (favourites := self.favourites(run)):
            return ""
        lines, shares = zip(*favourites, strict=True)
        endings = [f" ({share:.0%})" if share > 0.005 else " (<1%)" for share in shares]
        return f"{OPENINGS['rows']} {self._listed('columns', lines, endings)}"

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

    def _listed(self, side: Side, lines: Sequence[int], endings: Sequence[str] = ()) -> str:
        roster, ending_of = self.rosters[side], dict(zip(lines, endings, strict=False))
        named = [line for line in lines if roster.name_of(line)]
        found: dict[str, str] = {}
        for line in named or lines:
            found.setdefault(shortened(roster.text_of(line)), ending_of.get(line, ""))
        texts = list(found)
        if named:
            # Names that start alike, such as a film's sequels, go after the distinct ones.
            starts = [text[:_SHARED_START] for text in texts]
            firsts = [texts[starts.index(start)] for start in dict.fromkeys(starts)]
            texts = list(dict.fromkeys(firsts + texts))
        texts = texts[: self.count]
        parts = [text + found[text] for text in texts]
        if texts and all(text.isdecimal() for text in texts):
            noun = self.outline.side(side).noun
            return f"{noun.one if len(texts) == 1 else noun} {', '.join(parts)}"
        return " · ".join(parts)


def titles_to_keep(result: StoredResult, sizes: tuple[int, int]) -> dict[Side, dict[str, str]]:
    """Return the descriptions that the cut into `sizes` must keep, by label.

    They may come from the finer clusters of the other side, which the cut no longer has.
    """
    titles = Titles.of(Outline.of(result))
    kept: dict[Side, dict[str, str]] = {}
    for side, finest in zip(SIDES, sizes, strict=True):
        leaves = titles.outline.side(side)
        if side == titles.side_titled_by_other:
            cuts = (leaves.cut(size) for size in {finest, *leaves.tree.levels} if size <= finest)
            kept[side] = {
                f"{number}/{cut.n_clusters}": titles.description(side, run)
                for cut in cuts
                for run, number in zip(cut.runs, cut.numbers, strict=True)
            }
    return kept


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
