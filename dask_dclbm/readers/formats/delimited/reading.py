"""Inspect and read a table of delimited text."""

from dataclasses import dataclass, replace

from dask_dclbm.errors import InputError, printable
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Events, Fault, Tally, counted
from dask_dclbm.readers.fields.ids import read_ids
from dask_dclbm.readers.fields.request import SAMPLE_LINES, Request
from dask_dclbm.readers.fields.weights import LIKELY_POINT, UNKNOWN
from dask_dclbm.readers.formats.base.line_ends import count_lines
from dask_dclbm.readers.formats.base.text import Opening, TextReader
from dask_dclbm.readers.formats.delimited.advice import needs_no_quoting, prepare_advice
from dask_dclbm.readers.formats.delimited.dialects import (
    describe_grammar,
    dialect_options,
    sample_records,
    values_of,
)
from dask_dclbm.readers.formats.delimited.grammar import Grammar, Record
from dask_dclbm.readers.formats.delimited.splitting import Splitter
from dask_dclbm.readers.formats.delimited.stray_quotes import StrayQuoteCheck
from dask_dclbm.readers.formats.tabular.heading import find_heading
from dask_dclbm.readers.formats.tabular.lines import is_plain_header, mostly_values
from dask_dclbm.readers.formats.tabular.wide import Layout, WideLayout, plan_table

_SAMPLED_VALUES = 30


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
            return super().records_end(text, position)
        return max(
            (record.end for record in grammar.records(text, False, position)), default=position
        )


def inspect_delimited(opening: Opening, request: Request) -> DelimitedReader | None:
    """Return the reader of a table of text, or None if it has no line of events yet."""
    options, text = request.options, opening.text
    grammar, records = sample_records(opening, request)
    records = _uncomment_header(records, grammar, options)
    lines = [values_of(record) for record in records]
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
    warnings = [*heading.warnings, *layout.warnings]
    if n_comments := sum(record.kind == "comment" for record in records[: heading.top]):
        comments = counted(n_comments, "comment line")
        warnings.insert(0, f"Passed over {comments} at the top (--comment).")
    detected_options = {
        "header": heading.has_header,
        "skip_lines": count_lines(text[: records[heading.top].start]),
        "layout": "wide" if isinstance(layout, WideLayout) else "log",
    }
    sample, width = heading.sample, len(heading.sample.names)
    quotes_may_be_text = needs_no_quoting(text, records, grammar)
    above = filter(any, map(values_of, grammar.records(text[: records[heading.top].start], True)))
    advice = prepare_advice(lines, [[], *above][-1], heading, request, quotes_may_be_text)
    firsts = [list(filter(None, values[:_SAMPLED_VALUES])) for values in sample.values]
    numeric = [index for index, values in enumerate(firsts) if mostly_values(values)]
    stray_quotes = (
        None if options.quote else StrayQuoteCheck(grammar, width, numeric, quotes_may_be_text)
    )
    return DelimitedReader(
        notes=[*opening.notes, *describe_grammar(grammar, options), *heading.notes, *layout.notes],
        warnings=warnings,
        precedent=layout.precedent,
        body=opening.offset(body),
        detected_options=detected_options | dialect_options(grammar),
        codec=opening.codec,
        event_bytes=opening.line_bytes / layout.events_per_line,
        splitter=Splitter(grammar, width, layout.wanted, sample.n_spare, advice, stray_quotes),
        layout=layout,
    )


def _uncomment_header(
    records: list[Record], grammar: Grammar, options: ReadOptions
) -> list[Record]:
    """Turn a commented header such as `# user,item`, as NumPy writes it, into a normal record."""
    first = next((i for i, record in enumerate(records) if any(values_of(record))), 0)
    if first == 0 or records[first - 1].kind != "comment" or options.header is False:
        return records
    comment, below = records[first - 1], values_of(records[first])
    header = replace(grammar, comment=b"").record(comment.fields[0].lstrip(b"#%/ "), 0, True)
    if header is None or len(header.fields) != len(below) or is_plain_header(below, options):
        return records
    if not is_plain_header(values_of(header), options):
        return records
    plain = header._replace(start=comment.start, end=comment.end)
    return [*records[: first - 1], plain, *records[first:]]


def _refuse_unless_blank(records: list[Record], opening: Opening, request: Request) -> None:
    for record in records:
        if record.kind == "malformed" or any(values_of(record)):
            line = arrays.to_text(opening.text[record.start : record.end]).strip()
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
    """Return `layout` with its header decoded and checked as column ids."""
    tally = Tally()
    try:
        ids = read_ids(arrays.from_bytes(header.fields), "column", layout.id_rules, tally)
        if ids.bad.any():
            raise Fault(0, f"a name {ids.problem}")
    except Fault as fault:
        raise InputError(f"{request.file.label}, header: {fault.problem}.") from None
    names = [name for name in ids.values.to_pylist() if name][1 - len(layout.header) :]
    warnings = (*layout.warnings, *tally.warnings.values())
    return replace(layout, header=(layout.header[0], *names), warnings=warnings)
