"""Turn declared options into click's, and list them in `--help` by heading."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from dask_dclbm.options import kinds
from dask_dclbm.options.declaration import Heading, Option, OptionGroup
from dask_dclbm.options.groups import OPTIONS

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

# A path or a URL. The layers below check it; the type makes shells complete file names.
PATH = click.Path(readable=False)
COUNT = click.IntRange(min=1)


class Flag(click.Option):
    """An option that `--help` lists under a heading."""

    def __init__(self, *arguments: Any, heading: Heading, **details: Any) -> None:
        super().__init__(*arguments, **details)
        self.heading = heading


class SectionedCommand(click.Command):
    """A command whose help lists its flags by heading."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[Heading, list[tuple[str, str]]] = {heading: [] for heading in Heading}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections[getattr(parameter, "heading", Heading.OPTIONS)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def command(*examples: str) -> Callable[[Command], click.Command]:
    """Make a function a command whose help ends with these command lines."""
    epilog = "\b\nExamples:\n" + "\n".join(f"  {example}" for example in examples)
    return click.command(cls=SectionedCommand, epilog=epilog)


def declared(*wanted: type[OptionGroup] | str, heading: Heading | None = None) -> Decorator:
    """Add the flags of groups of options, and of single options that are named by keyword.

    The command gets each value under its Python keyword. `heading` replaces the options' own.
    """
    options = [
        option
        for each in wanted
        for option in ([OPTIONS[each]] if isinstance(each, str) else each.options())
        if option.flags
    ]

    def decorate(function: Command) -> Command:
        for option in reversed(options):
            function = _flag(option, heading or option.heading)(function)
        return function

    return decorate


def _flag(option: Option, heading: Heading) -> Decorator:
    names = option.flags
    details: dict[str, Any] = {"default": option.default, "help": option.help}
    if not option.kind.is_switch:
        details |= {"type": _click_type(option.kind), "metavar": option.metavar}
        details["show_default"] = option.show_default
        if option.default == ():  # The flag may be repeated, and click gathers its values.
            details |= {"multiple": True, "default": None}
    elif option.default is None:
        names = ("/".join(names),)
    else:
        details |= {"is_flag": True, "flag_value": not option.default}
    return click.option(*names, option.keyword, cls=Flag, heading=heading, **details)


def _click_type(kind: kinds.Kind) -> Any:
    if kind is kinds.COUNT_OR_AUTO:
        return _NumberOrAuto(int, kind)
    if kind is kinds.AMOUNT_OR_AUTO:
        return _NumberOrAuto(float, kind)
    if kind in (kinds.PATH, kinds.ADDRESS):
        return PATH
    if kind.choices:
        return click.Choice(kind.choices)
    if str in kind.types:
        return str
    if kind.minimum is None:
        return float if float in kind.types else int
    return (click.FloatRange if float in kind.types else click.IntRange)(min=kind.minimum)


class _NumberOrAuto(click.ParamType):
    name = "number or auto"

    def __init__(self, parse: Callable[[str], float], kind: kinds.Kind) -> None:
        self._parse, self._kind = parse, kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with suppress(ValueError):
            value = value if value == "auto" else self._parse(value)
        if not self._kind.allows(value):
            self.fail(
                f"{str(value)!r} is neither {self._kind.wanted.replace(', or', ' nor')}.",
                param,
                ctx,
            )
        return value


sources_argument = click.argument(
    "sources", metavar="SOURCE...", nargs=-1, required=True, type=PATH
)

table_option = click.option(
    "-o", "--out", type=PATH, metavar="FILE", required=True, help="A .csv or .parquet file."
)
