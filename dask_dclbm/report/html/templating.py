"""The templates of the page and of the notebook view. All that they are given is escaped."""

from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from dask_dclbm.errors import printable
from dask_dclbm.report.html import charts
from dask_dclbm.report.text import findings, knowledge, repeating, wording
from dask_dclbm.report.views import colours, flows, series
from dask_dclbm.report.views.overview import CONFIDENT, edges_of
from dask_dclbm.report.views.stability import CONTINUUM, SOLID


def render(template: str, **values: Any) -> str:
    """Fill in a template of the folder templates/."""
    return _environment().get_template(template).render(**values)


def _static(name: str) -> str:
    return files("dask_dclbm.report.html").joinpath("static", name).read_text("utf-8")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("dask_dclbm.report.html"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # Optimising takes longer than the one rendering that it would speed up.
    )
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
        SOLID=SOLID,
        CONTINUUM=CONTINUUM,
        repeating=repeating,
        charts=charts,
        colours=colours,
        edges_of=edges_of,
        findings=findings,
        flows=flows,
        knowledge=knowledge,
        series=series,
        static=_static,
        zip=zip,
    )
    return environment
