"""Detect the separator, the quotes and the escapes of delimited text."""

import re
from collections import Counter
from dataclasses import replace
from itertools import islice

from dask_dclbm.errors import printable
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers import arrays
from dask_dclbm.readers.fields.ids import SPACES
from dask_dclbm.readers.fields.request import SAMPLE_LINES, Request
from dask_dclbm.readers.formats.base.line_ends import line_end
from dask_dclbm.readers.formats.base.text import Opening
from dask_dclbm.readers.formats.delimited.grammar import BLANKS, Grammar, Record
from dask_dclbm.readers.formats.tabular.lines import is_plain_header

# In order of preference: a mark that is rare inside values is more likely to separate them.
_SEPARATORS = (b"\t", b"\x01", b"\x1f", b";", b"|", b"::", b",", BLANKS)
_NAMED = {"tab": b"\t", "space": BLANKS}
_ESCAPES = {None: None, "backslash": True, "none": False}
_EXCEL_HINT = re.compile(rb'"?sep=([\t!#-~])"?(?:\r\n?|\n)')
_SNIFFED_LINES = 100


def sample_records(opening: Opening, request: Request) -> tuple[Grammar, list[Record]]:
    """Return the dialect of a file and its first records."""
    final = opening.is_all and not request.hold_last_line
    grammar, start = _choose_grammar(opening.text, final, request.options)
    return grammar, list(islice(grammar.records(opening.text, final, start), SAMPLE_LINES))


def _choose_grammar(text: bytes, final: bool, options: ReadOptions) -> tuple[Grammar, int]:
    """Return the dialect of `text`, and where it starts below a `sep=` line or --skip-lines."""
    hint = _EXCEL_HINT.match(text)
    start = hint.end() if hint and not options.skip_lines else 0
    for _ in range(min(options.skip_lines or 0, len(text))):
        start = line_end(text, start)
    text = text[start:]
    quote = b"" if options.quote == "none" else (options.quote or '"').encode()
    comment = options.comment.encode() if options.comment else None
    comment = b"" if comment == b"none" else comment
    given = options.separator and options.separator.replace("\\t", "\t")
    chosen = _NAMED.get(given, given.encode()) if given else hint and hint[1]
    marks = [chosen] if chosen else [mark for mark in _SEPARATORS if mark in text] or [b","]
    grammars = [Grammar(mark, quote, comment, _ESCAPES[options.escape]) for mark in marks]
    score = _score_as_lists if options.layout == "lists" else _score_as_table
    grammar = grammars[0]
    if len(grammars) > 1:
        grammar = max(grammars, key=lambda one: score(_sniff(one, text, final), one, text, options))
    if grammar.escapes is None and quote and b"\\" + quote in text:
        plain, escaped = (replace(grammar, escapes=escapes) for escapes in (False, True))
        if _count_fitting(escaped, text, final) > _count_fitting(plain, text, final):
            return escaped, start
    return grammar, start


def values_of(record: Record) -> list[str]:
    """Return the fields of a record as text. A comment or a broken line has none."""
    fields = record.fields if record.kind == "fields" else []
    return [arrays.to_text(field).strip(SPACES) for field in fields]


def dialect_options(grammar: Grammar) -> dict[str, str]:
    """Return the options that choose this dialect again."""
    named = (name for name, mark in _NAMED.items() if mark == grammar.separator)
    escape = {"escape": "backslash"} if grammar.escapes else {}
    return {"separator": next(named, grammar.separator.decode()), **escape}


def describe_grammar(grammar: Grammar, options: ReadOptions) -> list[str]:
    """Return a note on each part of the dialect that was guessed."""
    return [
        f"{option.title()} '{printable(value)}' (--{option})."
        for option, value in dialect_options(grammar).items()
        if getattr(options, option) is None
    ]


def _sniff(grammar: Grammar, text: bytes, final: bool) -> list[list[str]]:
    records = (record for record in grammar.records(text, final) if record.kind != "comment")
    sniffed = [(record, values_of(record)) for record in islice(records, _SNIFFED_LINES)]
    return [line for record, line in sniffed if any(line) or record.kind == "malformed"]


def _score_as_table(
    lines: list[list[str]], grammar: Grammar, text: bytes, options: ReadOptions
) -> float:
    """Return how much like a table `text` is in this dialect."""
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


def _score_as_lists(
    lines: list[list[str]], grammar: Grammar, text: bytes, options: ReadOptions
) -> float:
    """Return the share of the lines that this dialect splits. Blanks must split far more."""
    share = sum(len(line) >= 2 for line in lines) / max(len(lines), 1)
    return share * (0.3 if grammar.separator == BLANKS else 1)


def _count_fitting(grammar: Grammar, text: bytes, final: bool) -> int:
    widths = Counter(len(r.fields) for r in grammar.records(text, final) if r.kind == "fields")
    return max(widths.values(), default=0)
