"""What the module of each format provides."""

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
    """A stretch of a file that can be read on its own, in its reader's units."""

    start: int
    end: int | None  # None is the end of the file.
    estimated_events: int


@dataclass(frozen=True, kw_only=True)
class Reader(ABC):
    """All that was found out about a file, small enough to send to a worker."""

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()  # About what was passed over, or guessed on weak evidence.
    precedent: Precedent | None = None
    # For text that can grow: the offset of the first event, and the guesses that must not
    # change when it does, as keyword arguments of ReadOptions.
    body: int | None = None
    habits: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        """Return the spans that hold the events of the bytes from `start` to `end`."""

    @abstractmethod
    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        """Yield the events of `span`, in bounded memory."""

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        """Return the place of a `Fault` in words."""
        return f"row {position + 1}"

    def finished_length(self, content: Content, start: int) -> int:
        """Return how many bytes of an uncompressed file hold only whole lines."""
        return content.file.size


def even_cuts(start: int, end: int, size: int) -> list[int]:
    """Return the inner points that cut a range into equal stretches of at most `size`."""
    count = math.ceil((end - start) / size)
    return [start + (end - start) * index // count for index in range(1, count)]
