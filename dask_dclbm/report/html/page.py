"""report.html: one self-contained page."""

from __future__ import annotations

import json

from dask_dclbm import files
from dask_dclbm.report.html.page_data import depths_of, pack_clusters, pack_members
from dask_dclbm.report.html.templating import render
from dask_dclbm.report.views.changes import LevelChanges
from dask_dclbm.report.views.colours import Scale
from dask_dclbm.report.views.outline import Outline
from dask_dclbm.report.views.overview import Overview
from dask_dclbm.report.views.titles import Titles
from dask_dclbm.results import StoredResult, open_names
from dask_dclbm.results.format.checksums import BLANK_SEAL, seal
from dask_dclbm.results.format.profile import SIDES
from dask_dclbm.results.reading.display_names import NameSource

_MAX_PAGE_BYTES = 4_900_000


def write_report(
    result: StoredResult,
    row_names: NameSource | None = None,
    column_names: NameSource | None = None,
) -> str:
    """Write a result's report.html, and return its location. Needs no data but the result.

    Names given here are shown in place of those that the result was written with.
    """
    names = [None if given is None else open_names(given) for given in (row_names, column_names)]
    outline = Outline.of(result)
    top, titles = Overview.of(outline), Titles.of(outline, dict(zip(SIDES, names, strict=True)))
    # One scale serves all levels, so that a colour keeps its meaning when a cluster is opened.
    scale = Scale.for_lift(Overview.of(outline, outline.levels[-1]).lift)
    page = render(
        "report.html",
        view=top,
        titles=titles,
        summary=result.summary,
        sides=(top.rows, top.columns),
        levels=list(zip(outline.levels, depths_of(outline), strict=True)),
        scale=scale,
        changes=[LevelChanges.recorded_for(own, titles) for own in (top.rows, top.columns)],
    ).encode()
    packed = pack_clusters(titles, scale)
    # The searchable members fill whatever is left of the page's size limit.
    packed["members"] = pack_members(titles, _MAX_PAGE_BYTES - len(page) - len(json.dumps(packed)))
    # The packed data is numbers and Base64, so it needs no escaping.
    ending = (
        f'\n<script type="application/json" id="packed">{json.dumps(packed)}</script>\n'
        f"</body>\n</html>\n<!-- sha256 {BLANK_SEAL} -->\n"
    )
    files.write_atomically(result.report_path, seal(page + ending.encode()))
    return result.report_path
