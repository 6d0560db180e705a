"""Find where a table starts, skipping a title but never an event."""

from dask_dclbm.errors import InputError
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.events import counted
from dask_dclbm.readers.fields.list_hints import LISTS_ADVICE
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.tabular.lines import (
    Line,
    columns_of,
    commonest,
    header_evidence,
    is_plain_header,
    is_value,
    lacks_first_name,
    mostly_values,
    n_filled,
    quoted,
    shape_of,
    width_of,
)

TITLE_LINES = 30


def find_top(lines: list[Line], request: Request) -> int:
    """Return the first line of the table in `lines`: its header, or else its first event."""
    options = request.options
    filled = [index for index, line in enumerate(lines) if any(line)]
    if options.skip_lines is not None:
        return filled[0]
    top = _first_fitting(lines, filled, options)
    above = [index for index in range(top) if n_filled(lines[index]) >= 2]
    if not above:
        return top
    first, rest = lines[top], [line for line in lines[top + 1 :] if any(line)]
    headed = header_evidence(first, rest, request) if options.header is None else options.header
    columns = columns_of(rest if headed else [first, *rest], len(first))
    events = _EventProfile(columns)
    possible = [index for index in above if events.may_include(lines[index], not headed)]
    if len(possible) == 1 and _ends_before_weight(lines[possible[0]], options):
        return top
    if not headed:
        # Their last fields may be empty, while those of all later lines are not.
        whole = [
            index
            for index in possible
            if width_of(lines[index]) <= len(first) <= len(lines[index])
            and (events.resemble(lines[index]) or all(map(any, lines[index:top])))
        ]
        if whole:
            top = whole[0]
            _check_first_event(lines[top], events, request)
    left = [lines[index] for index in possible if index < top]
    alike = left if len(left) > TITLE_LINES and not headed else list(filter(events.resemble, left))
    if len(alike) > 1 or (alike and not events.may_be_size_line(alike[0])):
        where = "above the header" if headed else "with other fields than the table below"
        lists = f" {LISTS_ADVICE}" * request.suits_lists()
        raise InputError(
            f"{request.file.label} starts with {counted(len(alike), 'line')} {where}, such as "
            f"{quoted(alike[0])}, that may hold events. If they do, put them in a file of their "
            f"own. If they are a title, give its length with --skip-lines.{lists}"
        )
    return top


class _EventProfile:
    """What the events of a table look like, going by the values of each field."""

    def __init__(self, columns: list[list[str]]) -> None:
        self._values = [set(column) for column in columns]
        self._shapes = [set(map(shape_of, values)) for values in self._values]
        self._numeric = list(map(mostly_values, columns))

    def may_include(self, line: Line, leniently: bool) -> bool:
        """Tell whether `line` has numbers or dates where the events do; if `leniently`, in any."""
        fits = [
            self._fits(index, text) for index, text in self._cells(line) if self._numeric[index]
        ]
        return all(fits) or (leniently and any(fits))

    def may_be_size_line(self, line: Line) -> bool:
        """Tell whether `line` could state the numbers of rows and columns, as some files do."""
        least = min(map(len, self._values[:2]))
        return all(text.isdecimal() and float(text) >= least for text in line if text)

    def resemble(self, line: Line) -> bool:
        """Tell whether each value of `line` is like those below it, or some word recurs there."""
        cells = self._cells(line)
        recurs = any(text in self._values[i] and not is_value(text) for i, text in cells)
        return recurs or all(self._fits(index, text) for index, text in cells)

    def _cells(self, line: Line) -> list[tuple[int, str]]:
        return [(index, text) for index, text in enumerate(line[: len(self._values)]) if text]

    def _fits(self, index: int, text: str) -> bool:
        return shape_of(text) in self._shapes[index] or (self._numeric[index] and is_value(text))


def _check_first_event(line: Line, events: _EventProfile, request: Request) -> None:
    """Refuse a first line that is shorter than the later ones, if it is not safe to read it."""
    if request.conventions.first_rules:
        raise InputError(
            f"{request.file.label} starts with events, such as {quoted(line)}, that the release "
            "which began the store took for a title, so the store may lack those of earlier "
            "files. Give --rebuild to read all the logs again, or --skip-lines 0 to add this one "
            "in full."
        )
    if request.options.header is None and not events.may_include(line, leniently=False):
        raise InputError(
            f"{request.file.label} starts with {quoted(line)}, which could be an event or a title. "
            "Give --no-header if it is an event, or --skip-lines with the length of the title."
        )


def _ends_before_weight(line: Line, options: ReadOptions) -> bool:
    weight = str(options.weight)
    return weight.isdecimal() and width_of(line) < int(weight)


def _first_fitting(lines: list[Line], filled: list[int], options: ReadOptions) -> int:
    """Return the first line that is a clear header or has the table's usual width."""
    tabular = [lines[index] for index in filled if n_filled(lines[index]) >= 2] or lines
    usual = commonest([width_of(line) for line in tabular])
    later = tabular[len(tabular) // 2 :]
    narrowest = min((width_of(line) for line in later if len(line) >= usual), default=usual)
    widest = max(usual, *map(len, later))
    fitting = [
        index
        for index in filled
        if n_filled(lines[index]) >= 2
        and len(lines[index]) >= usual
        and min(narrowest, usual) <= width_of(lines[index]) <= widest
    ] or filled
    if options.header is not False:
        for index in filled[:TITLE_LINES]:
            # Details of an export, such as `Created,2026-03-01`, can be as wide as the table.
            above = [lines[other] for other in fitting if other < index]
            set_apart = len(above) <= 2 or not any(lines[index - 1])
            if is_plain_header(lines[index], options) and set_apart:
                return index
        if fitting[0] - 1 in filled:
            line, rest = lines[fitting[0] - 1], [lines[index] for index in fitting]
            if lacks_first_name(line, rest, options) or _lacks_last_name(line, rest[0]):
                return fitting[0] - 1
    return fitting[0]


def _lacks_last_name(first: Line, below: Line) -> bool:
    """Tell whether `first` is a header over values, with no name for its last field."""
    all_but_one = len(first) == len(below) == n_filled(first) + 1 > 2
    return all_but_one and not any(map(is_value, first)) and any(map(is_value, below))
