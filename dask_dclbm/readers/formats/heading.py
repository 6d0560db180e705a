"""Where a table starts below any title, and whether its first line is a header."""

import re
from collections import Counter
from dataclasses import dataclass

from dask_dclbm.errors import printable
from dask_dclbm.readers.events import counted
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.roles import FieldSample, Request
from dask_dclbm.readers.fields.times import looks_like_time
from dask_dclbm.readers.fields.weights import is_number
from dask_dclbm.readers.formats.wide import may_be_wide
from dask_dclbm.readers.options import ReadOptions

SAMPLE_LINES = 1000

_TITLE_LINES = 30

Line = list[str]


@dataclass(frozen=True)
class Heading:
    """The top of a table. `top` indexes the lines that it was found in."""

    top: int
    has_header: bool
    sample: FieldSample
    notes: list[str]

    @property
    def body(self) -> int:
        """The line after any header."""
        return self.top + self.has_header


def find_heading(lines: list[Line], request: Request) -> Heading | None:
    """Return the top of the table in `lines`, or None if no line has two fields."""
    if not any(_width(line) >= 2 for line in lines):
        return None
    options = request.options
    filled = [index for index, line in enumerate(lines) if any(line)]
    top = filled[0] if options.skip_lines is not None else _find_top(lines, filled, options)
    first, rest = lines[top], [line for line in lines[top + 1 :] if any(line)]
    if options.header is not False and _lacks_corner(first, rest, options):
        first = ["", *first]
    has_header = _is_header(first, rest, request) if options.header is None else options.header
    sample = _sample(first, rest) if has_header else _sample(None, [first, *rest])

    notes = []
    if above := [lines[index] for index in filled if index < top]:
        notes.append(
            f"Passed over {counted(len(above), 'line')} above the table, from "
            f"{_quote(above[0])} (--skip-lines overrides this)."
        )
    if options.header is None and has_header:
        notes.append(f"Header: {_quote(first)} (--no-header reads it as an event).")
    elif options.header is None:
        notes.append("No header: the first line is an event (--header overrides this).")
    earlier = request.precedent
    if not has_header and earlier and earlier.row and len(earlier.names) == len(sample.names):
        sample = FieldSample(list(earlier.names), sample.values)
        notes.append("The fields are named as in the log's other files.")
    elif not (has_header or options.layout or options.row or options.weight) and may_be_wide(
        sample
    ):
        notes.append("Read as a log, an event a line. For a matrix, give --layout wide.")
    return Heading(top, has_header, sample, notes)


def is_plain_header(line: Line, options: ReadOptions) -> bool:
    """Tell whether `line` names the fields so plainly that it is a header wherever it stands."""
    flags = (options.row, options.column, options.weight, options.time)
    named = [flag for flag in flags if isinstance(flag, str) and not flag.isdigit()]
    named = [flag for flag in named if flag != "none"]
    if _width(line) < 2:
        return False
    if named and all(names.find_field(line, flag) for flag in named):
        return True
    usual = [name for name in line if names.is_usual(name)]
    has_weight = len(usual) >= 2 and any(map(names.is_weight, usual))
    return (names.name_both_sides(usual) or has_weight) and not any(map(_is_value, line))


def _sample(header: Line | None, body: list[Line]) -> FieldSample:
    usual = _commonest([len(line) for line in body] or [0])
    width = max((_width(line) for line in body if len(line) == usual), default=0)
    if header is not None:
        width = max(_width(header), min(len(header), width))
    fitting = [line for line in body if len(line) >= width >= _width(line)]
    values = [[line[index] for line in fitting] for index in range(width)]
    return FieldSample(
        [""] * width if header is None else header[:width], values, header is not None
    )


def _find_top(lines: list[Line], filled: list[int], options: ReadOptions) -> int:
    tabular = [lines[index] for index in filled if _n_filled(lines[index]) >= 2] or lines
    usual = _commonest([_width(line) for line in tabular])
    later = tabular[len(tabular) // 2 :]
    narrowest = min((_width(line) for line in later if len(line) >= usual), default=usual)
    widest = max(usual, *map(len, later))
    fitting = [
        index
        for index in filled
        if _n_filled(lines[index]) >= 2
        and len(lines[index]) >= usual
        and min(narrowest, usual) <= _width(lines[index]) <= widest
    ] or filled
    if options.header is not False:
        for index in filled[:_TITLE_LINES]:
            # Details of an export, such as `Created,2026-03-01`, can be as wide as the table.
            above = [lines[other] for other in fitting if other < index]
            set_apart = len(above) <= 2 or not any(lines[index - 1])
            if is_plain_header(lines[index], options) and set_apart:
                return index
        if fitting[0] - 1 in filled:
            line, rest = lines[fitting[0] - 1], [lines[index] for index in fitting]
            if _lacks_corner(line, rest, options) or _lacks_last_name(line, rest[0]):
                return fitting[0] - 1
    return fitting[0]


def _lacks_last_name(first: Line, below: Line) -> bool:
    """Tell whether `first` is a header over values, with no name for its last field."""
    all_but_one = len(first) == len(below) == _n_filled(first) + 1 > 2
    return all_but_one and not any(map(_is_value, first)) and any(map(_is_value, below))


def _lacks_corner(first: Line, rest: list[Line], options: ReadOptions) -> bool:
    """Tell whether `first` is a header that leaves out the row names, as R writes it."""
    if len(first) < 2 or not rest or not all(first):
        return False
    if any(len(line) != len(first) + 1 for line in rest) or not any(line[-1] for line in rest):
        return False
    if options.layout == "wide":
        return True
    row_names = [line[0] for line in rest]
    if any(map(_is_value, first)) or len(set(row_names)) < len(rest):
        return False
    if is_plain_header(first, options):
        return len(rest) > 1 and row_names == [str(number + 1) for number in range(len(rest))]
    return all(is_number(value) for line in rest for value in line[1:] if value)


def _is_header(first: Line, rest: list[Line], request: Request) -> bool:
    options, earlier = request.options, request.precedent
    if options.layout == "wide" or is_plain_header(first, options):
        return True
    if earlier and earlier.is_named_by(first):
        return True
    rest = [line for line in rest if line != first and len(line) >= _width(first)]
    columns = [[line[index] for line in rest if line[index]] for index in range(_width(first))]
    if any(map(_is_value, first)):
        # The columns of a wide table may be named by numbers or dates.
        corner = first[0] == "" or names.is_usual(first[0])
        row_names = [first[0], *columns[0]]
        wide = len(first) >= 3 and all(is_number(v) for column in columns[1:] for v in column)
        distinct = len(set(row_names)) == len(row_names) and len(set(first)) == len(first)
        return corner and wide and distinct
    pairs = [
        (name, column) for name, column in zip(first, columns, strict=False) if name and column
    ]
    if any(
        _shape(name) in map(_shape, column) and re.search(r"\d", name) for name, column in pairs
    ):
        return False
    if any(sum(map(_is_value, column)) > 0.8 * len(column) for _, column in pairs):
        return True
    if all(map(names.is_usual, filter(None, first))):
        return True
    # Nothing speaks for a header. Most first files have one; a later file's would match it.
    return earlier is None and not any(name in column for name, column in pairs)


def _is_value(text: str) -> bool:
    return is_number(text) or looks_like_time(text)


def _shape(text: str) -> str:
    """Return what u17 and u204 have in common, and what all long hexadecimal ids do."""
    return re.sub(r"\d+", "0", re.sub(r"[\da-fA-F-]{8,}", "0", text))


def _width(line: Line) -> int:
    width = len(line)
    while width and not line[width - 1]:
        width -= 1
    return width


def _n_filled(line: Line) -> int:
    return len(line) - line.count("")


def _commonest(widths: list[int]) -> int:
    return max((count, width) for width, count in Counter(widths).items())[1]


def _quote(line: Line) -> str:
    return f"'{printable(', '.join(line[: _width(line)]), 70)}'"
