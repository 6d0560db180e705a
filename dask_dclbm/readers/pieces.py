"""Parts and pieces. A part is a span of one file, and a piece is the parts that one task reads."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from dask_dclbm.errors import InputError
from dask_dclbm.readers.content.digests import Digest, Fingerprint
from dask_dclbm.readers.content.fetching import ChangedError
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.edges import Edges
from dask_dclbm.readers.events import Events, Fault, Tally, counted
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader

_PIECE_EVENTS = 10**6
_PIECE_FILES = 200


@dataclass(frozen=True)
class PartReport:
    """The outcome of reading one part. A file's first part also gives its fingerprint."""

    tally: Tally
    taken: Fingerprint | None = None
    edges: Edges = field(default_factory=Edges)


@dataclass(frozen=True)
class Part:
    """A span of one file."""

    file: InputFile
    reader: Reader
    span: FileSpan
    skip_bad_lines: bool

    def read(self, sink: Callable[[Events], None]) -> PartReport:
        """Give the events to `sink`, batch by batch."""
        tally = Tally()
        for events in self._events(self.file, tally):
            sink(events)
        return PartReport(tally)

    def describe(self, fault: Fault) -> str:
        """Return the message for a fault, with its file and line."""
        place = self.reader.locate(self.file, self.span, fault.position)
        return f"{self.file.label}, {place}: {fault.problem}"

    def _events(self, file: InputFile, tally: Tally) -> Iterator[Events]:
        try:
            for events in self.reader.read(file, self.span, tally):
                self._check(tally)
                if len(events):
                    yield events
        except Fault as fault:
            raise InputError(self.describe(fault) + ".") from None
        self._check(tally)

    def _check(self, tally: Tally) -> None:
        if tally.first_bad and not self.skip_bad_lines:
            raise InputError(f"{self.describe(tally.first_bad)}. {_advice(tally)}".strip())
        tally.first_bad_is_final = tally.first_bad is not None


@dataclass(frozen=True)
class FilePart(Part):
    """A part of a plain file. Reading it also takes a fingerprint and checks for changes."""

    opening: Fingerprint  # Of the file's start, to check that it has not been replaced.
    end: int | None  # Where the file's last part ends.
    is_first: bool

    def read(self, sink: Callable[[Events], None]) -> PartReport:
        tally, edges, digest = Tally(), Edges(), Digest() if self.is_first else None
        for events in self._events(replace(self.file, digest=digest), tally):
            edges = edges.then(Edges.of(events))
            sink(events)
        taken = self.file.complete(digest, self.end) if digest else None
        resized = taken is not None and self.end not in (None, taken.length)
        if resized or not (
            self.file.is_as_listed() or Content(self.file).starts_with(self.opening)
        ):
            raise ChangedError.of(self.file.name)
        return PartReport(tally, taken, edges)


PieceReport = tuple[PartReport, ...]  # One for each part, for `ReadPlan.finish`.


@dataclass(frozen=True)
class Piece:
    """A span of a large file, or several small files. Reading it twice gives the same events."""

    parts: tuple[Part, ...]

    @property
    def estimated_events(self) -> int:
        """About how many events it holds."""
        return sum(part.span.estimated_events for part in self.parts)

    def read(self, sink: Callable[[Events], None]) -> PieceReport:
        """Give the events to `sink` in batches, in bounded memory."""
        return tuple(part.read(sink) for part in self.parts)


def _advice(tally: Tally) -> str:
    """Advise --skip-bad-lines only if the bad lines do not suggest that the file is misread."""
    if not tally.may_skip_bad:
        return ""
    if tally.n_bad == 1:
        return "Correct it, or give --skip-bad-lines to go on without such lines."
    found = f"There are {tally.n_bad:,} bad lines so far, beside {counted(tally.n_events, 'event')}"
    if tally.n_bad >= tally.n_events:
        return f"{found}. Correct them, or check how the file is read."
    return f"{found}. Correct them, or give --skip-bad-lines to go on without them."


def group_parts(parts: list[Part]) -> list[Piece]:
    """Group consecutive parts into pieces of about `_PIECE_EVENTS` events."""
    groups: list[list[Part]] = []
    size = 0
    for part in parts:
        size += part.span.estimated_events
        if not groups or size > _PIECE_EVENTS or len(groups[-1]) == _PIECE_FILES:
            groups.append([])
            size = part.span.estimated_events
        groups[-1].append(part)
    return [Piece(tuple(group)) for group in groups]
