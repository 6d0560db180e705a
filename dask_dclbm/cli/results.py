"""The commands that use a result: `predict`, `recommend`, `explain`, `cut` and `report`."""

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

_level_option = click.option(
    "-k",
    "--row-clusters",
    "n_clusters",
    type=flags.COUNT,
    metavar="N",
    help="Use the cut into N clusters of rows, with its names.",
)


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
@_level_option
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


@command("dclbm recommend result events.zarr --top 20 --out offers.parquet")
@click.argument("result", type=PATH)
@flags.sources_argument
@flags.table_option
@click.option(
    "--top",
    type=flags.COUNT,
    default=10,
    show_default=True,
    metavar="N",
    help="Columns for each row.",
)
@with_console
@flags.declared("row_attributes", ReadOptions, TimeOptions, ClusterOptions)
def recommend(
    console: Console, result: str, sources: tuple[str, ...], out: str, top: int, **options: Any
) -> None:
    """Find the likeliest columns that each row has no event with.

    Writes the id, column, rank and score for each row of the sources, which the fit need not have
    seen. A dedicated recommender does better.
    """
    from dask_dclbm.public_result import load_result

    counts = load_result(result).recommend(sources, top, out=out, progress=console, **options)
    text = (
        f"Wrote {counts.n_recommendations:,} recommendations for {counts.n_rows:,} rows to {out}."
    )
    console.answer(text, asdict(counts))


@command(
    "dclbm explain result events.zarr --id 17850", "dclbm explain runs today.csv --id ann -k 6"
)
@click.argument("result", type=PATH)
@flags.sources_argument
@click.option("--id", "row_id", required=True, metavar="ID", help="The row to explain.")
@_level_option
@with_console
@flags.declared("row_attributes", ReadOptions, TimeOptions, ClusterOptions)
def explain(
    console: Console, result: str, sources: tuple[str, ...], row_id: str, **options: Any
) -> None:
    """Show which of a row's events put it in its cluster.

    Lists each of its columns with the evidence, in nats, for its cluster over the runner-up.
    """
    from dask_dclbm.public_result import load_result
    from dask_dclbm.report.text.explanation import describe_explanation
    from dask_dclbm.results.format.summary import plain

    loaded = load_result(result)
    cells = loaded.explain(sources, row_id, progress=console, **options)
    text = describe_explanation(loaded, row_id, cells)
    facts = plain(cells.attrs) | {"cells": cells.to_dict("records")}
    console.answer(text, facts, brief=text.partition("\n")[0])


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
@flags.declared("overwrite", "format", "report", "cluster_names")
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
@flags.declared("row_names", "column_names", "cluster_names")
def report(console: Console, result: str, cluster_names: str | None, **names: Any) -> None:
    """Write a result's report.html.

    Names that are given here are shown in the report only. The result's tables stay as they are.
    """
    from dask_dclbm.progress import Note
    from dask_dclbm.public_result import load_result
    from dask_dclbm.report import write_report
    from dask_dclbm.results.reading.name_tables import read_cluster_names
    from dask_dclbm.results.reading.stored import with_cluster_names

    named, warnings = with_cluster_names(load_result(result), read_cluster_names(cluster_names))
    for text in warnings:
        console(Note(text, warning=True))
    console.answer(f"Report: {write_report(named, **names)}")
