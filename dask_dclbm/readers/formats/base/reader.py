"""The base class of the readers that the formats return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import Events, Tally
from dask_dclbm.readers.fields.conventions import Precedent


@dataclass(frozen=True)
class FileSpan:
    """A range of a file that can be read independently. Its reader defines the unit."""

    start: int
    end: int | None  # None is the end of the file.
    estimated_events: int


@dataclass(frozen=True, kw_only=True)
class Reader(ABC):
    """How to read one file, as found by inspecting it. It is small enough to send to a worker."""

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()  # About skipped lines, or guesses on weak evidence.
    precedent: Precedent | None = None
    # For text that can grow: the offset of the first event, and the `ReadOptions` that were
    # detected, with which its later lines must be read too.
    body: int | None = None
    detected_options: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        """Return the spans that hold the events of the bytes from `start` to `end`."""

    @abstractmethod
    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        """Yield the events of `span`, in bounded memory."""

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        """Return the position of a `Fault` for a message, such as `row 7`."""
        return f"row {position + 1}"

    def finished_length(self, content: Content, start: int) -> int:
        """Return the length of an uncompressed file without any unfinished last line."""
        return content.file.size


def even_cuts(start: int, end: int, size: int) -> list[int]:
    """Return the inner points that divide a range into equal parts of at most `size`."""
    count = math.ceil((end - start) / size)
    return [start + (end - start) * index // count for index in range(1, count)]
