"""How an option is declared: as a field of a frozen dataclass that derives from `OptionGroup`."""

from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from enum import StrEnum
from typing import Any, ClassVar, Self

from dask_dclbm.errors import InputError, printable
from dask_dclbm.options.kinds import Kind


class Heading(StrEnum):
    """The sections of a command's `--help`, in order."""

    OPTIONS = "Options"
    MODEL = "Model"
    READING = "Reading"
    TIME = "Time (needs a --time field)"
    MEMBERS = "Attributes and pins"
    NAMES = "Names"
    METHODS = "Other methods, and networks"
    SIMULATION = "The log"
    CLUSTER = "Cluster (without these: this process, on as many cores as fit in memory)"


@dataclass(frozen=True)
class Option:
    """One option, with its names in Python, on the command line and in a job file.

    Attributes:
        name: The field of its group.
        default: The value if none is given. With (), the flag may be repeated.
        keyword: The keyword in Python. By default `name`.
        flags: The flags, or () for none. By default `name` with dashes. A switch that is on by
            default gets `--no-name`, and one whose default is None gets both forms.
        job_table: The table of a job file, or None if jobs lack it. By default its group's.
        job_key: The key in that table. By default `name`.
        heading: The section of `--help`. By default its group's.
        metavar: What `--help` calls the value. By default its kind's.
        show_default: Whether `--help` shows the default of an option that takes a value.
    """

    name: str
    default: Any
    kind: Kind
    help: str
    keyword: str
    flags: tuple[str, ...]
    job_table: str | None
    job_key: str
    heading: Heading
    metavar: str | None
    show_default: bool = True

    @property
    def label(self) -> str:
        """The name in a message: a flag where possible, which each front end then respells."""
        if not self.flags:
            return f"`{self.job_key}` in [{self.job_table}]"
        return self.keyword if self.kind.is_switch else self.flags[0]


def option(default: Any, kind: Kind, help: str = "", **details: Any) -> Any:
    """Declare a field of a group as an option. `details` are further attributes of `Option`."""
    return field(default=default, metadata={"kind": kind, "help": help, **details})


@dataclass(frozen=True)
class OptionGroup:
    """The values of some related options. Making one checks each value against its kind."""

    heading: ClassVar[Heading] = Heading.OPTIONS
    job_table: ClassVar[str | None] = None
    refusal: ClassVar[str] = "{label} must be {wanted}, not {value!r}."

    def __post_init__(self) -> None:
        for each in self.options():
            value = getattr(self, each.name)
            if not ((value is None and each.default is None) or each.kind.allows(value)):
                raise InputError(
                    self.refusal.format(
                        label=each.label,
                        wanted=each.kind.wanted,
                        value=value,
                        text=printable(value, 40),
                    )
                )

    @classmethod
    def options(cls) -> list[Option]:
        """Return the group's options, in the order of its fields."""
        return [cls._option_of(each) for each in fields(cls) if "kind" in each.metadata]

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the group from Python keywords. Those of other groups are ignored."""
        return cls(**cls._values_in(keywords))

    def keywords(self) -> dict[str, Any]:
        """Return the values by their Python keywords."""
        return {each.keyword: getattr(self, each.name) for each in self.options()}

    @classmethod
    def _values_in(cls, keywords: Mapping[str, Any]) -> dict[str, Any]:
        given = (each for each in cls.options() if each.keyword in keywords)
        return {each.name: keywords[each.keyword] for each in given}

    @classmethod
    def _option_of(cls, declared: Field[Any]) -> Option:
        name, kind = declared.name, declared.metadata["kind"]
        prefixes = [""]
        if kind.is_switch and declared.default is not False:
            prefixes = ["no-"] if declared.default else ["", "no-"]
        usual = {
            "keyword": name,
            "flags": tuple("--" + prefix + name.replace("_", "-") for prefix in prefixes),
            "job_table": cls.job_table,
            "job_key": name,
            "heading": cls.heading,
            "metavar": kind.metavar,
        }
        return Option(name, declared.default, **{**usual, **declared.metadata})
