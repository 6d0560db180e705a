"""The interface of a source of events, and of a kind of source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.content.spool import Spool
from dask_dclbm.readers.fields.conventions import Conventions, Precedent
from dask_dclbm.readers.listing.paths import Listing
from dask_dclbm.readers.notes import Notes
from dask_dclbm.readers.pieces import Part, PartReport

Bookmark = dict[str, Any]  # JSON, which a store keeps. Each has a `name` and a `precedent`.


@dataclass
class Planning:
    """The state that the sources of one read share. With `live`, files may still be growing."""

    options: ReadOptions
    live: bool
    conventions: Conventions
    notes: Notes
    listing: Listing
    spool: Spool

    def follow(self, precedent: Precedent | None) -> None:
        """Record the fields of a file or table. The first that names its fields guides the rest."""
        self.conventions = self.conventions.after(precedent)


class Source(Protocol):
    """Some files or a table, with the bookmarks of earlier reads.

    The methods are called in this order. `start_over` is called only if some source reports a
    withdrawal.
    """

    def find_withdrawal(self) -> str | None:
        """Return the cause if events that were read before have been removed, or else None."""

    def start_over(self) -> list[str]:
        """Forget the bookmarks. Return the labels of what was read and cannot be read again."""

    def plan(self) -> Sequence[Part]:
        """Return the parts that hold the events beyond the bookmarks."""

    def finish(self, reports: Sequence[PartReport]) -> list[Bookmark]:
        """Return the new bookmarks, given a report for each part in order."""


@dataclass(frozen=True, kw_only=True)
class SourceKind:
    """How one kind of source joins a read. It gives only the functions that it needs.

    A kind either copies its input to files, which are then read like any log, or opens a `Source`
    that keeps bookmarks.

    Attributes:
        accepts: Tells whether an argument that the user gave as a source is of this kind.
        copy: Writes an accepted argument to `Planning.spool`, and returns the files.
        owns: Tells whether a stored bookmark was written by this kind.
        open: Returns the kind's sources, given its arguments and its bookmarks. It is called on
            every read, after the listing, and must keep bookmarks that no argument matches.
    """

    accepts: Callable[[Any], bool] = lambda argument: False
    copy: Callable[[Any, Planning], Sequence[InputFile]] = lambda argument, planning: ()
    owns: Callable[[Bookmark], bool] = lambda bookmark: False
    open: Callable[[Sequence[Any], Sequence[Bookmark], Planning], Sequence[Source]] = lambda *_: ()
