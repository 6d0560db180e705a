"""The report's pictures as Matplotlib functions. Install `dask-dclbm[plots]` to use them.

Each takes a loaded result and, optionally, the axes to draw on, and returns the axes. Clusters
are in the report's order, with its labels. `side` is "rows" or "columns". `level` is a pair
(K, L), such as one of `result.levels`; by default it is the fit itself, cut to 256 clusters a side.
"""

from __future__ import annotations

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from dask_dclbm.errors import InputError
from dask_dclbm.public_result import Result
from dask_dclbm.report.text.wording import brief, times
from dask_dclbm.report.views import series
from dask_dclbm.report.views.colours import LINES, Scale
from dask_dclbm.report.views.flows import KINDS, lay_out_flows
from dask_dclbm.report.views.nouns import nouns_of
from dask_dclbm.report.views.outline import Outline, label_of
from dask_dclbm.report.views.overview import Overview, edges_of
from dask_dclbm.results.format.profile import Side, check_side

try:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, LogNorm
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("The plots need Matplotlib: pip install 'dask-dclbm[plots]'") from error

__all__ = [
    "plot_blocks",
    "plot_bound",
    "plot_certainty",
    "plot_degrees",
    "plot_destinations",
    "plot_flows",
    "plot_history",
    "plot_matrix",
    "plot_sizes_tried",
]

# The least share of an axis that has room for a label, and for a number.
_LABEL_ROOM = 0.02
_NUMBER_ROOM = 0.08
_DEFAULT_MAX_CLUSTERS = 256


def plot_blocks(
    result: Result, ax: Axes | None = None, *, level: tuple[int, int] | None = None
) -> Axes:
    """Draw the lift of the (K, L) blocks, sized by their clusters' shares of the events."""
    view, ax = _overview(result, level), _axes(ax)
    down, across, scale, lift = view.rows.edges, view.columns.edges, view.lift_scale, view.lift
    _mesh(ax, lift, down, across, scale, "lift")
    _label_bands(ax, view, down, across)
    has_room = np.outer(np.diff(down) >= _NUMBER_ROOM / 2, np.diff(across) >= _NUMBER_ROOM)
    for (row, column), (_, ink) in zip(
        np.argwhere(has_room), scale.paint(lift[has_room]), strict=True
    ):
        x, y = across[column : column + 2].mean(), down[row : row + 2].mean()
        ax.text(x, y, times(lift[row, column]), color=ink, ha="center", va="center", size="small")
    return ax


def plot_matrix(
    result: Result,
    ax: Axes | None = None,
    *,
    reordered: bool = True,
    level: tuple[int, int] | None = None,
) -> Axes:
    """Draw the (m, n) matrix in bins, reordered by cluster or as it was stored."""
    view, ax = _overview(result, level), _axes(ax)
    binned = view.after if reordered else view.before
    caption = f"{view.events_noun} per cell"
    _mesh(ax, binned.density, binned.row_edges, binned.column_edges, view.density_scale, caption)
    ax.set(xticks=[], yticks=[], xlabel=view.columns.noun.many, ylabel=view.rows.noun.many)
    if reordered:
        down, across = edges_of(view.rows.sizes), edges_of(view.columns.sizes)
        _label_bands(ax, view, down, across)
        ax.hlines(down[1:-1], 0, 1, color=LINES[1], linewidth=0.5)
        ax.vlines(across[1:-1], 0, 1, color=LINES[1], linewidth=0.5)
    return ax


def plot_destinations(
    result: Result, ax: Axes | None = None, *, level: tuple[int, int] | None = None
) -> Axes:
    """Draw K bars that divide each row cluster's events among the L column clusters."""
    view, ax = _overview(result, level), _axes(ax)
    scale, targets = view.lift_scale, view.columns.labels
    for place, (blocks, lift) in enumerate(zip(view.blocks, view.lift, strict=True)):
        order = np.argsort(-blocks, kind="stable")
        shares = blocks[order] / (view.rows.weights[place] or 1)
        starts = shares.cumsum() - shares
        fills, inks = zip(*scale.paint(lift[order]), strict=True)
        ax.barh(place, shares, left=starts, color=fills, edgecolor="white")
        for at in np.flatnonzero(shares >= _NUMBER_ROOM):
            x, text = starts[at] + shares[at] / 2, targets[order[at]]
            ax.text(x, place, text, color=inks[at], ha="center", va="center", size="small")
    ax.set_yticks(range(len(view.blocks)), view.rows.labels)
    ax.set(xlim=(0, 1), ylim=(len(view.blocks) - 0.5, -0.5), xlabel=f"share of {view.events_noun}")
    _colour_bar(ax, scale, "lift")
    return ax


def plot_degrees(
    result: Result,
    ax: Axes | None = None,
    *,
    side: Side = "rows",
    level: tuple[int, int] | None = None,
) -> Axes:
    """Draw a histogram of the degrees within each of the K or L clusters, one above another."""
    check_side(side)
    view, ax = _overview(result, level), _axes(ax)
    clusters = view.side(side)
    for place, counts in enumerate(clusters.degrees):
        tops = place - 0.85 * counts / counts.max()
        ax.stairs(tops, clusters.degree_edges, baseline=place, fill=True, color=LINES[0])
    ax.set_yticks(np.arange(len(clusters.labels)) - 0.4, clusters.labels)
    ax.set(
        xscale="log",
        ylim=(len(clusters.labels) - 0.9, -1),
        xlabel=f"{view.events_noun} of a member",
    )
    return ax


def plot_certainty(result: Result, ax: Axes | None = None, *, side: Side = "rows") -> Axes:
    """Draw a histogram of the probabilities of the m rows' or the n columns' clusters."""
    check_side(side)
    ax, clusters = _axes(ax), _overview(result).side(side)
    ax.stairs(
        clusters.certainty,
        np.linspace(0, 1, len(clusters.certainty) + 1),
        fill=True,
        color=LINES[0],
    )
    ax.set(xlim=(0, 1), xlabel="probability of the cluster", ylabel=clusters.noun.many)
    return ax


def plot_bound(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the gain after each of the `n_iter` iterations on all the data."""
    ax, gains = _axes(ax), series.gain_by_iteration(result.summary)
    ax.plot(gains.x, gains.y, ".-", color=LINES[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="gain")
    return ax


def plot_sizes_tried(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the criterion against K + L for the sizes that `auto` tried, and mark the best."""
    if not result.summary["sizes_tried"]:
        raise InputError("This result tried no sizes. Fit with auto for -k or -l.")
    ax, (tried, best) = _axes(ax), series.criterion_by_size(result.summary)
    ax.plot(tried.x, tried.y, ".", color=LINES[0])
    ax.plot(best.x, best.y, "o", color=LINES[1], label=best.label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="row clusters + column clusters", ylabel="criterion")
    ax.legend()
    return ax


def plot_flows(result: Result, ax: Axes | None = None, *, side: Side = "rows") -> Axes:
    """Draw how members moved between the previous result's clusters and this one's."""
    check_side(side)
    if not result.summary.get("changes"):
        raise InputError("This result has no previous one. Use --warm-start, or `dclbm run`.")
    ax = _axes(ax)
    flows = lay_out_flows(result.summary["changes"][side]["flows"], partial(label_of, side))
    x = np.linspace(0, 1, 40)
    for ribbon in flows.ribbons:
        top = ribbon.left + (ribbon.right - ribbon.left) * x * x * (3 - 2 * x)
        ax.fill_between(x, top, top + ribbon.height, color=KINDS[ribbon.kind], alpha=0.75, lw=0.3)
    for nodes, at, align in ((flows.before, -0.02, "right"), (flows.after, 1.02, "left")):
        for node in nodes:
            text = f"{node.label} {brief(node.count)}"
            ax.text(at, node.top + node.height / 2, text, ha=align, va="center", size="small")
    ax.set_xticks([0, 1], ["before", "now"])
    ax.set(xlim=(-0.25, 1.25), ylim=(1.02, -0.02), yticks=[], frame_on=False)
    return ax


def plot_history(result: Result, ax: Axes | None = None, *, side: Side = "rows") -> Axes:
    """Draw the sizes of up to 12 clusters over the runs of a scheduled job."""
    check_side(side)
    if not (dates := series.run_dates(result.summary)):
        raise InputError("This result has no history. Only those of `dclbm run` do.")
    ax = _axes(ax)
    styles = cycle((colour, dashes) for dashes in (".-", ".--") for colour in LINES)
    sizes = [run[f"{side[:-1]}_sizes"] for run in result.summary["history"]]
    lines = series.sizes_by_run(sizes, partial(label_of, side))
    for line, (colour, dashes) in zip(lines, styles, strict=False):
        ax.plot(line.x, line.y, dashes, color=colour, label=line.label)
    ticks = np.unique(np.linspace(0, len(dates) - 1, 4).round().astype(int))
    ax.set_xticks(ticks, [dates[tick] for tick in ticks])
    ax.set(ylim=(0, None), ylabel=nouns_of(result.summary)[side].many)
    ax.legend(ncols=2, fontsize="small")
    return ax


def _overview(result: Result, level: tuple[int, int] | None = None) -> Overview:
    finest = result.levels[-1]
    if level is None:
        level = min(finest[0], _DEFAULT_MAX_CLUSTERS), min(finest[1], _DEFAULT_MAX_CLUSTERS)
    is_pair = np.shape(level) == (2,) and np.issubdtype(np.array(level).dtype, np.integer)
    if not (is_pair and 1 <= level[0] <= finest[0] and 1 <= level[1] <= finest[1]):
        raise InputError(f"level is {level!r}. Give two whole numbers, from (1, 1) to {finest}.")
    return Overview.of(Outline.of(result), level)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _mesh(
    ax: Axes, values: np.ndarray, down: np.ndarray, across: np.ndarray, scale: Scale, caption: str
) -> None:
    _colour_bar(ax, scale, caption)
    # A logarithmic scale would leave zeros unpainted.
    visible = np.maximum(values, scale.low)
    ax.pcolormesh(across, down, visible, rasterized=True, **_colouring(scale))
    ax.set(xlim=(0, 1), ylim=(1, 0))


def _colour_bar(ax: Axes, scale: Scale, caption: str) -> None:
    colours = ScalarMappable(**_colouring(scale))
    ticks = np.geomspace(scale.low, scale.high, 3)
    ax.figure.colorbar(colours, ax=ax, label=caption, ticks=ticks, format="%.3g").minorticks_off()


def _colouring(scale: Scale) -> dict[str, Any]:
    return {"norm": LogNorm(scale.low, scale.high), "cmap": ListedColormap(scale.palette / 255)}


def _label_bands(ax: Axes, view: Overview, down: np.ndarray, across: np.ndarray) -> None:
    for axis, clusters, edges in ((ax.yaxis, view.rows, down), (ax.xaxis, view.columns, across)):
        has_room = np.diff(edges) >= _LABEL_ROOM
        axis.set_ticks((edges[1:] + edges[:-1])[has_room] / 2, np.array(clusters.labels)[has_room])
        axis.set_label_text(clusters.noun.many)
    ax.tick_params("x", labelrotation=0 if np.diff(across).min() >= _NUMBER_ROOM else 90)
