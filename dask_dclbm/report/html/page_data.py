"""The data of the page's script, compressed. static/clusters.js unpacks it."""

from __future__ import annotations

import base64
import json
import zlib
from functools import cache
from typing import Any

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.report.html import charts
from dask_dclbm.report.text.repeating import VERDICTS
from dask_dclbm.report.views.colours import Scale
from dask_dclbm.report.views.outline import NOTABLE_LIFT, Cut, Leaves, Outline
from dask_dclbm.report.views.overview import Overview
from dask_dclbm.report.views.roster import Roster
from dask_dclbm.report.views.stability import Stability
from dask_dclbm.report.views.titles import OPENINGS, Titles
from dask_dclbm.report.views.traits import traits_of
from dask_dclbm.results.format.profile import SIDES, Side

_LONGEST_TEXT = 160
_FAVOURITES = 5
# With up to this many blocks, each keeps all eight bytes of its weight. With more, each keeps
# three, which hold integers up to 8,192 exactly and other numbers to four digits.
_MOST_EXACT_BLOCKS = 2**18


def pack_clusters(titles: Titles, scale: Scale) -> dict[str, Any]:
    """Return the trees with their titles and counts, and the finest blocks."""
    outline = titles.outline
    finest = Overview.of(outline, outline.levels[-1])
    width = 8 if outline.blocks.size <= _MOST_EXACT_BLOCKS else 3
    record = {
        "sides": [_side(titles, finest, side) for side in SIDES],
        "events": vars(outline.events_noun),
        "total": outline.total,
        "exact": np.array_equal(_rounded(outline.blocks, width), outline.blocks),
        "notableLift": NOTABLE_LIFT,
        "verdicts": VERDICTS,
        "longestText": _LONGEST_TEXT,
        "reach": scale.high,
        "palette": scale.paint(np.geomspace(scale.low, scale.high, len(scale.palette))),
    }
    return {"outline": _pack_record(record), "blocks": _pack_numbers(outline.blocks, width)}


def pack_members(titles: Titles, room: int) -> dict[Side, Any]:
    """Return as many of each side's members as fit in `room` bytes, at least one a cluster."""
    least = max(titles.outline.blocks.shape)
    count = max(len(roster.table) for roster in titles.rosters.values())
    while True:
        packed = {side: _members(roster, count) for side, roster in titles.rosters.items()}
        size = len(json.dumps(packed))
        if size <= room or count <= least:
            return packed
        count = max(int(0.95 * count * room / size), least)


def depths_of(outline: Outline) -> list[list[int]]:
    """Return for each suggested level the place of its two sizes among the cuts of their sides."""
    sizes = np.array(outline.levels).T
    return np.array([np.unique(of_side, return_inverse=True)[1] for of_side in sizes]).T.tolist()


def _side(titles: Titles, finest: Overview, side: Side) -> dict[str, Any]:
    outline, clusters = finest.outline, finest.side(side)
    leaves = outline.side(side)
    description = cache(lambda run: titles.description(side, run))
    favourites = cache(
        lambda run: [
            (line, round(share, 4)) for line, share in titles.favourites(run)[:_FAVOURITES]
        ]
    )
    levels = [
        {
            "count": cut.n_clusters,
            "starts": cut.starts.tolist(),
            "numbers": cut.numbers,
            "labels": cut.labels,
            "names": _names(leaves, cut),
            "titles": [description(run) for run in cut.runs],
            "favourites": [favourites(run) if side == "rows" else [] for run in cut.runs],
            "leaders": [titles.rosters[side].leaders(run) for run in cut.runs],
            "traits": [[vars(one) for one in traits_of(outline, side, run)] for run in cut.runs],
            "stability": _stability(Stability.of(outline, side, cut)),
        }
        for cut in leaves.suggested_cuts
    ]
    return {
        "name": side,
        "noun": vars(leaves.noun),
        "count": int(leaves.sizes.sum()),
        "opening": OPENINGS[side] if side == titles.side_titled_by_other else None,
        "levels": levels,
        "otherNames": _names_not_shown(leaves),
        "joins": leaves.joins(leaves.suggested_cuts[0]),
        "size": leaves.sizes.tolist(),
        "weight": leaves.weights.tolist(),
        "exposure": leaves.exposure.tolist(),
        "degrees": clusters.degrees.T.tolist(),
        "degreeTicks": charts.degree_ticks(clusters.degree_edges),
    }


def _names(leaves: Leaves, cut: Cut) -> list[str | None]:
    """Return the name that each cluster of a cut has at that level."""
    size = cut.n_clusters
    names = dict(zip(leaves.tree.numbers(size), leaves.tree.names_at(size), strict=True))
    return [name and printable(name) for name in map(names.get, cut.numbers)]


def _names_not_shown(leaves: Leaves) -> list[tuple[int, int, str]]:
    """Return the size, number and name of named clusters that the page lacks but must save."""
    shown = {(cut.n_clusters, number) for cut in leaves.suggested_cuts for number in cut.numbers}
    return [
        (size, number, name)
        for size, names in (leaves.tree.names or {}).items()
        for number, name in zip(leaves.tree.numbers(size), names, strict=True)
        if name and (size, number) not in shown
    ]


def _stability(level: Stability | None) -> list[dict[str, Any]] | None:
    if level is None:
        return None
    clusters = zip(level.shares, level.kinds, level.trades, strict=True)
    return [{"share": share, "kind": kind, "trades": trades} for share, kind, trades in clusters]


def _members(roster: Roster, count: int) -> dict[str, Any]:
    table = roster.table[:count]
    names = [] if table["name"].null_count == len(table) else table["name"].to_pylist()
    texts = {"ids": _safe(table["id"].to_pylist()), "names": _safe(names)}
    numbers = (
        _pack_numbers(roster.leaves[:count], 4),
        _pack_numbers(table["degree"].to_numpy(), 6),
        _pack_numbers(table["evidence"].to_numpy(), 3),
    )
    return {"texts": _pack_record(texts), "numbers": numbers}


def _safe(texts: list[str | None]) -> list[str | None]:
    return [text and printable(text, _LONGEST_TEXT) for text in texts]


def _rounded(values: np.ndarray, width: int) -> np.ndarray:
    """Return the nearest doubles that have only zeros after their first `width` bytes."""
    dropped = 64 - 8 * width
    bits = np.ascontiguousarray(values, np.float64).view(np.uint64) + ((1 << dropped) >> 1)
    return (bits >> dropped << dropped).view(np.float64)


def _pack_numbers(values: np.ndarray, width: int) -> dict[str, Any]:
    """Pack the first `width` bytes of each double: all first bytes, then all second ones, …"""
    planes = _rounded(values, width).astype(">f8").view(np.uint8).reshape(-1, 8).T[:width]
    # These bytes repeat only in runs, so a search for other matches would waste time.
    return {"width": width, "planes": _deflated(planes.tobytes(), zlib.Z_RLE)}


def _pack_record(record: dict[str, Any]) -> str:
    text = json.dumps(record, ensure_ascii=False, separators=(",", ":"), allow_nan=False)
    return _deflated(text.encode(), zlib.Z_DEFAULT_STRATEGY)


def _deflated(content: bytes, strategy: int) -> str:
    compressor = zlib.compressobj(level=1, strategy=strategy)
    return base64.b64encode(compressor.compress(content) + compressor.flush()).decode()
