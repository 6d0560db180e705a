"""CSV, TSV and their relatives."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Events, Fault, Tally, counted
from dask_dclbm.readers.fields.ids import SPACES, read_ids
from dask_dclbm.readers.fields.roles import Request
from dask_dclbm.readers.fields.weights import LIKELY_POINT, UNKNOWN
from dask_dclbm.readers.formats.delimited.grammar import BLANKS, Grammar, Record
from dask_dclbm.readers.formats.delimited.splitting import Splitter
from dask_dclbm.readers.formats.heading import SAMPLE_LINES, Heading, find_heading, is_plain_header
from dask_dclbm.readers.formats.text import (
    Opening,
    TextReader,
    count_lines,
    last_line_end,
    line_end,
)
from dask_dclbm.readers.formats.wide import Layout, WideLayout, plan_table
from dask_dclbm.readers.options import ReadOptions

# In order of preference: a mark that is rare inside values is more likely to separate them.
_SEPARATORS = (b"\t", b"\x01", b"\x1f", b";", b"|", b"::", b",", BLANKS)
_NAMED = {"tab": b"\t", "space": BLANKS}
_EXCEL_HINT = re.compile(rb'"?sep=([\t!#-~])"?(?:\r\n?|\n)')
_SNIFFED_LINES = 100


@dataclass(frozen=True, kw_only=True)
class DelimitedReader(TextReader):
    """A table of delimited text."""

    splitter: Splitter
    layout: Layout

    def parse(
        self, text: bytes, offset: int, final: bool, tally: Tally
    ) -> tuple[Events | None, int]:
        batch, used = self.splitter.split(text, offset, final, tally)
        return self.layout.events(batch, tally) if len(batch) else None, used

    def record_start(self, text: bytes, position: int, final: bool) -> int | None:
        return self.splitter.grammar.record_start(text, position, final)

    def records_end(self, text: bytes, position: int) -> int:
        grammar = self.splitter.grammar
        if not grammar.quote or grammar.quote not in text:
            return max(position, last_line_end(text))
        return max(
            (record.end for record in grammar.records(text, False, position)), default=position
        )


def inspect_delimited(opening: Opening, request: Request) -> DelimitedReader | None:
    """Return the reader of a table of text, or None if it has no line of events yet."""
    options, text = request.options, opening.text
    hint = _EXCEL_HINT.match(text)
    start = hint.end() if hint and not options.skip_lines else 0
    for _ in range(min(options.skip_lines or 0, len(text))):
        start = line_end(text, start)
    final = opening.is_all and not request.hold_last_line
    grammar = _choose_grammar(text[start:], final, options, hint[1] if hint else None)
    records = list(islice(grammar.records(text, final, start), SAMPLE_LINES))
    records = _uncomment_header(records, grammar, options)
    lines = [_values(record) for record in records]
    heading = find_heading(lines, request)
    if heading is None:
        _refuse_unless_blank(records, opening, request)
        return None
    body = records[heading.body - 1].end if heading.has_header else records[heading.top].start
    if opening.is_all and not text[body:].strip():
        return None
    # A line whose quotes are broken is an error to report, never a title to pass over.
    body = min([body, *(r.start for r in records[: heading.top] if r.kind == "malformed")])

    decimal = UNKNOWN if grammar.separator == b";" else LIKELY_POINT
    layout = plan_table(heading.sample, request, decimal, opening.strict)
    if isinstance(layout, WideLayout):
        layout = _with_checked_header(layout, records[heading.top], request)
    notes = [*opening.notes, *_describe(grammar, records[: heading.top], options), *heading.notes]
    return DelimitedReader(
        notes=[*notes, *layout.notes],
        warnings=layout.warnings,
        precedent=layout.precedent,
        body=opening.offset(body),
        habits=_habits(grammar, heading, layout, count_lines(text[: records[heading.top].start])),
        codec=opening.codec,
        event_bytes=opening.line_bytes / layout.events_per_line,
        splitter=Splitter(grammar, len(heading.sample.names), layout.wanted),
        layout=layout,
    )


def _choose_grammar(text: bytes, final: bool, options: ReadOptions, hint: bytes | None) -> Grammar:
    quote = b"" if options.quote == "none" else (options.quote or '"').encode()
    comment = options.comment.encode() if options.comment else None
    given = options.separator and options.separator.replace("\\t", "\t")
    chosen = _NAMED.get(given, given.encode()) if given else hint
    candidates = [chosen] if chosen else [mark for mark in _SEPARATORS if mark in text] or [b","]
    grammars = [Grammar(mark, quote, b"" if comment == b"none" else comment) for mark in candidates]
    if len(grammars) == 1:
        return grammars[0]
    return max(grammars, key=lambda grammar: _score(grammar, text, final, options))


def _score(grammar: Grammar, text: bytes, final: bool, options: ReadOptions) -> float:
    """Return how much like a table `text` is in this dialect."""
    records = (record for record in grammar.records(text, final) if record.kind != "comment")
    sniffed = [(record, _values(record)) for record in islice(records, _SNIFFED_LINES)]
    lines = [line for record, line in sniffed if any(line) or record.kind == "malformed"]
    widths = Counter(len(line) for line in lines if len(line) >= 2)
    if not widths:
        return -1
    count, width = max((count, width) for width, count in widths.items())
    # Trailing separators on some lines do not make a table ragged.
    count += sum(len(line) > width and not any(line[width:]) for line in lines)
    named = any(is_plain_header(line, options) for line in lines[:30] if len(line) >= width - 1)
    score = count / len(lines) + named
    if grammar.separator != BLANKS:
        return score
    # Blanks are common inside values, so they must do better, unless the commas are decimal.
    decimal_commas = width >= 3 and all(
        "," not in "".join(line[:-1]) and re.fullmatch(r"\d+(,\d+)?|[^\W\d]+", line[-1])
        for line in lines
        if line
    )
    return score + (0.01 if decimal_commas and b"\t" not in text and b"," in text else -0.3)


def _values(record: Record) -> list[str]:
    fields = record.fields if record.kind == "fields" else []
    return [arrays.shown(field).strip(SPACES) for field in fields]


def _uncomment_header(
    records: list[Record], grammar: Grammar, options: ReadOptions
) -> list[Record]:
    """Return `records` with a header such as `# user,item`, as NumPy writes it, made plain."""
    first = next((i for i, record in enumerate(records) if any(_values(record))), 0)
    if first == 0 or records[first - 1].kind != "comment" or options.header is False:
        return records
    comment, below = records[first - 1], _values(records[first])
    header = replace(grammar, comment=b"").record(comment.fields[0].lstrip(b"#%/ "), 0, True)
    if header is None or len(header.fields) != len(below) or is_plain_header(below, options):
        return records
    if not is_plain_header(_values(header), options):
        return records
    plain = header._replace(start=comment.start, end=comment.end)
    return [*records[: first - 1], plain, *records[first:]]


def _refuse_unless_blank(records: list[Record], opening: Opening, request: Request) -> None:
    for record in records:
        if record.kind == "malformed" or any(_values(record)):
            line = arrays.shown(opening.text[record.start : record.end]).strip()
            raise InputError(
                f"{request.file.label}, line {count_lines(opening.text[: record.start]) + 1}: "
                f"'{printable(line, 60)}' is not two fields or more, and a log needs a row and a "
                "column. Give --separator, --quote or --input-format if they are there."
            )
    if not opening.is_all or len(records) == SAMPLE_LINES:
        raise InputError(
            f"{request.file.label} has no table in its first {len(records):,} lines. "
            "Give --skip-lines to say where it starts."
        )


def _with_checked_header(layout: WideLayout, header: Record, request: Request) -> WideLayout:
    """Return `layout` with its column names decoded as ids are, since that is what they are."""
    tally = Tally()
    try:
        ids = read_ids(arrays.from_bytes(header.fields), layout.strict_encoding, tally)
        if ids.bad.any():
            raise Fault(0, f"a name {ids.problem}")
    except Fault as fault:
        raise InputError(f"{request.file.label}, header: {fault.problem}.") from None
    names = [name for name in ids.values.to_pylist() if name][1 - len(layout.header) :]
    notes = (*layout.notes, *tally.remarks.values())
    return replace(layout, header=(layout.header[0], *names), notes=notes)


def _separator_name(grammar: Grammar) -> str:
    named = (name for name, mark in _NAMED.items() if mark == grammar.separator)
    return next(named, grammar.separator.decode())


def _describe(grammar: Grammar, above: list[Record], options: ReadOptions) -> list[str]:
    notes = []
    if options.separator is None:
        notes.append(f"Separator '{printable(_separator_name(grammar))}' (--separator).")
    if n_comments := sum(record.kind == "comment" for record in above):
        notes.append(f"Passed over {counted(n_comments, 'comment line')} at the top (--comment).")
    return notes


def _habits(grammar: Grammar, heading: Heading, layout: Layout, n_above: int) -> dict[str, object]:
    return {
        "separator": _separator_name(grammar),
        "header": heading.has_header,
        "skip_lines": n_above,
        "layout": "wide" if isinstance(layout, WideLayout) else "log",
    }
