"""The commands that work on stores and logs: `ingest`, `forget`, `export` and `simulate`."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any, cast

import click

import dask_dclbm
from dask_dclbm.cli import flags
from dask_dclbm.cli.flags import COUNT, PATH, command
from dask_dclbm.cli.outcomes import describe_store
from dask_dclbm.cli.session import with_console
from dask_dclbm.console import Console, JsonConsole, safe
from dask_dclbm.errors import InputError
from dask_dclbm.options.declaration import Heading
from dask_dclbm.options.groups import ClusterOptions, ForgetOptions, IngestOptions, TimeOptions
from dask_dclbm.options.reading import ReadOptions


@command(
    "dclbm ingest 'logs/*.csv.gz' --store events.zarr",
    "dclbm ingest s3://shop/logs --row user --column item --time at --store s3://shop/events.zarr",
    "zcat old.csv.gz | dclbm ingest - --store events.zarr",
)
@flags.sources_argument
@click.option("--store", type=PATH, required=True, help="The store to build or add to.")
@flags.declared(IngestOptions, ReadOptions, ClusterOptions)
@with_console
def ingest(console: Console, sources: tuple[str, ...], store: str, **options: Any) -> None:
    """Build a store, or add what it has not yet seen.

    Each event counts once, even if its file has since been renamed, compressed or added to.
    """
    from dask_dclbm.inputs.ingesting import ingest_and_count

    ingested = ingest_and_count(sources, store, cast(Any, options), console)
    added = f"Added {ingested.report.n_events:,} events." if ingested.changed else "Nothing new."
    if ingested.report.starts_over:
        added = f"Read all {ingested.report.n_events:,} events again."
    text = f"{added} {store} holds {describe_store(ingested.store)}."
    console.answer(text, {"added": ingested.report.n_events, **ingested.store.info()})


@command(
    "dclbm forget events.zarr --rows users.txt",
    "dclbm forget job.toml --rows users.txt --remove-results",
    "echo item17 | dclbm forget events.zarr --columns - --results old_result",
)
@click.argument("store", type=PATH)
@flags.declared(ForgetOptions, ClusterOptions)
@with_console
def forget(
    console: Console,
    store: str,
    rows: str | None,
    columns: str | None,
    remove_results: bool,
    **options: Any,
) -> None:
    """Remove ids from a store for good, and keep them out.

    STORE may also be a job file. Results, cuts, predictions and exports that name the ids are
    listed, and in a terminal you are asked whether to remove them.
    """
    from dask_dclbm.readers.events import counted

    def ask(paths: list[str]) -> bool:
        console.close()
        click.echo(safe("\n  ".join(["These results name a forgotten id:", *paths])), err=True)
        try:
            return click.confirm("Remove them?", err=True)
        except click.Abort:
            return False

    if rows == columns == "-":
        raise click.UsageError("Only one of --rows and --columns can be standard input.")
    may_ask = _is_terminal() and "-" not in (rows, columns) and not isinstance(console, JsonConsole)
    consent = remove_results or (may_ask and ask)
    done = dask_dclbm.forget(
        store, rows, columns, remove_results=consent, progress=console, **options
    )
    lines = [
        f"Forgot {counted(done.n_rows, 'row')} and {counted(done.n_columns, 'column')}. "
        f"The store holds {describe_store(done.store)}.",
        *(f"Removed {path}" for path in done.removed_results),
        *(f"The job's next run will replace and remove {path}" for path in done.waiting_results),
    ]
    facts: dict[str, Any] = {"forgot_rows": done.n_rows, "forgot_columns": done.n_columns}
    for key in ("results", "removed_results", "waiting_results"):
        facts[key] = list(map(safe, getattr(done, key)))
    console.answer("\n".join(lines), facts | done.store.info())


def _is_terminal() -> bool:
    return sys.stdin.isatty() and sys.stderr.isatty()


@command(
    "dclbm export events.zarr --out cells.csv",
    "dclbm export events.zarr --half-life 30d --out cells.parquet",
)
@click.argument("store", type=PATH)
@flags.table_option
@with_console
@flags.declared(TimeOptions)
def export(console: Console, store: str, out: str, **times: Any) -> None:
    """Write a store's cells as row, column, weight."""
    from dask_dclbm import files
    from dask_dclbm.inference.new_rows import check_table_target
    from dask_dclbm.inputs.time_views import parse_view
    from dask_dclbm.runtime import connect
    from dask_dclbm.store import export_cells, open_leased
    from dask_dclbm.store.format.result_records import recording_tables

    view = parse_view(**times)
    with open_leased(store) as opened, connect(progress=console) as runtime:
        check_table_target(out, [store])
        with recording_tables([files.absolute(out)], [opened.path]):
            count = export_cells(opened, out, runtime, view)
    console.answer(f"Wrote {count:,} cells to {out}.", {"nnz": count})


_log_flag = partial(click.option, cls=flags.Flag, heading=Heading.SIMULATION)
_log_count = partial(_log_flag, type=COUNT, show_default=True, metavar="N")


@command(
    "dclbm simulate --out events.csv",
    "dclbm simulate --rows 1000000 --events 20000000 -k 16 -l 16 --out big.zarr",
    "dclbm simulate --day 2025-03-01 --no-labels --out logs/2025-03-01.csv",
)
@click.option(
    "-o",
    "--out",
    type=PATH,
    default="simulated.csv",
    show_default=True,
    help="A .csv file, a .parquet folder or a .zarr store.",
)
@click.option(
    "--labels",
    type=PATH,
    metavar="DIR",
    help="The folder for the true labels.  [default: NAME_labels beside the log]",
)
@click.option("--no-labels", is_flag=True, help="Write the log alone.")
@click.option("--overwrite", is_flag=True, help="Replace the log and the labels.")
@with_console
@_log_count("--rows", "n_rows", default=10_000, help="Users.")
@_log_count("--columns", "n_columns", default=2_000, help="Items.")
@_log_count("--events", "n_events", default=300_000, help="The expected number of events.")
@_log_count("-k", "--row-clusters", "n_row_clusters", default=4, help="Clusters of users.")
@_log_count("-l", "--column-clusters", "n_column_clusters", default=5, help="Clusters of items.")
@_log_flag(
    "--pattern",
    type=click.Choice(["diagonal", "overlapping", "none"]),
    default="diagonal",
    show_default=True,
    help="One favourite cluster of items each, random tastes, or no clusters.",
)
@_log_flag(
    "--noise",
    type=click.FloatRange(0, 1),
    default=0.5,
    show_default=True,
    metavar="SHARE",
    help="The share of events that ignore taste.",
)
@_log_flag("--seed", type=int, default=0, metavar="N", help="Decides the clusters and events.")
@_log_flag(
    "--day",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="DATE",
    help="Draw this day's own events, with times, from the same clusters.",
)
@flags.declared(ClusterOptions)
def simulate(
    console: Console, out: str, labels: str | None, no_labels: bool, overwrite: bool, **options: Any
) -> None:
    """Write a planted log or store, and its true labels."""
    from dask_dclbm import files
    from dask_dclbm.runtime import ClusterSettings, connect
    from dask_dclbm.simulation import PlantedLog, write_labels, write_log

    cluster, day = ClusterSettings.of(options), options.pop("day")
    log = {key: value for key, value in options.items() if key not in cluster.keywords()}
    planted = PlantedLog(**log, day=day and day.date())
    stem, _, suffix = out.rstrip("/").rpartition(".")
    labels = labels or f"{stem}_labels"
    with connect(cluster, console) as runtime:
        count = write_log(planted, out, runtime, overwrite)
        text = f"Wrote {count:,} events to {out}"
        if not no_labels:
            try:
                write_labels(planted, labels, runtime, suffix == "csv", overwrite)
            except InputError:
                files.remove(out)  # Otherwise the old labels would seem to belong to the new log.
                raise
            text += f", and their true labels to {labels}"
    console.answer(f"{text}.", {"n_events": count})
