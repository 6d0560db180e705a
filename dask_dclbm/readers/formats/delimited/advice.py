"""Explain a line that does not fit its table.

A flag is advised only if the file's first lines read sensibly with it. Otherwise following the
advice would turn an error into a wrong matrix.
"""

import re
from dataclasses import dataclass, replace

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.events import counted
from dask_dclbm.readers.fields.list_hints import LISTS_ADVICE, PAIRS_ADVICE, describe_pairs
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.delimited.dialects import values_of
from dask_dclbm.readers.formats.delimited.grammar import Grammar, Record
from dask_dclbm.readers.formats.tabular.heading import Heading
from dask_dclbm.readers.formats.tabular.lines import Line, commonest, shape_of

_SAMPLED_LINES = 100
# Such as `17:`, `[Heat]` and `== Heat ==`.
_PLAIN_CAPTION = re.compile(r".+:|\[.+\]|[=*-]{2,}+ *+\w.*[=*-]{2}")


@dataclass(frozen=True)
class BadLineAdvice:
    """What the first lines of a file show about the lines that do not fit it.

    Attributes:
        quotes_may_be_text: The file has no need of quoting.
        other_layout: Advice where the lines differ in length because they are no table.
        is_ragged: The lines vary so much in length that those which fit do so by chance.
        caption: The outline of a heading above the first events, which may recur above later ones.
    """

    quotes_may_be_text: bool = True
    other_layout: str = ""
    is_ragged: bool = False
    caption: str | None = None

    def describe(self, record: Record, line: bytes, width: int) -> tuple[str, bool]:
        """Return what is wrong with a line, and whether the other lines are right without it."""
        quoted = f"'{printable(arrays.to_text(line[:400]).rstrip(), 80)}'"
        if record.kind == "malformed":
            limit = f"{limits.MULTILINE_BYTES // 2**20} MiB"
            remedy = " (--quote none reads quotes as text)" * self.quotes_may_be_text
            return f"a quoted field in {quoted} is not properly closed within {limit}{remedy}", True
        values = values_of(record)
        problem = f"{quoted} has {counted(len(values), 'field')} where the table has {width}"
        if self.other_layout:
            return f"{problem}. {self.other_layout.removesuffix('.')}", False
        if len(values) < width and self._is_caption(values):
            remedy = "If it is, write its value as a field of each of those lines"
            return f"{problem}, and looks like a heading for the lines below it. {remedy}", False
        remedy = "see --separator, and --escape" if b"\\" in line else "see --separator"
        return f"{problem} ({remedy})", not self.is_ragged

    def _is_caption(self, values: Line) -> bool:
        if len(values) == 1 and _PLAIN_CAPTION.fullmatch(values[0]):
            return True
        return self.caption is not None and _outline(values) == self.caption


def prepare_advice(
    lines: list[Line], above: Line, heading: Heading, request: Request, quotes_may_be_text: bool
) -> BadLineAdvice:
    """Return the advice for the table in `lines`. `above` is the last line before the table."""
    body = [line for line in lines[heading.body :] if any(line)]
    lengths = [len(line) for line in lines[heading.top :] if len(line) >= 2 and any(line)] or [0]
    varies = lengths.count(commonest(lengths)) < 0.95 * len(lengths)
    other_layout = ""
    if pairs := describe_pairs([line[1:] for line in body[:_SAMPLED_LINES]]):
        other_layout = f"Its {pairs}, which cannot be read. {PAIRS_ADVICE}"
    elif varies and request.suits_lists():
        other_layout = LISTS_ADVICE
    is_ragged = varies and len(set(lengths)) > 2
    return BadLineAdvice(
        quotes_may_be_text, other_layout, is_ragged, _caption(above, body, heading)
    )


def needs_no_quoting(text: bytes, records: list[Record], grammar: Grammar) -> bool:
    """Tell whether `records` keep their fields, and mostly their values, if quotes are text."""
    plain, records, n_changed = replace(grammar, quote=b""), records[:_SAMPLED_LINES], 0
    for record in records if grammar.quote and grammar.quote in text else []:
        other = plain.record(text, record.start, final=True)
        if other and record.kind == "fields" and other.end == record.end:
            if len(other.fields) != len(record.fields):
                return False
            n_changed += other.fields != record.fields
    return 2 * n_changed < len(records)


def _caption(above: Line, body: list[Line], heading: Heading) -> str | None:
    """Return the shape of a line that stands above the first events and is no header."""
    if above and not heading.has_header:
        return _outline(above)
    if body and len(body[0]) < len(heading.sample.names):
        outline = _outline(body[0])
        return outline if outline in map(_outline, body[1:]) else None
    return None


def _outline(line: Line) -> str:
    """Replace words by `a` and numbers by 0, so that `Ana Lee, 12` and `Bo, 7` are equal."""
    return re.sub(r"[^\W\d]+(?: [^\W\d]+)?", "a", shape_of("\t".join(line)))
