"""The groups of options beside `FitSettings` and `ReadOptions`, and the list of all options."""

# `option` returns a dataclass field, which ruff takes for a shared default value.
# ruff: noqa: RUF009

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

from dask_dclbm.options.declaration import Heading, OptionGroup, option
from dask_dclbm.options.kinds import (
    ADDRESS,
    AMOUNT,
    COUNT,
    MOMENT,
    PATH,
    SHARE,
    SPAN,
    SWITCH,
    TEXT,
    Kind,
    one_of,
)
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.options.settings import FitSettings

_PARALLELISM = replace(COUNT, wanted="a whole number, at least 1")


def _are_levels(value: Any) -> bool:
    def is_pair(level: Any) -> bool:
        return isinstance(level, list | tuple) and len(level) == 2 and all(map(COUNT.allows, level))

    return isinstance(value, list | tuple) and all(map(is_pair, value))


_LEVELS = Kind((list,), _are_levels, "pairs of row and column clusters, such as [[6, 8]]")


@dataclass(frozen=True, kw_only=True)
class MethodOptions(OptionGroup):
    """The options that decide the clusters, but are not parameters of `DCLBM`."""

    heading = Heading.METHODS
    job_table = "model"

    method: str = option(
        "dclbm",
        one_of("dclbm", "spectral", "profile-poisson", "profile-bernoulli"),
        "The model (the default), or one of the paper's baselines.",
        job_table=None,
        show_default=False,
    )
    starts: int = option(30, COUNT, "Random starts of profile likelihood.", job_table=None)
    directed: bool = option(False, SWITCH, "Rows and columns are one set of ids: a network.")
    tie_labels: bool = option(False, SWITCH, "As --directed, with one cluster for each id.")
    stickiness: float = option(
        0,
        AMOUNT,
        "In a warm start, the evidence that a member needs to leave its cluster. Try 3.",
        heading=Heading.OPTIONS,
        metavar="NATS",
    )


@dataclass(frozen=True, eq=False)
class MemberOptions(OptionGroup):
    """Tables of what else is known of the rows and the columns. Their first field is the id."""

    heading = Heading.MEMBERS
    job_table = "model"

    row_attributes: Any = option(
        None, PATH, "A table of row id and any categories, lists or numbers."
    )
    column_attributes: Any = option(None, PATH, "The same for the columns, such as a catalogue.")
    row_pins: Any = option(
        None, PATH, "A table of row id and name. Rows of one name share a cluster of that name."
    )
    column_pins: Any = option(None, PATH, "The same for the columns.")

    def given(self) -> dict[str, Any]:
        """Return the tables that were given, by their flags."""
        tables = ((each.label, getattr(self, each.name)) for each in self.options())
        return {flag: table for flag, table in tables if table is not None}


@dataclass(frozen=True)
class WarmStartOptions(OptionGroup):
    """The result that `fit` starts from. A job always starts from its last run."""

    warm_start: Any = option(
        None,
        PATH,
        "Start from an earlier result, matched by id, and keep its cluster numbers.",
        metavar="RESULT",
    )


@dataclass(frozen=True)
class TimeOptions(OptionGroup):
    """Which events count, and how much, by their age."""

    heading = Heading.TIME
    job_table = "input"

    window: str | timedelta | None = option(None, SPAN, "Drop events older than this, such as 90d.")
    half_life: str | timedelta | None = option(
        None, SPAN, "Halve an event's weight at this age, such as 4w."
    )
    as_of: str | date | None = option(
        None, MOMENT, "Measure ages from this ISO 8601 date or time, not from the newest event."
    )


@dataclass(frozen=True)
class FolderOptions(OptionGroup):
    """Where a result is written."""

    out: Any = option(
        None,
        PATH,
        "The folder for the result. [required]",
        flags=("-o", "--out"),
        job_table="output",
        job_key="path",
        metavar="DIR",
    )
    overwrite: bool = option(False, SWITCH, "Replace a finished result.")


@dataclass(frozen=True)
class PresentationOptions(OptionGroup):
    """Which files a result holds, and how its report names things."""

    job_table = "output"
    refusal = "{label} is '{text}'. Give {wanted}."

    format: str = option(
        "parquet",
        one_of("parquet", "csv", wanted='"parquet" or "csv"'),
        "csv writes rows.csv and columns.csv too.",
        show_default=False,
    )
    report: bool = option(True, SWITCH, "Leave out report.html.")
    memberships: bool = option(
        False, SWITCH, "Also write each row's and each column's shares over the clusters."
    )
    title: str | None = option(None, TEXT, flags=())
    row_names: Any = option(
        None, PATH, "A table of row id and the name to show.", heading=Heading.NAMES
    )
    column_names: Any = option(
        None, PATH, "A table of column id and the name to show.", heading=Heading.NAMES
    )
    cluster_names: Any = option(
        None, PATH, "A table of side, n_clusters, cluster and name.", heading=Heading.NAMES
    )
    levels: Any = option(None, _LEVELS, flags=())


@dataclass(frozen=True)
class ClusterOptions(OptionGroup):
    """Where to compute."""

    heading = Heading.CLUSTER
    job_table = "cluster"

    scheduler: str | None = option(
        None, ADDRESS, "The address, or the scheduler file, of a running Dask cluster."
    )
    workers: int | None = option(None, _PARALLELISM, "Start a local cluster of N processes.")
    threads: int | None = option(
        None, _PARALLELISM, "Threads of this process, or of each local worker."
    )
    memory_limit: str | int | None = option(
        None, Kind((str, int), metavar="SIZE"), "Memory for each worker, such as 4GiB."
    )


@dataclass(frozen=True)
class IngestOptions(OptionGroup):
    """How `ingest` changes a store."""

    rebuild: bool = option(False, SWITCH, "Replace the store's events by those of these sources.")
    live: bool = option(False, SWITCH, "Leave an unfinished last line for later, as `run` does.")
    retain: str | timedelta | None = option(
        None,
        SPAN,
        "Remove events of this age or more, such as 400d, and the ids that have no others.",
        job_table="store",
    )


@dataclass(frozen=True)
class ForgetOptions(OptionGroup):
    """Which ids `forget` removes, and what it does about the results that name them."""

    rows: Any = option(None, PATH, "Row ids to forget, one a line.", metavar="FILE")
    columns: Any = option(None, PATH, "Column ids to forget, one a line.", metavar="FILE")
    results: Any = option(
        (),
        PATH,
        "Also search this result, job's output folder, prediction or export. May be repeated.",
    )
    remove_results: Any = option(
        False, SWITCH, "Remove the results that name a forgotten id, unasked."
    )


@dataclass(frozen=True)
class RunOptions(OptionGroup):
    """The options of one run of a job, which its file cannot set."""

    cold: bool = option(False, SWITCH, "Search afresh; cluster numbers are still kept.")
    accept: bool = option(False, SWITCH, "Publish even if more moved than the job allows.")


@dataclass(frozen=True)
class JobOptions(OptionGroup):
    """The options that only a job file has."""

    job_table = "output"
    refusal = "{label} is {value!r}. Give {wanted}."

    paths: Any = option(None, Kind((list, str)), flags=(), job_table="input")
    store: Any = option(None, PATH, flags=(), job_table="store", job_key="path")
    keep: int | None = option(None, Kind((int,), COUNT.allows, "at least 1"), flags=())
    max_moved_rows: float | None = option(None, SHARE, flags=())
    max_moved_columns: float | None = option(None, SHARE, flags=())


# The groups that `fit` takes. `--help` and the messages about job keys follow these orders.
FIT_GROUPS: tuple[type[OptionGroup], ...] = (
    FolderOptions,
    PresentationOptions,
    WarmStartOptions,
    FitSettings,
    MemberOptions,
    MethodOptions,
    ReadOptions,
    TimeOptions,
    ClusterOptions,
)
_GROUPS: list[type[OptionGroup]] = [
    JobOptions,
    *FIT_GROUPS,
    IngestOptions,
    ForgetOptions,
    RunOptions,
]
OPTIONS = {each.keyword: each for group in _GROUPS for each in group.options()}
