"""What attributes and pins did, in plain words."""

from collections.abc import Mapping
from typing import Any

import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.report.text.wording import amount, counted, listed
from dask_dclbm.report.views.outline import label_of
from dask_dclbm.report.views.overview import Clusters, Overview
from dask_dclbm.report.views.titles import Titles


def attributes(overview: Overview, clusters: Clusters) -> str:
    """Return which attributes a side has, and whether they shaped its clusters."""
    if not (record := overview.summary.get("attributes", {}).get(clusters.side)):
        return ""
    sentences = [
        f"{counted(record['n_matched'], clusters.noun)} of the log are in the table of attributes."
    ]
    if record["n_added"]:
        sentences.append(
            f"{amount(record['n_added'])} more have no events, and are placed by their attributes."
        )
    if shaping := record["shaping"]:
        sentences.append(
            f"{_quoted(shaping)} helped to shape these clusters, with a weight of "
            f"{record['weight']:g}, so it is no discovery that the clusters differ in them."
        )
    if others := [name for name in record["fields"] if name not in shaping]:
        sentences.append(f"{_quoted(others)} played no part in shaping them.")
    if record["left_out"]:
        sentences.append(f"Left out as of no use: {_quoted(list(record['left_out']))}.")
    return " ".join(sentences)


def disagreements(overview: Overview, titles: Titles, clusters: Clusters) -> list[tuple[str, ...]]:
    """Return each listed member's name, its pin, the cluster that it prefers, and the nats."""
    side, tree = clusters.side, overview.outline.side(clusters.side).tree
    names = dict(zip(tree.numbers(tree.n_leaves), tree.names_at(tree.n_leaves), strict=True))
    roster = titles.rosters[side].table

    def line(one: Mapping[str, Any]) -> tuple[str, ...]:
        shown = roster.filter(pc.field("id") == one["id"])["name"].to_pylist()
        pin, other = (
            f"{label_of(side, one[key])} {names[one[key]] or ''}".strip()
            for key in ("cluster", "prefers")
        )
        return *(
            printable(text, 80) for text in (next(iter(shown), None) or one["id"], pin, other)
        ), amount(one["evidence"])

    return list(map(line, overview.summary.get("pins", {}).get(side, {}).get("disagreeing", ())))


def _quoted(names: list[str]) -> str:
    more = [f"{len(names) - 12} more"] * (len(names) > 12)
    return listed([f"“{printable(name, 60)}”" for name in names[:12]] + more)
