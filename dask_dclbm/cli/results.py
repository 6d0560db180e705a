"""The commands that use a result: `predict` and `report`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import click

from dask_dclbm.cli import flags
from dask_dclbm.cli.flags import PATH, command
from dask_dclbm.cli.session import with_console
from dask_dclbm.console import Console


@command(
    "dclbm predict result today.csv --out today.parquet",
    "dclbm predict result events.zarr --window 7d --out week.csv",
)
@click.argument("result", type=PATH)
@flags.sources_argument
@flags.table_option
@with_console
@flags.reading_options
@flags.time_options
@flags.cluster_options
def predict(
    console: Console,
    *,
    result: str,
    sources: tuple[str, ...],
    out: str,
    reading: dict[str, Any],
    view: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Assign rows that the fit has not seen.

    Writes the id, cluster, probability and degree of each row of the sources. Columns are
    matched by id; a row with no column that the fit knows gets cluster -1.
    """
    from dask_dclbm.results import load_result

    counts = load_result(result).predict(sources, out, progress=console, **reading | view | cluster)
    text = f"Wrote the clusters of {counts.n_rows:,} rows to {out}."
    if counts.n_unassigned:
        text += f" {counts.n_unassigned:,} have no known column, and so cluster -1."
    console.answer(text, asdict(counts))


@command("dclbm report result", "dclbm report result --column-names titles.csv")
@click.argument("result", type=PATH)
@with_console
@flags.name_options
def report(console: Console, result: str, names: dict[str, Any]) -> None:
    """Write a result's report.html."""
    from dask_dclbm.report import write_report
    from dask_dclbm.results import load_result

    console.answer(f"Report: {write_report(load_result(result), **names)}")
