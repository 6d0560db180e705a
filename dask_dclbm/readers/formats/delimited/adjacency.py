"""Adjacency lists: each line has the id of a row, and then the ids of its columns."""

import re
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Tally, counted
from dask_dclbm.readers.fields.conventions import ROLES, Precedent
from dask_dclbm.readers.fields.conversion import Batch, plan_log
from dask_dclbm.readers.fields.roles import FieldSample, Request
from dask_dclbm.readers.formats.delimited import dialects
from dask_dclbm.readers.formats.delimited.grammar import Record
from dask_dclbm.readers.formats.delimited.reading import DelimitedReader
from dask_dclbm.readers.formats.delimited.splitting import Splitter
from dask_dclbm.readers.formats.heading import SAMPLE_LINES
from dask_dclbm.readers.formats.lines import is_plain_header
from dask_dclbm.readers.formats.text import Opening, count_lines

_ID_AND_COLON = re.compile(rb"(?s)([^:]+):(\s.*)?")
_INNER_MARKS = (b",", b";", b"|", b" ")


@dataclass(frozen=True)
class ListSplitter(Splitter):
    """Takes the first field of each line, and the list of the others."""

    colon: bool = False  # The row's id ends in one, as in `7: 10 11`.
    inner: bytes = b""  # The second field is itself the list, with this separator.

    def split(self, text: bytes, offset: int, final: bool, tally: Tally) -> tuple[Batch, int]:
        rows, columns, lengths, starts, used = [], [], [], [], 0
        for record in self.grammar.records(text, final):
            used = record.end
            if record.kind != "fields" or not b"".join(record.fields).strip(b" \t\x1a"):
                self.set_aside(record, text, offset, tally)
                continue
            row, *listed = record.fields
            if self.colon and (match := _ID_AND_COLON.fullmatch(row)):
                row, listed = match[1], [match[2] or b"", *listed]
            if self.inner:
                listed = self.inner.join(listed).split(self.inner)
            listed = list(filter(bytes.strip, listed))
            rows.append(row)
            columns += listed
            lengths.append(len(listed))
            starts.append(offset + record.start)
        lists = arrays.as_lists(arrays.from_bytes(columns), np.array(lengths, int))
        return Batch({0: arrays.from_bytes(rows), 1: lists}, starts.__getitem__), used


def inspect_adjacency(opening: Opening, request: Request) -> DelimitedReader | None:
    """Return the reader of a file of adjacency lists, or None if it has no line of them yet."""
    options, text = request.options, opening.text
    for role in ROLES:
        if getattr(options, role) not in (None, "none"):
            raise InputError(
                f"{request.file.label}: with --layout lists, the lines have no field for --{role}. "
                "Leave it out."
            )
    final = opening.is_all and not request.hold_last_line
    grammar, start = dialects.choose_grammar(text, final, options)
    records = list(islice(grammar.records(text, final, start), SAMPLE_LINES))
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
    body = top
    if has_header and lines:
        body, lines = lines[0].end, lines[1:]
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
    habits = {"layout": "lists", "header": has_header, "skip_lines": count_lines(text[:top])}
    n_ids = sum(len(line.fields) - 1 for line in lines)
    return DelimitedReader(
        notes=notes,
        warnings=warnings,
        precedent=Precedent([], "", "", "", layout="lists", origin=request.file.label),
        body=opening.offset(body),
        # A separator that is given rules out an inner one.
        habits=habits | ({} if inner else dialects.habits_of(grammar)),
        codec=opening.codec,
        event_bytes=opening.line_bytes * (len(lines) + 1) / (n_ids + 1),
        splitter=ListSplitter(grammar, 2, [0, 1], colon=colon, inner=inner),
        layout=layout,
    )


def _inner_separator(lines: list[Record]) -> bytes:
    """Return the mark within the lists of lines such as `7<tab>10,11,12`, if they are such."""
    if any(len(line.fields) > 2 for line in lines):
        return b""
    lists = [line.fields[1].strip() for line in lines if len(line.fields) == 2]
    # Blanks are taken for a separator only between ids with digits, unlike those in `green tea`.
    numbered = all(re.search(rb"\d", word) for listed in lists for word in listed.split())
    marks = _INNER_MARKS if numbered else _INNER_MARKS[:-1]
    return next((mark for mark in marks if any(mark in listed for listed in lists)), b"")
