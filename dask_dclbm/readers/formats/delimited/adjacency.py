"""Adjacency lists: each line has the id of a row, and then the ids of its columns."""

import re
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Tally, counted
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.batches import Batch
from dask_dclbm.readers.fields.conventions import ROLES, Precedent
from dask_dclbm.readers.fields.list_hints import PAIRS_ADVICE, describe_pairs
from dask_dclbm.readers.fields.log_layout import plan_log
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.fields.times import looks_like_time
from dask_dclbm.readers.formats.base.line_ends import count_lines
from dask_dclbm.readers.formats.base.text import Opening
from dask_dclbm.readers.formats.delimited import dialects
from dask_dclbm.readers.formats.delimited.advice import BadLineAdvice, needs_no_quoting
from dask_dclbm.readers.formats.delimited.grammar import Record
from dask_dclbm.readers.formats.delimited.reading import DelimitedReader
from dask_dclbm.readers.formats.delimited.splitting import Splitter
from dask_dclbm.readers.formats.delimited.stray_quotes import StrayQuoteCheck
from dask_dclbm.readers.formats.tabular.lines import Line, columns_of, is_plain_header, is_value

_ID_AND_COLON = re.compile(rb"(?s)([^:]+):(\s.*)?")
_INNER_MARKS = (b",", b";", b"|", b" ")
_EPOCH_TIME = re.compile(r"\d{9,}")
# A number with a fraction or a sign, or a piece of a list in brackets.
_NO_ID = re.compile(r"^-\d+$|^-?\d*\.\d+$|^[\[({][^\])}]*$|^[^\[({]*[\])}]$")


@dataclass(frozen=True)
class ListSplitter(Splitter):
    """Takes the first field of each line, and the list of the others."""

    colon: bool = False  # The row's id ends in one, as in `7: 10 11`.
    inner: bytes = b""  # The second field is itself the list, with this separator.

    def split(self, text: bytes, offset: int, final: bool, tally: Tally) -> tuple[Batch, int]:
        rows, columns, lengths, starts, used = [], [], [], [], 0
        for record in self.records(text, offset, final, tally):
            used = record.end
            if record.kind != "fields" or not b"".join(record.fields).strip(b" \t\x1a"):
                self.count_unused_record(record, text, offset, tally)
                continue
            row, *listed = self.ids_of(record)
            rows.append(row)
            columns += listed
            lengths.append(len(listed))
            starts.append(offset + record.start)
        lists = arrays.as_lists(arrays.from_bytes(columns), np.array(lengths, int))
        return Batch({0: arrays.from_bytes(rows), 1: lists}, starts.__getitem__), used

    def ids_of(self, record: Record) -> list[bytes]:
        """Return the row of a line, and then its columns."""
        row, *listed = record.fields
        if self.colon and (match := _ID_AND_COLON.fullmatch(row)):
            row, listed = match[1], [match[2] or b"", *listed]
        if self.inner:
            listed = self.inner.join(listed).split(self.inner)
        return [row, *filter(bytes.strip, listed)]


class _ListSample(NamedTuple):
    """A file's first lines read as lists, with the reader that would read the rest."""

    reader: DelimitedReader
    splitter: ListSplitter
    header: Line
    rows: list[str]
    lists: list[list[str]]


def suits_lists(opening: Opening, request: Request) -> bool:
    """Tell whether a file's first lines, read with --layout lists, give rows and their columns."""
    request = replace(request, options=replace(request.options, layout="lists"))
    try:
        found = _inspect(opening, request)
        if found is None or not any(found.lists) or _content_warnings(found, request):
            return False
    except InputError:
        return False
    return not _is_table(found) and _are_ids(found.lists)


def inspect_adjacency(opening: Opening, request: Request) -> DelimitedReader | None:
    """Return the reader of a file of adjacency lists, or None if it has no line of them yet."""
    found = _inspect(opening, request)
    if found is None:
        return None
    return replace(
        found.reader, warnings=[*found.reader.warnings, *_content_warnings(found, request)]
    )


def _inspect(opening: Opening, request: Request) -> _ListSample | None:
    options, text = request.options, opening.text
    for role in ROLES:
        if getattr(options, role) not in (None, "none"):
            raise InputError(
                f"{request.file.label}: with --layout lists, the lines have no field for --{role}. "
                "Leave it out."
            )
    grammar, records = dialects.sample_records(opening, request)
    lines = [record for record in records if any(dialects.values_of(record))]
    # NetworkX begins with a comment that has no space after its mark.
    if lines and options.comment is None and re.match(rb"#.*\n# GMT ", text[lines[0].start :]):
        lines = lines[1:]
    broken = [record for record in records if record.kind == "malformed"]
    top = min((record.start for record in (*lines, *broken)), default=len(text))
    has_header = bool(lines) and is_plain_header(dialects.values_of(lines[0])[:2], options)
    has_header = has_header if options.header is None else options.header
    notes = [*opening.notes, *dialects.describe_grammar(grammar, options)]
    notes.append("Read as lists: the id of a row, and then those of its columns.")
    warnings = []
    if n_above := sum(r.start < top and bool(text[r.start : r.end].strip()) for r in records):
        warnings.append(f"Passed over {counted(n_above, 'comment line')} at the top (--comment).")
    body, header = top, []
    if has_header and lines:
        body, header, lines = lines[0].end, dialects.values_of(lines[0]), lines[1:]
        notes += ["The first line is a header (--no-header)."] * (options.header is None)
    if opening.is_all and not text[body:].strip():
        return None
    colon = bool(lines) and all(_ID_AND_COLON.fullmatch(line.fields[0]) for line in lines)
    inner = _inner_separator(lines) if options.separator is None else b""
    if inner:
        warnings.append(
            f"The second field is read as a list, separated by '{printable(inner.decode())}' "
            "(with --separator it is one id)."
        )
    pair = replace(options, row=1, column=2)
    conventions = replace(request.conventions, precedent=None)
    layout = plan_log(
        FieldSample(["", ""], [[], []], has_header=False),
        replace(request, options=pair, conventions=conventions),
        strict_encoding=opening.strict,
    )
    detected_options = {
        "layout": "lists",
        "header": has_header,
        "skip_lines": count_lines(text[:top]),
    }
    n_ids = sum(len(line.fields) - 1 for line in lines)
    quotes_may_be_text = needs_no_quoting(text, records, grammar)
    stray_quotes = None if options.quote else StrayQuoteCheck(grammar, None, (), quotes_may_be_text)
    splitter = ListSplitter(
        grammar,
        2,
        [0, 1],
        0,
        BadLineAdvice(quotes_may_be_text),
        stray_quotes,
        colon=colon,
        inner=inner,
    )
    reader = DelimitedReader(
        notes=notes,
        warnings=warnings,
        precedent=Precedent([], "", "", "", layout="lists", origin=request.file.label),
        body=opening.offset(body),
        # A separator that is given rules out an inner one.
        detected_options=detected_options | ({} if inner else dialects.dialect_options(grammar)),
        codec=opening.codec,
        event_bytes=opening.line_bytes * (len(lines) + 1) / (n_ids + 1),
        splitter=splitter,
        layout=layout,
    )
    ids = [[arrays.to_text(one).strip() for one in splitter.ids_of(line)] for line in lines]
    return _ListSample(reader, splitter, header, [one[0] for one in ids], [one[1:] for one in ids])


def _content_warnings(found: _ListSample, request: Request) -> list[str]:
    """Return a warning, or raise an error, if the lines hold something else than ids."""
    rows, pairs = found.rows, describe_pairs(found.lists)
    are_lengths = rows == [str(len(listed)) for listed in found.lists]
    # A log that was already read as lists only gets a warning, so that its store can go on.
    has_begun = request.precedent and request.precedent.layout == "lists"
    if pairs and are_lengths and not has_begun:
        raise InputError(
            f"{request.file.label} does not hold lists of ids: each line starts with its length, "
            f"and {pairs}. {PAIRS_ADVICE}"
        )
    if pairs:
        return [f"Each value is read whole as one id, though {pairs}. {PAIRS_ADVICE}"]
    if are_lengths and len(set(rows)) < len(rows):
        return [
            "The first value of each line is read as the id of a row, though it is always the "
            "number of the others. If it is a length, put an id in its place."
        ]
    return []


def _is_table(found: _ListSample) -> bool:
    """Tell whether the lines look more like a table, or like `name: value` records, than lists."""
    first = found.header or [found.rows[0], *found.lists[0]]
    if len(first) > 2 and (found.header or all(map(names.is_usual, first))):
        return True
    n_repeats = len(found.rows) - len(set(found.rows))
    # Lines such as `name: value` repeat a few names, and a heading stands among other lines.
    if found.splitter.colon:
        return 2 * n_repeats >= len(found.rows)
    if any(row.endswith(":") for row in found.rows):
        return True
    # A log repeats its rows, and its lines have one length, or two if a field may be missing.
    n_lengths = len(set(map(len, found.lists)))
    return not found.splitter.inner and n_lengths <= 1 + (10 * n_repeats > len(found.rows))


def _are_ids(lists: list[list[str]]) -> bool:
    """Tell whether values look like ids, and of one kind wherever they stand in a line."""
    values = list(chain.from_iterable(lists))
    n_others = sum(looks_like_time(text) or bool(_NO_ID.search(text)) for text in values)
    places = [*filter(None, columns_of(lists, 2)), [listed[-1] for listed in lists if listed]]
    for is_of_kind in (is_value, _EPOCH_TIME.fullmatch):
        shares = [sum(bool(is_of_kind(text)) for text in texts) / len(texts) for texts in places]
        if max(shares) - min(shares) > 0.7:
            return False
    return 10 * n_others <= len(values)


def _inner_separator(lines: list[Record]) -> bytes:
    """Return the mark within the lists of lines such as `7<tab>10,11,12`, if they are such."""
    if any(len(line.fields) > 2 for line in lines):
        return b""
    lists = [line.fields[1].strip() for line in lines if len(line.fields) == 2]
    # Blanks are taken for a separator only between ids with digits, unlike those in `green tea`.
    numbered = all(re.search(rb"\d", word) for listed in lists for word in listed.split())
    marks = _INNER_MARKS if numbered else _INNER_MARKS[:-1]
    return next((mark for mark in marks if any(mark in listed for listed in lists)), b"")
