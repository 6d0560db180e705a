"""Heuristics that tell a line of field names from a line of values."""

import re
from collections import Counter
from math import prod

from dask_dclbm.errors import printable
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.ids import NULL
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.fields.times import looks_like_time
from dask_dclbm.readers.fields.weights import is_number

Line = list[str]


def is_plain_header(line: Line, options: ReadOptions) -> bool:
    """Tell whether `line` is clearly a header, whatever the lines around it hold."""
    flags = (options.row, options.column, options.weight, options.time)
    named = [flag for flag in flags if isinstance(flag, str) and not flag.isdigit()]
    named = [flag for flag in named if flag != "none"]
    if width_of(line) < 2:
        return False
    if named and all(names.find_field(line, flag) for flag in named):
        return True
    usual = [name for name in line if names.is_usual(name)]
    has_weight = len(usual) >= 2 and any(map(names.is_weight, usual))
    return (names.name_both_sides(usual) or has_weight) and not any(map(is_value, line))


def header_evidence(first: Line, rest: list[Line], request: Request) -> bool | None:
    """Tell whether `first` is the header of the lines `rest`. None means there is no evidence."""
    options, earlier = request.options, request.precedent
    if options.layout == "wide" or is_plain_header(first, options):
        return True
    if earlier and earlier.is_named_by(first):
        return True
    rest = [line for line in rest if line != first and len(line) >= width_of(first)]
    columns = columns_of(rest, width_of(first))
    if any(map(is_value, first)):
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
        shape_of(name) in map(shape_of, column) and re.search(r"\d", name) for name, column in pairs
    ):
        return False
    if any(mostly_values(column) for _, column in pairs):
        return True
    if all(map(names.is_usual, filter(None, first))):
        return True
    if any(name in column for name, column in pairs):
        return False
    # If this mistakes an event for a header, the unknown names are refused later. Nothing is lost.
    is_new = prod(_chance_of_a_new_value(column) for _, column in pairs) < 0.001
    return True if is_new and earlier and earlier.row and request.conventions.binding else None


def lacks_first_name(first: Line, rest: list[Line], options: ReadOptions) -> bool:
    """Tell whether `first` is a header with no field above the row names, as R writes it."""
    if len(first) < 2 or not rest or not all(first):
        return False
    if any(len(line) != len(first) + 1 for line in rest) or not any(line[-1] for line in rest):
        return False
    if options.layout == "wide":
        return True
    row_names = [line[0] for line in rest]
    if any(map(is_value, first)) or len(set(row_names)) < len(rest):
        return False
    if is_plain_header(first, options):
        return len(rest) > 1 and row_names == [str(number + 1) for number in range(len(rest))]
    return all(is_number(value) for line in rest for value in line[1:] if value)


def columns_of(lines: list[Line], width: int) -> list[list[str]]:
    """Return the values that are not empty of each of the first `width` fields."""
    return [[line[i] for line in lines if i < len(line) and line[i]] for i in range(width)]


def is_value(text: str) -> bool:
    """Tell whether `text` is a number, a time or a null, and so not a field's name."""
    return is_number(text) or text == NULL or looks_like_time(text)


def mostly_values(column: list[str]) -> bool:
    """Tell whether most values of a field are numbers or times."""
    return sum(map(is_value, column)) > 0.8 * len(column)


def shape_of(text: str) -> str:
    """Replace runs of digits and long hexadecimal ids by 0, so that u17 and u204 are equal."""
    return re.sub(r"\d+", "0", re.sub(r"[\da-fA-F-]{8,}", "0", text))


def width_of(line: Line) -> int:
    """Return the number of fields up to the last that is not empty."""
    width = len(line)
    while width and not line[width - 1]:
        width -= 1
    return width


def n_filled(line: Line) -> int:
    """Return the number of fields that are not empty."""
    return len(line) - line.count("")


def commonest(widths: list[int]) -> int:
    """Return the most common width, preferring the greater in a tie."""
    return max((count, width) for width, count in Counter(widths).items())[1]


def quoted(line: Line) -> str:
    """Return a line as a message shows it."""
    return f"'{printable(', '.join(line[: width_of(line)]), 70)}'"


def _chance_of_a_new_value(column: list[str]) -> float:
    """Return the Good-Turing estimate of the chance that the next value has not been seen."""
    return (list(Counter(column).values()).count(1) + 1) / (len(column) + 1)
