"""The reference parser of delimited text. The fast path through Arrow must agree with it."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from dask_dclbm.readers import limits
from dask_dclbm.readers.formats.base.line_ends import LINE, line_end

BLANKS = b" "  # As a separator: any run of spaces and tabs.

_USUAL_MARKS = (b"#", b"%", b"//")
# `#python` is a hashtag, but `# python` is a comment.
_USUAL_COMMENT = re.compile(rb"(?:#+|%+|//)(?: |\Z)")


class Record(NamedTuple):
    """One logical line. A comment's only field is its text."""

    kind: Literal["fields", "comment", "malformed"]
    fields: list[bytes]
    start: int
    end: int


@dataclass(frozen=True)
class Grammar:
    """A dialect of delimited text."""

    separator: bytes
    quote: bytes = b'"'  # Empty where nothing is quoted.
    comment: bytes | None = None  # Empty where nothing is a comment; None for the usual marks.
    # Whether a backslash escapes a quote or a backslash inside quotes, as Spark writes them. With
    # None it does so only in a field that could not be read otherwise.
    escapes: bool | None = None

    @property
    def comment_marks(self) -> tuple[bytes, ...]:
        """What a line that may be a comment starts with."""
        return _USUAL_MARKS if self.comment is None else (self.comment,) * bool(self.comment)

    def records(self, text: bytes, final: bool, position: int = 0) -> Iterator[Record]:
        """Yield the records of `text`, which ends at a line end unless it is `final`."""
        while record := self.record(text, position, final):
            yield record
            position = record.end

    def record(self, text: bytes, start: int, final: bool) -> Record | None:
        """Return the record at `start`, or None if `text` ends before it does."""
        match = LINE.match(text, start)
        if match is None or start >= len(text):
            return None
        line = match[1].removeprefix(BOM_UTF8)
        if line.startswith(self.comment_marks) and (self.comment or _USUAL_COMMENT.match(line)):
            return Record("comment", [line], start, match.end())
        if self.quote and self.quote in line:
            return self._quoted(text, start, match.end(1) - len(line), final)
        if self.separator == BLANKS:
            fields = [field for field in line.replace(b"\t", b" ").split(b" ") if field]
        else:
            fields = line.split(self.separator)
        return Record("fields", fields, start, match.end())

    def record_start(self, text: bytes, position: int, final: bool) -> int | None:
        """Return a sure start of a record at or after `position`, the start of some line.

        That line either starts a record or continues a quoted field. Both readings are followed
        until one proves impossible or they agree. None means that `text` is too short to tell.
        """
        if not self.quote:
            return position
        reach = position + limits.MULTILINE_BYTES
        if text.find(self.quote, position, reach) < 0:
            return position if final or len(text) > reach else None
        continued = self._quoted(self.quote + text[position:], 0, 0, final)
        if continued is None or continued.kind == "malformed":
            return None if continued is None else position
        behind, ahead = position, position + continued.end - 1
        while behind != ahead:
            record = self.record(text, behind, final)
            if record is None:
                return None
            behind, ahead = sorted((record.end, ahead))
        return behind

    @cached_property
    def _readings(self) -> list[tuple[bool, re.Pattern[bytes], re.Pattern[bytes]]]:
        """For each way to treat escapes, the patterns of a field and of an unclosed field."""
        quote, readings = re.escape(self.quote), []
        for escapes in (False, True) if self.escapes is None else (self.escapes,):
            inside = rb"(?:[^Q\\]++|QQ|\\[Q\\]?+)*+" if escapes else rb"(?:[^Q]++|QQ)*+"
            inside = inside.replace(b"Q", quote)
            unclosed = re.compile(rb"[ \t]*+%b%b\Z" % (quote, inside))
            readings.append((escapes, self._field(inside), unclosed))
        return readings

    def _field(self, inside: bytes) -> re.Pattern[bytes]:
        """Return the pattern of a field and of the separator or the line end after it."""
        blanks = self.separator == BLANKS
        symbols = {
            b"Q": re.escape(self.quote),
            b"INSIDE": inside,
            b"STOP": rb"[ \t]" if blanks else re.escape(self.separator),
            b"NEXT": rb"[ \t]++(?![\r\n]|\Z)" if blanks else re.escape(self.separator),
            b"PAD": rb"[ ]*+" if b"\t" in self.separator else rb"[ \t]*+",
        }
        pattern = (
            rb"(?:PADQ(?P<quoted>INSIDE)Q"
            + (b"" if blanks else b"PAD")
            # A field that only starts with a quoted word, such as "Weird Al" Yankovic, is plain.
            + rb"|PAD(?P<plain>(?:Q(?:(?!STOP)[^Q\\\r\n])++Q(?!Q)|(?!Q))(?:(?!STOP)[^\r\n])*+))"
            rb"(?:(?P<more>NEXT)|PAD(?:\r\n?|\n|\Z))"
        )
        return re.compile(
            re.sub(rb"Q|INSIDE|STOP|NEXT|PAD", lambda word: symbols[word[0]], pattern)
        )

    def _quoted(self, text: bytes, start: int, position: int, final: bool) -> Record | None:
        fields, limit = [], max(start + limits.MULTILINE_BYTES, line_end(text, start)) + 1
        while True:
            for escapes, field, unclosed in self._readings:
                if (match := field.match(text, position, limit)) and match.end() < limit:
                    fields.append(self._value(match, escapes))
                    break
                if not final and len(text) < limit and unclosed.match(text, position):
                    return None
            else:
                return Record("malformed", [], start, line_end(text, start))
            position = match.end()
            if match["more"] is None:
                return Record("fields", fields, start, position)

    def _value(self, match: re.Match[bytes], escapes: bool) -> bytes:
        quoted = match["quoted"]
        if quoted is None:
            return match["plain"]
        if escapes and b"\\" in quoted:
            pairs = rb"\\[%b\\]|%b%b" % ((re.escape(self.quote),) * 3)
            return re.sub(pairs, lambda pair: pair[0][1:], quoted)
        return quoted.replace(self.quote * 2, self.quote)
