"""Groups of flags that several commands share. Each flag has the name of its Python keyword."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import Field, fields
from typing import Any

import click

from dask_dclbm.options.settings import SEARCHES, TRANSFORMS, FitSettings
from dask_dclbm.readers.options import INPUT_FORMATS, ReadOptions

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

# A path or a URL. The layers below check it; the type makes shells complete file names.
PATH = click.Path(readable=False)


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    heading = "Options"


class SectionedCommand(click.Command):
    """A command whose help lists its flags by heading."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {Flag.heading: []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", Flag.heading), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def command(*examples: str) -> Callable[[Command], click.Command]:
    """Make a function a command whose help ends with these command lines."""
    epilog = "\b\nExamples:\n" + "\n".join(f"  {example}" for example in examples)
    return click.command(cls=SectionedCommand, epilog=epilog)


def flag(*names: str, **details: Any) -> Flag:
    """Declare one flag of a group."""
    return Flag(names, **details)


def group(heading: str, argument: str, flags: Sequence[Flag]) -> Decorator:
    """Add `flags` to a command, which gets a dictionary of their values as `argument`."""
    for each in flags:
        each.heading = heading

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def gathered(*arguments: Any, **values: Any) -> None:
            own = {str(each.name): values.pop(str(each.name)) for each in flags}
            function(*arguments, **values, **{argument: own})

        declared = getattr(function, "__click_params__", [])
        gathered.__click_params__ = [*declared, *reversed(flags)]  # type: ignore[attr-defined]
        return gathered

    return decorate


class _Size(click.ParamType):
    name = "N|auto"

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "auto":
            return value
        if not (str(value).isdecimal() and int(value) >= 1):
            self.fail(f"{value!r} is neither a whole number from 1 nor 'auto'.", param, ctx)
        return int(value)


def _reading_flag(option: Field[Any]) -> Flag:
    name, description = "--" + option.name.replace("_", "-"), option.metadata["help"]
    if option.type is bool:
        return flag(name, is_flag=True, help=description)
    if option.type == bool | None:
        return flag(f"{name}/--no-{name[2:]}", default=None, help=description)
    if option.name == "input_format":
        return flag(name, type=click.Choice(INPUT_FORMATS), metavar="NAME", help=description)
    metavar = "FIELD" if option.type == str | int | None else None
    return flag(
        name, type=int if option.type == int | None else str, metavar=metavar, help=description
    )


def _setting(*names: str, kind: Any, help: str) -> Flag:
    default = FitSettings().keywords()[names[-1].lstrip("-").replace("-", "_")]
    metavar = "N" if isinstance(kind, click.IntRange | click.FloatRange) else None
    return flag(*names, type=kind, default=default, show_default=True, metavar=metavar, help=help)


COUNT, AMOUNT = click.IntRange(min=1), click.FloatRange(min=0)

reading_options = group(
    "Reading", "reading", [_reading_flag(option) for option in fields(ReadOptions)]
)

model_options = group(
    "Model",
    "model",
    [
        _setting("-k", "--row-clusters", "n_row_clusters", kind=_Size(), help="Clusters of rows."),
        _setting(
            "-l",
            "--column-clusters",
            "n_column_clusters",
            kind=_Size(),
            help="Clusters of columns.",
        ),
        _setting(
            "--max-clusters",
            kind=_Size(),
            help="The most clusters that may be chosen on a side. auto takes as many as predict "
            "held-out events best.",
        ),
        _setting(
            "--search",
            kind=click.Choice(SEARCHES),
            help="How hard to look for the best fit. none is the paper's Algorithm 1.",
        ),
        _setting(
            "--seed",
            "random_state",
            kind=click.IntRange(min=0),
            help="The same seed gives the same answer.",
        ),
        _setting(
            "--transform",
            "weight_transform",
            kind=click.Choice(TRANSFORMS),
            help="Applied to the summed cells. auto finds how much evidence a weight carries.",
        ),
        flag(
            "--no-degree-correction",
            "degree_corrected",
            flag_value=False,
            default=True,
            help="Fit the classical latent block model.",
        ),
        _setting("--min-row-degree", kind=AMOUNT, help="Leave out rows of less total weight."),
        _setting(
            "--min-column-degree", kind=AMOUNT, help="Leave out columns of less total weight."
        ),
        _setting("--max-iter", kind=COUNT, help="The most iterations of EM."),
        _setting("--tol", kind=AMOUNT, help="Stop once the gain rises by less than this share."),
    ],
)

AS_OF_HELP = "Measure ages from this ISO 8601 date or time, not from the newest event."
time_options = group(
    "Time (needs a --time field)",
    "view",
    [
        flag("--window", metavar="SPAN", help="Drop events older than this, such as 90d."),
        flag(
            "--half-life", metavar="SPAN", help="Halve an event's weight at this age, such as 4w."
        ),
        flag("--as-of", metavar="TIME", help=AS_OF_HELP),
    ],
)

name_options = group(
    "Names",
    "names",
    [
        flag(f"--{side}-names", type=PATH, help=f"A table of {side} id and the name to show.")
        for side in ("row", "column")
    ],
)

THREADS_HELP = "Threads of this process, or of each local worker."
cluster_options = group(
    "Cluster (without these: this process, on as many cores as fit in memory)",
    "cluster",
    [
        flag(
            "--scheduler",
            type=PATH,
            metavar="ADDRESS",
            help="The address, or the scheduler file, of a running Dask cluster.",
        ),
        flag("--workers", type=COUNT, metavar="N", help="Start a local cluster of N processes."),
        flag("--threads", type=COUNT, metavar="N", help=THREADS_HELP),
        flag("--memory-limit", metavar="SIZE", help="Memory for each worker, such as 4GiB."),
    ],
)

sources_argument = click.argument(
    "sources", metavar="SOURCE...", nargs=-1, required=True, type=PATH
)

table_option = click.option(
    "-o", "--out", type=PATH, metavar="FILE", required=True, help="A .csv or .parquet file."
)


def result_options(function: Command) -> Command:
    """Add the flags of a command that writes a result folder."""
    options = [
        click.option("--overwrite", is_flag=True, help="Replace a finished result."),
        click.option(
            "--format",
            type=click.Choice(["parquet", "csv"]),
            default="parquet",
            help="csv writes rows.csv and columns.csv too.",
        ),
        click.option(
            "--no-report", "report", flag_value=False, default=True, help="Leave out report.html."
        ),
    ]
    for option in reversed(options):
        function = option(function)
    return function
