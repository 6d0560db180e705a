"""Read text files: take a sample of the start, divide them into spans, and parse them in blocks."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.readers import limits
from dask_dclbm.readers.content.digests import FULLY_HASHED_BYTES
from dask_dclbm.readers.content.input_files import HEAD_BYTES, Content, InputFile
from dask_dclbm.readers.events import Events, Fault, Tally
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.base.encodings import (
    find_encoding,
    transcode,
)
from dask_dclbm.readers.formats.base.line_ends import (
    OBJECT_BOUNDARY,
    count_lines,
    find_long_line,
    last_line_end,
    last_object_end,
    line_end,
)
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader, even_cuts

SPAN_BYTES = 32 * 2**20

_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}
_TYPICAL_COMPRESSION = 4
_SAMPLE_LINES = 8
# The amounts of text to try in turn to find where a record ends. The first nearly always suffices.
_WINDOWS = (2**16, limits.MULTILINE_BYTES + 2**17, 3 * limits.LINE_BYTES)


@dataclass(frozen=True)
class Opening:
    """A sample of the start of a text file: its first complete lines, as UTF-8."""

    text: bytes
    codec: str
    mark_length: int  # Of the byte-order mark.
    is_all: bool  # The sample reaches the end of the file.
    strict: bool  # The encoding is known, so bytes outside it are errors.
    unfinished: bytes  # A last line without a line end, if it is left for a later run.

    @property
    def notes(self) -> list[str]:
        """What to tell the user about the encoding."""
        return [f"Encoding {self.codec} (--encoding)."] * (self.codec != "utf-8")

    @property
    def line_bytes(self) -> float:
        """The mean length of a line in the file."""
        return (self.offset(len(self.text)) + 1) / (_count_records(self.text) + 1)

    def offset(self, position: int) -> int:
        """Return where a position in `text` is in the file."""
        if self.codec != "utf-8":
            before = self.text[:position].decode(errors="replace")
            position = len(before.encode(self.codec, "replace"))
        return self.mark_length + position


def read_opening(content: Content, request: Request) -> Opening:
    """Return the start of a text file, or raise an error if it is not text."""
    label, named = request.file.label, request.options.encoding
    codec, mark = find_encoding(content.head, named)
    n_lines = _SAMPLE_LINES + (request.options.skip_lines or 0)
    for size in (HEAD_BYTES, 4 * HEAD_BYTES, 16 * HEAD_BYTES, 3 * limits.LINE_BYTES):
        raw = content.read(0, size)
        text = b"".join(transcode(iter([raw[len(mark) :]]), codec))
        if len(raw) < size or _count_records(text) > n_lines:
            break
    is_all = len(raw) < size
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x1a]", text[:4096]))
    if text.startswith(b"\0") or (b"\0" in text[:4096] and controls > 4 + len(text[:4096]) // 20):
        raise InputError(
            f"{label} is not text, nor in a format that can be read. "
            "If it is, give --input-format or --encoding."
        )
    last_end = last_object_end if _is_json(text) else last_line_end
    if (position := find_long_line(text, last_end)) is not None:
        raise InputError(f"{label}, line {count_lines(text[:position]) + 1}: {limits.LONG_LINE}.")
    end = last_end(text, 0, None) if not is_all or request.hold_last_line else len(text)
    strict = named is not None or codec != "utf-8"
    return Opening(text[:end], codec, len(mark), is_all, strict, text[end:] * is_all)


@dataclass(frozen=True, kw_only=True)
class TextReader(Reader):
    """A reader of a line-based format. Positions count UTF-8 bytes from the start of the span."""

    codec: str
    event_bytes: float  # The mean number of bytes that an event takes in the file.

    @abstractmethod
    def parse(
        self, text: bytes, offset: int, final: bool, tally: Tally
    ) -> tuple[Events | None, int]:
        """Return the events of the complete records in `text`, and how many bytes those take.

        `text` is at `offset` in the span. `final` says that no more text follows.
        """

    def last_end(self, text: bytes, start: int = 0, end: int | None = None) -> int:
        """Return the last position in a range of `text` where a record may end, or 0."""
        return last_line_end(text, start, end)

    def record_start(self, text: bytes, position: int, final: bool) -> int | None:
        """Return a certain start of a record at or after `position`, which starts a line."""
        return position

    def records_end(self, text: bytes, position: int) -> int:
        """Return the end of the last complete record of `text`, given the start of any record."""
        return max(position, last_line_end(text))

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        start = max(start, self.body or 0)
        if end is None:
            size = max(content.file.size * _TYPICAL_COMPRESSION - start, 0)
            return [FileSpan(start, None, int(size / self.event_bytes) + 1)]
        cuts = even_cuts(start, end, SPAN_BYTES) if self.codec == "utf-8" else []
        if not files.is_local(content.file.url):
            # The first span also takes the digest, and would fetch these bytes in any case.
            cuts = [cut for cut in cuts if cut >= FULLY_HASHED_BYTES]
        inner = {cut for point in cuts if (cut := self._cut_after(content, point, end))}
        bounds = sorted({start, *inner, max(start, end)})
        return [FileSpan(a, b, int((b - a) / self.event_bytes) + 1) for a, b in pairwise(bounds)]

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        rest, offset = b"", 0
        for block in chain(self._blocks(file, span.start, span.end), [None]):
            text = rest + (block or b"")
            if (position := find_long_line(text, self.last_end)) is not None:
                raise Fault(offset + position, limits.LONG_LINE)
            whole = text if block is None else text[: self.last_end(text)]
            events, used = self.parse(whole, offset, block is None, tally) if whole else (None, 0)
            rest, offset = text[used:], offset + used
            if events is not None:
                yield events

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        line, previous = 1, b""
        within = _first_bytes(self._blocks(file, span.start, span.end), position)
        for block in chain(self._blocks(file, 0, span.start), within):
            line += count_lines(previous + block) - count_lines(previous)
            previous = block[-1:] or previous
        return f"line {line}"

    def finished_length(self, content: Content, start: int) -> int:
        unit = np.dtype(_UNITS.get(self.codec, "u1"))
        start, size = max(start, self.body or 0), content.file.size
        for window in _WINDOWS:
            first = max(start, (size // unit.itemsize - window) * unit.itemsize)
            raw = content.read(first, size)
            # Narrowing each code unit to a byte preserves positions, line ends and quotes.
            units = np.frombuffer(raw, unit, len(raw) // unit.itemsize)
            text = np.minimum(units, 255).astype(np.uint8).tobytes()
            text = text[: last_line_end(text)]
            position = 0 if first == start else self.record_start(text, line_end(text, 0), False)
            if position is not None and (text or first == start):
                return min(size, first + self.records_end(text, position) * unit.itemsize)
        return size  # Reading it reports the line that is too long.

    def _blocks(self, file: InputFile, start: int, end: int | None) -> Iterator[bytes]:
        return transcode(file.blocks(start, end), self.codec)

    def _cut_after(self, content: Content, point: int, end: int) -> int | None:
        for size in _WINDOWS:
            text = content.read(point, min(end, point + size))
            final = point + size >= end
            text = text if final else text[: last_line_end(text)]
            found = self.record_start(text, line_end(text, 0), final) if text else None
            if found is not None:
                return point + found
        return None  # The two spans are then read as one.


def _is_json(text: bytes) -> bool:
    return re.match(rb"\s*\{", text) is not None


def _count_records(text: bytes) -> int:
    return count_lines(text) + (len(OBJECT_BOUNDARY.findall(text)) if _is_json(text) else 0)


def _first_bytes(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for block in blocks:
        yield block[:count]
        count -= len(block)
        if count <= 0:
            return
