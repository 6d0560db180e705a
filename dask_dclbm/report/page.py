"""report.html: one self-contained page."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from dask_dclbm import files
from dask_dclbm.errors import printable
from dask_dclbm.report import charts, colours, findings, flows, series, wording
from dask_dclbm.report.cards import cards_of
from dask_dclbm.report.overview import CONFIDENT, Overview, edges_of
from dask_dclbm.results import Names, Result, open_names
from dask_dclbm.results.checksums import BLANK_SEAL, seal
from dask_dclbm.results.display_names import NameSource
from dask_dclbm.results.profile import SIDES, Side

_MOST_BYTES = 2_900_000
_DESTINATIONS = 8


def write_report(
    result: Result, row_names: NameSource | None = None, column_names: NameSource | None = None
) -> str:
    """Write a result's report.html, and return its location. Needs no data but the result.

    Names given here are shown in place of those that the result was written with.
    """
    names = [None if given is None else open_names(given) for given in (row_names, column_names)]
    overview = Overview.of(result)
    # Only hundreds of clusters with very long names make a page so large that it needs a cut.
    for n_members in (8, 3, 1):
        page = _render(result, overview, dict(zip(SIDES, names, strict=True)), n_members)
        if len(page) <= _MOST_BYTES:
            break
    files.write_atomically(result.report_path, seal(page))
    return result.report_path


def _render(
    result: Result, overview: Overview, names: Mapping[Side, Names | None], n_members: int
) -> bytes:
    cards = {side: cards_of(result, overview, side, n_members, names[side]) for side in SIDES}
    page = _template().render(
        view=overview,
        summary=overview.summary,
        sides=(overview.rows, overview.columns),
        cards=cards,
        lift=overview.lift,
        scale=overview.lift_scale,
        destinations=_destinations(overview),
        script_data=_script_data(overview),
    )
    return f"{page}\n<!-- sha256 {BLANK_SEAL} -->\n".encode()


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("dask_dclbm.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # Optimising takes longer than the one rendering that it would speed up.
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(
        amount=wording.amount,
        brief=wording.brief,
        counted=wording.counted,
        percent=wording.percent,
        times=wording.times,
        printable=printable,
        css=lambda share: f"{100 * share:.4g}%",
    )
    environment.globals.update(
        CONFIDENT=CONFIDENT,
        charts=charts,
        colours=colours,
        edges_of=edges_of,
        findings=findings,
        flows=flows,
        series=series,
        zip=zip,
    )
    return environment.get_template("report.html")


def _destinations(overview: Overview) -> dict[str, Any]:
    """Return each row cluster's bar, as parts (label, share, lift, fill, ink), and the span."""
    labels, scale, bars = overview.columns.labels, overview.lift_scale, []
    shares = overview.blocks / overview.rows.weights[:, None]
    for share, lift in zip(shares, overview.lift, strict=True):
        largest = np.argsort(-share, kind="stable")[: min(_DESTINATIONS, np.count_nonzero(share))]
        painted = zip(largest, scale.paint(lift[largest]), strict=True)
        bars.append([(labels[at], share[at], lift[at], *paint) for at, paint in painted])
    # With many clusters most of a whole bar would be the rest, and its parts too thin to label.
    longest = max(sum(part[1] for part in bar) for bar in bars)
    return {"bars": bars, "span": min(1, np.ceil(longest * 10 + 0.5) / 10)}


def _script_data(overview: Overview) -> dict[str, Any]:
    """Return what the page's script needs to describe any block."""
    sides: dict[str, Any] = {
        clusters.side: {
            "labels": clusters.labels,
            "edges": clusters.edges.round(5).tolist(),
            "weights": clusters.weights.tolist(),
            "exposure": clusters.exposure.tolist(),
        }
        for clusters in (overview.rows, overview.columns)
    }
    return {
        **sides,
        "blocks": [[_short(weight) for weight in line] for line in overview.blocks.tolist()],
        "total": overview.summary["total_weight"],
        "events": overview.events_noun,
        "strongest": divmod(int(overview.deviance.argmax()), overview.blocks.shape[1]),
    }


def _short(weight: float) -> float:
    return round(weight) if 1e4 <= weight < 1e15 or weight == 0 else float(f"{weight:.5g}")
