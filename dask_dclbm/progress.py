"""Progress as events, which the command line draws and library users may ignore."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Step:
    """`done` of `total` units of a stage are finished. `total` is None where it is not known."""

    stage: str
    done: int
    total: int | None = None
    detail: str = ""


@dataclass(frozen=True)
class Note:
    """One line for the user. In Python, `about` decides the class of a warning."""

    text: str
    warning: bool = False
    about: Literal["input", "fit", "convergence"] = "input"


Progress = Callable[[Step | Note], None]


def silent(event: Step | Note) -> None:
    """Ignore an event."""
