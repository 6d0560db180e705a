"""A result as HTML for a notebook: its block map, and a table of each side's clusters."""

from html import escape

import numpy as np

from dask_dclbm.report import charts
from dask_dclbm.report.findings import held_out
from dask_dclbm.report.overview import Overview
from dask_dclbm.results import Result
from dask_dclbm.results.profile import SIDES

_MAP, _MARGIN = 380, 36


def notebook_html(result: Result) -> str:
    """Return HTML with no script and no style sheet. Users' text is escaped."""
    overview, tables = Overview.of(result), []
    for side in SIDES:
        members = result.top_members(side, n=3)
        leading = members["name"].fillna(members["id"]).groupby(members["cluster"])
        table = result.clusters(side).assign(most_characteristic=leading.agg("; ".join))
        html = table.to_html(max_rows=20, na_rep="", float_format="{:,.2f}".format)
        tables.append(f"<p><b>{side[:-1].capitalize()} clusters</b></p>{html}")
    # Without these classes a notebook would set text between dollar signs as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    heading = f"<p>{escape(repr(result)[1:-1])}<br>{escape(held_out(overview))}</p>"
    return f"{opening}{heading}{_block_map(overview)}{''.join(tables)}</div>"


def _block_map(overview: Overview) -> str:
    rows, columns, scale = overview.rows, overview.columns, overview.lift_scale
    picture, size = scale.picture(overview.lift, rows.edges, columns.edges), _MAP + _MARGIN
    down = (
        f'<text x="{_MARGIN - 4}" y="{at + 4:.0f}" text-anchor="end">{label}</text>'
        for label, at in _labels(rows.labels, rows.edges)
    )
    across = (
        f'<text transform="translate({at + 4:.0f} {_MARGIN - 4}) rotate(-90)">{label}</text>'
        for label, at in _labels(columns.labels, columns.edges)
    )
    return (
        f'<svg role="img" aria-label="The lift of each block" width="{size}" height="{size}" '
        f'font-size="11" fill="currentColor"><image x="{_MARGIN}" y="{_MARGIN}" width="{_MAP}" '
        f'height="{_MAP}" href="{picture}"/>{"".join([*down, *across])}</svg>'
        f"<p>Orange blocks hold more {escape(overview.events_noun)} than expected, up to "
        f"{scale.high:.0f} times or more, and blue blocks fewer.</p>"
    )


def _labels(labels: list[str], edges: np.ndarray) -> list[tuple[str, float]]:
    return [(label, _MARGIN + _MAP * at) for label, at, _ in charts.band_labels(labels, edges)]
