"""A result as HTML for a notebook: the block map and the clusters of its top level."""

from dask_dclbm.report.html.templating import render
from dask_dclbm.report.views.outline import Outline
from dask_dclbm.report.views.overview import Overview
from dask_dclbm.report.views.titles import Titles
from dask_dclbm.results import StoredResult


def notebook_html(result: StoredResult) -> str:
    """Return HTML with no script and no style sheet. Users' text is escaped."""
    outline = Outline.of(result)
    view, titles = Overview.of(outline), Titles.of(outline)
    return render("notebook.html", result=result, view=view, titles=titles)
