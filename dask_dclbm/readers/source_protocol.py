"""What every kind of source provides: the parts that are new since a bookmark of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from dask_dclbm.readers.fields.conventions import Conventions, Precedent
from dask_dclbm.readers.notes import Notes
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.readers.pieces import Part, PartReport

Bookmark = dict[str, Any]  # JSON, which a store keeps. Each has a `name` and a `precedent`.


@dataclass
class Planning:
    """What the sources of one read share. With `live`, files may still be being written."""

    options: ReadOptions
    live: bool
    conventions: Conventions
    notes: Notes = field(default_factory=Notes)

    def follow(self, precedent: Precedent | None) -> None:
        """Let the first file or table that names its fields guide the others."""
        self.conventions = self.conventions.after(precedent)


class Source(Protocol):
    """Some files, or a table, with the bookmarks of earlier reads. Its methods come in turn."""

    def find_withdrawal(self) -> str | None:
        """Say what has happened, if events that were read before are no longer the source's."""

    def start_over(self) -> list[str]:
        """Forget the bookmarks. Return the labels of what was read and cannot be read again."""

    def plan(self) -> Sequence[Part]:
        """Return the parts that hold the events beyond the bookmarks."""

    def finish(self, reports: Sequence[PartReport]) -> list[Bookmark]:
        """Return the new bookmarks, given a report for each part in order."""
