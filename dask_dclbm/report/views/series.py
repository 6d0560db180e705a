"""The iterations of a fit, and the history of a job's runs, as points to draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

MOST_LINES = 12


@dataclass(frozen=True)
class Series:
    """Points (count,) under one label."""

    x: np.ndarray
    y: np.ndarray
    label: str = ""


def gain_by_iteration(summary: Mapping[str, Any]) -> Series:
    """Return the bound after each iteration, above that of the model with no clusters."""
    gains = np.array(summary["lower_bounds"]) - summary["lower_bound"] + summary["gain"]
    return Series(np.arange(1, len(gains) + 1), gains)


def criterion_by_size(summary: Mapping[str, Any]) -> list[Series]:
    """Return the criterion against K + L for the sizes tried, then the best size on its own.

    Figures from a sample of rows and from all rows do not compare, so the larger set is drawn.
    """
    groups = (
        [size for size in summary["sizes_tried"] if size["sampled"] == sampled]
        for sampled in (False, True)
    )
    if not (sizes := max(groups, key=len)):
        return []
    totals = np.array([size["n_row_clusters"] + size["n_column_clusters"] for size in sizes])
    criteria = np.array([size["criterion"] for size in sizes])
    best = int(criteria.argmax())
    label = "{n_row_clusters} × {n_column_clusters}".format(**sizes[best])
    return [Series(totals, criteria), Series(totals[[best]], criteria[[best]], label)]


def sizes_by_run(runs: Sequence[Mapping[str, int]], name_of: Callable[[int], str]) -> list[Series]:
    """Return the members of the largest clusters against each run's place in the history."""
    points: dict[str, list[tuple[int, int]]] = {}
    for place, sizes in enumerate(runs):
        for number, size in sizes.items():
            points.setdefault(number, []).append((place, size))
    # Those that exist now come first.
    largest = sorted(points, key=lambda number: points[number][-1], reverse=True)[:MOST_LINES]
    lines = {number: np.array(points[number]) for number in sorted(largest, key=int)}
    return [Series(line[:, 0], line[:, 1], name_of(int(number))) for number, line in lines.items()]


def scores_by_run(summary: Mapping[str, Any]) -> Series:
    """Return how well each run's predecessor predicted the new events, by place in the history."""
    scores = (run.get("held_out", {}) for run in summary.get("history", []))
    points = [(at, each["score"]) for at, each in enumerate(scores) if each.get("of_previous")]
    places, values = np.reshape(points, (-1, 2)).T
    return Series(places, values)


def run_dates(summary: Mapping[str, Any]) -> list[str]:
    """Return the day of each run's newest event, or else the day on which it finished."""
    return [(run["newest_event"] or run["finished"])[:10] for run in summary.get("history", [])]
