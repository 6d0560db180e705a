"""Lay out the flows of members between two results, on a height of 1."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

MOST_NODES = 12
KINDS = {"stayed": "#c3c9d1", "moved": "#d55e00", "new": "#0072b2", "gone": "#333333"}


@dataclass(frozen=True)
class Node:
    """A cluster before or after."""

    label: str
    count: int
    top: float
    height: float


@dataclass(frozen=True)
class Ribbon:
    """Members that went from one node to another. `kind` is a key of `KINDS`."""

    source: str
    target: str
    kind: str
    count: int
    left: float
    right: float
    height: float


@dataclass(frozen=True)
class Flows:
    """The nodes of both results and the ribbons between them, those of movers drawn last."""

    before: list[Node]
    after: list[Node]
    ribbons: list[Ribbon]


def lay_out_flows(flows: list[dict[str, Any]], name_of: Callable[[int], str]) -> Flows:
    """Lay out the `flows` of a summary's changes. The smallest clusters are drawn as one."""
    counts, order = _grouped(flows, name_of)
    totals: list[Counter[str]] = [Counter(), Counter()]
    for (source, target, _), count in counts.items():
        totals[0][source] += count
        totals[1][target] += count
    n_nodes = max(map(len, totals))
    gap = min(0.06, 0.5 / n_nodes)  # Room for a label beside the thinnest node.
    unit = (1 - gap * (n_nodes - 1)) / counts.total()
    before, after = (_stacked(sizes, order, unit, gap) for sizes in totals)
    left, right = ({node.label: node.top for node in nodes} for nodes in (before, after))
    ribbons = []
    for source, target, kind in sorted(counts, key=lambda key: (order[key[0]], order[key[1]])):
        count = counts[source, target, kind]
        ribbons.append(
            Ribbon(source, target, kind, count, left[source], right[target], count * unit)
        )
        left[source] += count * unit
        right[target] += count * unit
    return Flows(before, after, sorted(ribbons, key=lambda ribbon: ribbon.kind != "stayed"))


def _grouped(
    flows: list[dict[str, Any]], name_of: Callable[[int], str]
) -> tuple[Counter[tuple[str, str, str]], dict[str, int]]:
    """Return the members by source, target and kind, and the place of each node."""
    sizes: Counter[Any] = Counter()
    for flow in flows:
        sizes[flow["from"]] += flow["count"]
        sizes[flow["to"]] += flow["count"]
    del sizes[None]
    labels = {number: name_of(number) for number, _ in sorted(sizes.most_common(MOST_NODES))}
    counts: Counter[tuple[str, str, str]] = Counter()
    for flow in flows:
        source, target = labels.get(flow["from"], "other"), labels.get(flow["to"], "other")
        if flow["from"] is None:
            source = kind = "new"
        elif flow["to"] is None:
            target = kind = "gone"
        else:
            kind = "stayed" if flow["from"] == flow["to"] else "moved"
        counts[source, target, kind] += flow["count"]
    nodes = [*labels.values(), "other", "new", "gone"]
    return counts, {label: place for place, label in enumerate(nodes)}


def _stacked(sizes: Counter[str], order: dict[str, int], unit: float, gap: float) -> list[Node]:
    nodes, top = [], 0.0
    for label in sorted(sizes, key=order.__getitem__):
        nodes.append(Node(label, sizes[label], top, sizes[label] * unit))
        top += sizes[label] * unit + gap
    return nodes
