"""The commands that use a result: `predict`, `cut` and `report`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import click

import dask_dclbm
from dask_dclbm.cli import flags
from dask_dclbm.cli.flags import PATH, command
from dask_dclbm.cli.outcomes import show_result
from dask_dclbm.cli.session import with_console
from dask_dclbm.console import Console
from dask_dclbm.options.groups import ClusterOptions, TimeOptions
from dask_dclbm.options.reading import ReadOptions


@command(
    "dclbm predict result today.csv --out today.parquet",
    "dclbm predict result events.zarr --window 7d --out week.csv",
)
@click.argument("result", type=PATH)
@flags.sources_argument
@flags.table_option
@click.option(
    "--memberships",
    is_flag=True,
    help="Write each row's shares over the clusters beside it, as memberships.parquet or .csv.",
)
@with_console
@flags.declared("row_attributes", ReadOptions, TimeOptions, ClusterOptions)
def predict(
    console: Console, result: str, sources: tuple[str, ...], out: str, **options: Any
) -> None:
    """Assign rows that the fit has not seen.

    Writes the id, cluster, probability and degree of each row of the sources. Columns are
    matched by id; a row with no column that the fit knows gets cluster -1.
    """
    from dask_dclbm import files
    from dask_dclbm.inference.predict import memberships_target
    from dask_dclbm.public_result import load_result

    memberships = options["memberships"]
    counts = load_result(result).predict(sources, out, progress=console, **options)
    text = f"Wrote the clusters of {counts.n_rows:,} rows to {out}."
    if memberships and memberships_target(out) == files.absolute(out):
        text = f"Wrote the shares of {counts.n_rows:,} rows to {out}, in place of their clusters."
    elif memberships:
        text += f" Their shares are in {files.redact(memberships_target(out))}."
    if counts.n_unassigned:
        text += f" {counts.n_unassigned:,} have no known column, and so cluster -1."
    console.answer(text, asdict(counts))


@command("dclbm cut result -k 8 -l 8 --out segments")
@click.argument("result", type=PATH)
@click.option(
    "-k",
    "--row-clusters",
    "n_row_clusters",
    type=flags.COUNT,
    metavar="N",
    help="Clusters of rows.",
)
@click.option(
    "-l",
    "--column-clusters",
    "n_column_clusters",
    type=flags.COUNT,
    metavar="N",
    help="Clusters of columns.",
)
@click.option(
    "-o", "--out", type=PATH, metavar="DIR", required=True, help="The folder for the cut."
)
@flags.declared("overwrite", "format", "report")
@with_console
def cut(console: Console, result: str, out: str, **options: Any) -> None:
    """Write a coarser level of a result as a result of its own.

    It needs no data. Each cluster of the cut is a union of the result's. A side with no size
    stays as it is.
    """
    show_result(console, dask_dclbm.cut(result, out, **options))


@command("dclbm report result", "dclbm report result --column-names titles.csv")
@click.argument("result", type=PATH)
@with_console
@flags.declared("row_names", "column_names")
def report(console: Console, result: str, **names: Any) -> None:
    """Write a result's report.html."""
    from dask_dclbm.public_result import load_result
    from dask_dclbm.report import write_report

    console.answer(f"Report: {write_report(load_result(result), **names)}")
