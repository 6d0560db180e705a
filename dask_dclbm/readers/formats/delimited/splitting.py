"""Split a block of delimited text into fields: with Arrow if it is regular, else line by line."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.events import COMMENT, Tally
from dask_dclbm.readers.fields.batches import Batch
from dask_dclbm.readers.formats.base.line_ends import last_line_end, line_end
from dask_dclbm.readers.formats.delimited.advice import BadLineAdvice
from dask_dclbm.readers.formats.delimited.grammar import BLANKS, Grammar, Record
from dask_dclbm.readers.formats.delimited.stray_quotes import StrayQuoteCheck

_UNIT_SEPARATOR = b"\x1f"


@dataclass(frozen=True)
class Splitter:
    """Takes the `wanted` fields from lines of `width` fields.

    A line may have further fields. The first `n_spare` of them are ignored, and the rest must be
    empty.
    """

    grammar: Grammar
    width: int
    wanted: Sequence[int]
    n_spare: int = 0
    advice: BadLineAdvice = field(default_factory=BadLineAdvice)
    stray_quotes: StrayQuoteCheck | None = None

    def split(self, text: bytes, offset: int, final: bool, tally: Tally) -> tuple[Batch, int]:
        """Return the complete records of `text`, which is at `offset`, and the bytes they take."""
        regular = self._by_arrow(text, final)
        if regular is None:
            return self.by_line(text, offset, final, tally)
        fields, used, multiline = regular
        if self.stray_quotes:
            self.stray_quotes.run(text, multiline, offset, tally)

        def position(index: int) -> int:
            return self.by_line(text[:used], offset, True, Tally())[0].position(index)

        return Batch(fields, position), used

    def by_line(self, text: bytes, offset: int, final: bool, tally: Tally) -> tuple[Batch, int]:
        """Like `split`, but with the reference parser, which is slow and handles any text."""
        columns: list[list[bytes]] = [[] for _ in self.wanted]
        starts, used, width = [], 0, self.width
        for record in self.records(text, offset, final, tally):
            kind, fields, start, used = record
            fits = len(fields) == width or (
                len(fields) > width and not b"".join(fields[width + self.n_spare :]).strip()
            )
            if fits and kind == "fields":
                starts.append(offset + start)
                for column, index in zip(columns, self.wanted, strict=True):
                    column.append(fields[index])
            else:
                self.count_unused_record(record, text, offset, tally)
        found = dict(zip(self.wanted, map(arrays.from_bytes, columns), strict=True))
        return Batch(found, starts.__getitem__), used

    def records(self, text: bytes, offset: int, final: bool, tally: Tally) -> Iterator[Record]:
        """Yield the records of `text`, and then check those of several lines for stray quotes."""
        if not self.stray_quotes or self.grammar.quote not in text:
            yield from self.grammar.records(text, final)
            return
        multiline = []
        for record in self.grammar.records(text, final):
            if line_end(text, record.start) < record.end:
                multiline.append(range(record.start, record.end))
            yield record
        self.stray_quotes.run(text, multiline, offset, tally)

    def count_unused_record(self, record: Record, text: bytes, offset: int, tally: Tally) -> None:
        """Count a record that holds no event as a comment or a bad line, unless it is blank."""
        line = text[record.start : record.end]
        if record.kind == "comment" or line.startswith(self.grammar.comment_marks):
            tally.skipped[COMMENT] += 1
            return
        # DOS ends a file with Ctrl-Z.
        if record.kind == "malformed" or b"".join(record.fields).strip(b" \t\x1a"):
            problem, may_skip = self.advice.describe(record, line, self.width)
            tally.may_skip_bad &= may_skip
            tally.reject(1, problem, lambda: offset + record.start)

    def _by_arrow(
        self, text: bytes, final: bool
    ) -> tuple[dict[int, pa.Array], int, list[range]] | None:
        """Return the fields, the bytes used, and the bytes of each record of several lines.

        Return None unless Arrow is sure to read as `by_line` would.
        """
        if self._needs_line_parser(text):
            return None
        separator, quote, used = self.grammar.separator, self.grammar.quote, len(text)
        if quote and quote in text:
            if separator == BLANKS or len(separator) > 1:
                return None
            escaped = bool(self.grammar.escapes) and b"\\" in text
            if escaped and not (text := _with_doubled_quotes(text, quote)):
                return None
            used, quoted = _regular_quotes(text, separator, quote, final)
            if used == 0 or (escaped and not quoted):
                return None
            text, quote = text[:used], quote * quoted
        else:
            quote = b""
            if separator == BLANKS:
                text = _squeeze_blanks(text)
            elif len(separator) > 1:
                text, separator = text.replace(separator, _UNIT_SEPARATOR), _UNIT_SEPARATOR
        first = Grammar(separator, quote, b"", False).record(text, 0, True)
        n_fields = max(self.width, len(first.fields) if first else 0)
        extra = range(self.width + self.n_spare, n_fields)
        try:
            table = _read_csv(text, separator, quote, n_fields, [*self.wanted, *extra])
        except pa.ArrowInvalid:
            return None
        if any(len(arrays.characters(arrays.single(table[str(index)]))) for index in extra):
            return None
        fields = {index: arrays.single(table[str(index)]) for index in self.wanted}
        return fields, used, _multiline_records(text, quote, len(table)) if quote else []

    def _needs_line_parser(self, text: bytes) -> bool:
        # A search for one byte is many times faster than one for several, so it goes first.
        if b"\0" in text or (b"\xef" in text and BOM_UTF8 in text):
            return True
        if len(self.grammar.separator) > 1 and _UNIT_SEPARATOR in text:
            return True
        for mark in self.grammar.comment_marks:
            start = rb"%b(?<![^\r\n]%b)" % ((re.escape(mark),) * 2)
            ending = b"" if self.grammar.comment else rb"[#%]*+(?![^ \r\n])"
            if mark[:1] in text and re.search(start + ending, text):
                return True
        return False


def _with_doubled_quotes(text: bytes, quote: bytes) -> bytes:
    """Replace each escaped quote by a doubled one. Return b"" if that could change the fields."""
    doubled = text.replace(b"\\" + quote, quote * 2)
    before, after = (np.frombuffer(one, np.uint8) for one in (text, doubled))
    quotes = np.flatnonzero(after == ord(quote))
    is_inside = np.searchsorted(quotes, np.flatnonzero(before != after)) % 2
    return doubled if is_inside.all() and b"\\\\" not in text else b""


def _regular_quotes(text: bytes, separator: bytes, quote: bytes, final: bool) -> tuple[int, bool]:
    """Return the length of the complete records, and whether any field is quoted.

    The length is 0 if the quoting is too irregular for Arrow.
    """
    padded = np.frombuffer(b"".join([b"\n", text, b"\n"]), np.uint8)
    quotes = np.flatnonzero(padded[1:] == ord(quote))
    before, after = padded.take(quotes), padded[2:].take(quotes[1::2])
    # Deleting the bytes that may stand beside a quote shows at C speed whether there are others.
    borders = b"\r\n" + separator
    if (before[::2].tobytes() + after.tobytes()).translate(None, borders + quote):
        opens_nothing = len(before.tobytes().translate(None, borders + b" \t")) == len(before)
        return len(text) * opens_nothing, False  # Such as the inches in 12" pan.
    position = 0
    while len(text) - position >= limits.MULTILINE_BYTES:
        position = _last_record_end(text, quotes, position, position + limits.MULTILINE_BYTES)
        if position == 0:
            return 0, True
    if len(quotes) % 2 == 0:
        return len(text), True
    return 0 if final else _last_record_end(text, quotes, 0, len(text)), True


def _last_record_end(text: bytes, quotes: np.ndarray, start: int, end: int) -> int:
    """Return the position after the last line end in a range that is outside quotes, or 0."""
    while position := last_line_end(text, start, end):
        n_before = int(np.searchsorted(quotes, position))
        if n_before % 2 == 0:
            break
        end = int(quotes[n_before - 1])
    return position


def _multiline_records(text: bytes, quote: bytes, n_records: int) -> list[range]:
    """Return the bytes of each record with a line end inside quotes, where quoting is regular."""
    content = np.frombuffer(text, np.uint8)
    is_end = content[:-1] == ord("\n" if b"\n" in text else "\r")
    if np.count_nonzero(is_end) < n_records:
        return []
    bounds = np.concatenate([[0], np.flatnonzero(is_end) + 1, [len(text)]])
    is_inside = np.searchsorted(np.flatnonzero(content == ord(quote)), bounds) % 2
    changes = np.diff(is_inside)
    return list(map(range, bounds[:-1][changes > 0].tolist(), bounds[1:][changes < 0].tolist()))


def _squeeze_blanks(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ").replace(b"\r", b"\n")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _read_csv(
    text: bytes, separator: bytes, quote: bytes, n_fields: int, wanted: list[int]
) -> pa.Table:
    included = [str(index) for index in wanted]
    return csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(
            use_threads=False,
            block_size=len(text) + 1,
            column_names=[str(index) for index in range(n_fields)],
        ),
        csv.ParseOptions(
            delimiter=separator.decode(),
            quote_char=quote.decode() or False,
            newlines_in_values=bool(quote),
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(included, pa.binary()), include_columns=included
        ),
    )
