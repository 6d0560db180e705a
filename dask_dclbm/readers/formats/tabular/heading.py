"""The top of a table: its title, its header, and a sample of its fields."""

import re
from dataclasses import dataclass, replace

from dask_dclbm.readers.events import counted
from dask_dclbm.readers.fields.conventions import AS_IN_FORMAT_1
from dask_dclbm.readers.fields.log_layout import UNDERLINE
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.formats.tabular.lines import (
    Line,
    commonest,
    header_evidence,
    is_value,
    lacks_first_name,
    n_filled,
    quoted,
    width_of,
)
from dask_dclbm.readers.formats.tabular.titles import TITLE_LINES, find_top
from dask_dclbm.readers.formats.tabular.wide import may_be_wide


@dataclass(frozen=True)
class Heading:
    """The top of a table. `top` is the index of its first line among the sampled lines."""

    top: int
    has_header: bool
    sample: FieldSample
    notes: list[str]
    warnings: list[str]

    @property
    def body(self) -> int:
        """The index of the first line below the header and its underline, if there are any."""
        return self.top + self.has_header + self.sample.underlined


def find_heading(lines: list[Line], request: Request) -> Heading | None:
    """Return the top of the table in `lines`, or None if no line has two fields."""
    if not any(width_of(line) >= 2 for line in lines):
        return None
    options = request.options
    notes: list[str] = []
    warnings: list[str] = []
    underline = None if options.header is False else _find_underline(lines)
    if underline and request.conventions.first_rules:
        warnings.append(f"The line of dashes is read like any other, {AS_IN_FORMAT_1}.")
        underline = None
    lines = [[] if index == underline else line for index, line in enumerate(lines)]
    top = find_top(lines, request)
    first, rest = lines[top], [line for line in lines[top + 1 :] if any(line)]
    if above := [line for line in lines[:top] if any(line)]:
        warnings.append(
            f"Passed over {counted(len(above), 'line')} above the table, from "
            f"{quoted(above[0])} (--skip-lines overrides this)."
        )
    if options.header is not False and lacks_first_name(first, rest, options):
        first = ["", *first]
    underlined, evidence = underline == top + 1, options.header
    if evidence is None:
        evidence = underlined or header_evidence(first, rest, request)
    has_header = _expects_header(first, rest, request) if evidence is None else evidence
    if options.header is None:
        said = f"No header: the first line, {quoted(first)}, is an event (--header overrides this)."
        if has_header:
            said = f"Header: {quoted(first)} (--no-header reads it as an event)."
        elif evidence is not None:
            said = "No header: the first line is an event (--header overrides this)."
        (warnings if evidence is None else notes).append(said)
    notes += ["The dashes under the header are passed over."] * underlined

    sample = _sample(first, rest) if has_header else _sample(None, [first, *rest])
    sample, earlier = replace(sample, underlined=underlined), request.precedent
    if not has_header and earlier and earlier.row and len(earlier.names) in sample.widths:
        n_added = len(earlier.names) - len(sample.names)
        values = [*sample.values, *([] for _ in range(n_added))]
        sample = FieldSample(list(earlier.names), values, n_spare=sample.n_spare - n_added)
        notes.append("The fields are named as in the log's other files.")
    elif not (has_header or options.layout or options.row or options.weight) and may_be_wide(
        sample
    ):
        notes.append("Read as a log, an event a line. For a matrix, give --layout wide.")
    return Heading(top, has_header, sample, notes, warnings)


def _find_underline(lines: list[Line]) -> int | None:
    """Return the first line of dashes under names, as the shells of databases print it."""
    for index, line in enumerate(lines[1:TITLE_LINES], 1):
        if re.fullmatch(UNDERLINE, "".join(line)):
            above = lines[index - 1]
            if n_filled(above) >= 2 and not any(map(is_value, above)):
                return index
    return None


def _expects_header(first: Line, rest: list[Line], request: Request) -> bool:
    """Guess without evidence. First files mostly have a header; a later one would match theirs."""
    if request.precedent and request.conventions.binding:
        return False
    return bool(first[-1]) or not any(width_of(line) == len(first) for line in rest)


def _sample(header: Line | None, body: list[Line]) -> FieldSample:
    usual = commonest([len(line) for line in body] or [0])
    width = max((width_of(line) for line in body if len(line) == usual), default=0)
    if header is not None:
        width = max(width_of(header), min(len(header), width))
    fitting = [line for line in body if len(line) >= width >= width_of(line)]
    values = [[line[index] for line in fitting] for index in range(width)]
    if header is None:
        return FieldSample([""] * width, values, has_header=False, n_spare=usual - width)
    return FieldSample(header[:width], values)
