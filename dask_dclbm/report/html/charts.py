"""The geometry of the page's small charts, in the units of their SVG."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_dclbm.report.text.wording import brief
from dask_dclbm.report.views.series import Series

LEFT, RIGHT, TOP, BOTTOM = 56, 322, 14, 176
_LABEL_HEIGHT = 13
# The share of a picture's side that a label takes on a wide screen.
_LABEL_ROOM = 0.02


@dataclass(frozen=True)
class Line:
    """A series in the chart's coordinates. Its label is beside the last point, at `label_y`."""

    points: list[tuple[float, float]]
    label: str
    label_y: float


@dataclass(frozen=True)
class Chart:
    """Ticks as (position, text), and lines."""

    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: list[Line]


def chart_of(
    series: Sequence[Series], x_names: Sequence[str] = (), from_zero: bool = False
) -> Chart:
    """Lay out series whose x are integers. `x_names[x]` replaces the number on the axis."""
    xs, ys = np.concatenate([one.x for one in series]), np.concatenate([one.y for one in series])
    y_values = _round_ticks(
        min(ys.min(), 0) if from_zero else ys.min(), max(ys.max(), 0) if from_zero else ys.max()
    )
    to_x = _mapping(xs.min(), xs.max(), LEFT + 6, RIGHT)
    to_y = _mapping(y_values[0], y_values[-1], BOTTOM, TOP)
    x_values = np.unique(np.linspace(xs.min(), xs.max(), 3 if x_names else 5).round().astype(int))
    label_ys = np.array([to_y(one.y[-1]) for one in series])
    for end in {one.x[-1] for one in series}:
        beside = np.array([one.x[-1] == end and bool(one.label) for one in series])
        label_ys[beside] = _spread(label_ys[beside])
    digits = next(d for d in range(4, 18) if len({brief(y, d) for y in y_values}) == len(y_values))
    return Chart(
        [(to_x(x), x_names[x] if x_names else str(x)) for x in x_values],
        [(to_y(y), brief(y, digits)) for y in y_values],
        [
            Line([(to_x(x), to_y(y)) for x, y in zip(one.x, one.y, strict=True)], one.label, at)
            for one, at in zip(series, label_ys, strict=True)
        ],
    )


def band_labels(labels: Sequence[str], edges: np.ndarray) -> list[tuple[str, float, bool]]:
    """Return the labels that have room: the text, the centre, and whether a phone has room too."""
    placed, last, last_on_phone = [], -1.0, -1.0
    for label, centre in zip(labels, (edges[1:] + edges[:-1]) / 2, strict=True):
        if centre - last >= _LABEL_ROOM:
            on_phone = centre - last_on_phone >= 2 * _LABEL_ROOM
            last, last_on_phone = centre, centre if on_phone else last_on_phone
            placed.append((label, centre, on_phone))
    return placed


def degree_ticks(edges: np.ndarray) -> list[tuple[float, str]]:
    """Return up to four of a histogram's edges, as a share of its width and as text."""
    count = len(edges) - 1
    return [(at / count, brief(edges[at])) for at in range(0, count + 1, -(-count // 3))]


def bars_path(counts: np.ndarray) -> str:
    """Return an SVG path of bars 10 wide, the tallest 100 high. No bar with a count vanishes."""
    heights = np.maximum(np.rint(100 * counts / counts.max()), 3).astype(int)
    return "".join(f"M{10 * at} 100v-{heights[at]}h9V100" for at in np.flatnonzero(counts))


def _mapping(low: float, high: float, start: float, end: float) -> Callable[[float], float]:
    return lambda value: round(
        float(start + (end - start) * ((value - low) / (high - low) if high > low else 0.5)), 1
    )


def _round_ticks(low: float, high: float) -> np.ndarray:
    # Rounding errors in a flat series must not be blown up into a trend.
    rough = max(high - low, 1e-4 * abs(high), 1e-6) / 4
    power = 10.0 ** np.floor(np.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = np.floor(low / step)
    return np.arange(first, max(np.ceil(high / step), first + 1) + 1) * step


def _spread(heights: np.ndarray) -> np.ndarray:
    """Move labels apart until none overlaps, and all are within the chart."""
    order, steps = np.argsort(heights), _LABEL_HEIGHT * np.arange(len(heights))
    pushed = np.maximum.accumulate(heights[order] - steps)
    return (np.minimum(pushed, BOTTOM - steps.max(initial=0)) + steps)[np.argsort(order)]
