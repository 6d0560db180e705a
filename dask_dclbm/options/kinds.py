"""The kinds of value that options take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from numbers import Integral, Real
from typing import Any


@dataclass(frozen=True, eq=False)
class Kind:
    """The type of an option's value, and the rule that the value must meet.

    Attributes:
        types: The types that a job file may give. Python may give others, such as a `timedelta`.
        allows: The rule, which holds wherever the value comes from.
        wanted: The rule in words, for the message that refuses a value.
        metavar: What `--help` calls the value.
        choices, minimum: The part of the rule that `--help` shows, and that shells complete.
    """

    types: tuple[type, ...]
    allows: Callable[[Any], bool] = lambda value: True
    wanted: str = ""
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    minimum: int | None = None

    @property
    def is_switch(self) -> bool:
        """Whether the value is true or false, so that the flag takes none."""
        return self.types == (bool,)


def one_of(*choices: str, wanted: str | None = None) -> Kind:
    """Return the kind of a word from `choices`."""
    wanted = wanted or f"one of {', '.join(choices)}"
    return Kind((str,), lambda value: value in choices, wanted, choices=choices)


def number_from(minimum: int, *, integer: bool) -> Kind:
    """Return the kind of a finite number that is at least `minimum`."""

    def allows(value: Any) -> bool:
        is_number = isinstance(value, Integral if integer else Real) and not isinstance(value, bool)
        return is_number and bool(minimum <= value < math.inf)

    if integer:
        return Kind((int,), allows, f"a whole number from {minimum}", "N", minimum=minimum)
    return Kind((int, float), allows, f"a number from {minimum}", "N", minimum=minimum)


TEXT = Kind((str,))
SWITCH = Kind((bool,))
COUNT = number_from(1, integer=True)
AMOUNT = number_from(0, integer=False)
COUNT_OR_AUTO = Kind(
    (int, str),
    lambda value: value == "auto" or COUNT.allows(value),
    f"{COUNT.wanted}, or 'auto'",
    "N|auto",
)
AMOUNT_OR_AUTO = Kind(
    (int, float, str),
    lambda value: value == "auto" or AMOUNT.allows(value),
    f"{AMOUNT.wanted}, or 'auto'",
    "W|auto",
)
SHARE = Kind((int, float), lambda value: 0 <= value <= 1, "a share from 0 to 1")
# Spans and moments are checked where they are parsed.
SPAN = Kind((str,), metavar="SPAN")
MOMENT = Kind((str, date, datetime), metavar="TIME")
# A path or a URL. In a job file, a relative path starts from the file's folder.
PATH = Kind((str,), metavar="PATH")
# The address of a Dask scheduler, or the path of its scheduler file.
ADDRESS = Kind((str,), metavar="ADDRESS")
