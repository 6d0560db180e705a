"""Excel workbooks (.xlsx)."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import openpyxl
import pyarrow as pa

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import Events, Tally
from dask_dclbm.readers.fields.batches import Batch
from dask_dclbm.readers.fields.durations import AS_SECONDS
from dask_dclbm.readers.fields.ids import SPACES
from dask_dclbm.readers.fields.request import SAMPLE_LINES, Request
from dask_dclbm.readers.fields.rounding import SPREADSHEET_DIGITS, warn_of_rounding
from dask_dclbm.readers.fields.weights import LIKELY_POINT
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader
from dask_dclbm.readers.formats.tabular.heading import Heading, find_heading
from dask_dclbm.readers.formats.tabular.lines import is_plain_header
from dask_dclbm.readers.formats.tabular.wide import Layout, plan_table

_BATCH_CELLS = 2**17
_BYTES_PER_EVENT = 15
_MAX_ROWS = 2**20  # Excel's own limit.


class _Duration(str):
    """The text of a cell that holds a length of time."""

    seconds: str


class _Rounded(str):
    """The text of a number that has more digits than a cell keeps."""


@dataclass(frozen=True, kw_only=True)
class WorkbookReader(Reader):
    """A table on one sheet. Spans and positions count its rows."""

    sheet: str
    first_row: int
    margin: int  # Empty columns to the left of the table.
    layout: Layout

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        return [FileSpan(self.first_row, None, content.file.size // _BYTES_PER_EVENT)]

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        wanted = self.layout.wanted
        with _open(file) as book:
            rows = islice(enumerate(_rows(book[self.sheet])), span.start, None)
            filled = ((number, row[self.margin :]) for number, row in rows if any(row))
            while lines := list(islice(filled, _BATCH_CELLS // len(wanted) + 1)):
                fields = {index: self._field(lines, index, tally) for index in wanted}
                numbers = [number for number, _ in lines]
                yield self.layout.events(Batch(fields, numbers.__getitem__), tally)

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        return f"sheet '{printable(self.sheet)}', line {position + 1}"

    def _field(self, lines: list[tuple[int, list[str]]], index: int, tally: Tally) -> pa.Array:
        """Return one field of some numbered rows, as the text that its role needs."""
        texts = [row[index] if index < len(row) else "" for _, row in lines]
        role = self.layout.role_of(index)
        if role == "weight":
            texts = [text.seconds if type(text) is _Duration else text for text in texts]
        elif role in ("row", "column") and (found := [t for t in texts if type(t) is _Rounded]):
            warn_of_rounding(found[0], role, tally)
        return arrays.from_bytes([text.encode() for text in texts])


def inspect(request: Request) -> WorkbookReader | None:
    """Return the reader of the sheet that holds a table, or None if none does."""
    options, label = request.options, request.file.label
    with _open(request.file) as book:
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is not None and options.sheet not in titles:
            raise InputError(
                f"{label} has no sheet '{printable(options.sheet)}'. "
                f"Give --sheet one of: {printable(', '.join(titles), 300)}."
            )
        tables = {
            sheet.title: table
            for sheet in book.worksheets
            if sheet.title == options.sheet
            or (not options.sheet and sheet.sheet_state == "visible")
            if (table := _find_table(sheet, request))
        }
    plain = [
        name for name, (top, _) in tables.items() if is_plain_header(top.sample.names, options)
    ]
    candidates = plain or list(tables)
    if len(candidates) > 1:
        raise InputError(
            f"{label} has tables on several sheets: {printable(', '.join(candidates), 300)}. "
            "Choose one with --sheet."
        )
    if not candidates:
        return None
    heading, margin = tables[candidates[0]]
    layout = plan_table(heading.sample, request, LIKELY_POINT, strict_encoding=True)
    others = printable(", ".join(title for title in titles if title != candidates[0]), 200)
    sheet_note = f"Sheet '{printable(candidates[0])}'; not read: {others} (--sheet)."
    has_durations = any(
        type(text) is _Duration
        for index, texts in enumerate(heading.sample.values)
        if layout.role_of(index) == "weight"
        for text in texts
    )
    return WorkbookReader(
        notes=[*heading.notes, *layout.notes, *[AS_SECONDS] * has_durations],
        warnings=[*[sheet_note] * bool(others), *heading.warnings, *layout.warnings],
        precedent=layout.precedent,
        sheet=candidates[0],
        first_row=(options.skip_lines or 0) + heading.body,
        margin=margin,
        layout=layout,
    )


@contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    with file.open_for_library(MemoryError) as stream:
        members = zipfile.ZipFile(stream).filelist
        limits.check_unpacked(file.label, sum(member.file_size for member in members))
        with warnings.catch_warnings(action="ignore"):  # About styles that openpyxl does not keep.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        yield book


def _find_table(sheet: Any, request: Request) -> tuple[Heading, int] | None:
    skip = request.options.skip_lines or 0
    rows = list(islice(_rows(sheet), skip, skip + SAMPLE_LINES))
    filled = [[index for index, value in enumerate(row) if value] for row in rows]
    margin = min((indices[0] for indices in filled if len(indices) > 1), default=0)
    width = max((indices[-1] + 1 for indices in filled if indices), default=0)
    lines = [(row + [""] * width)[margin:width] for row in rows]
    heading = find_heading(lines, request)
    return (heading, margin) if heading and any(map(any, lines[heading.body :])) else None


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs declare a size that leaves rows out.
    for number, row in enumerate(sheet.iter_rows()):
        if number == _MAX_ROWS:
            raise ValueError(f"a sheet has more than the limit of {_MAX_ROWS:,} rows")
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, timedelta):
        return _duration(str(value), value)
    if isinstance(value, time) and "AM/PM" not in cell.number_format.upper():
        # A sheet gives 0:05:30 this type whether it is a time of day or a length of time.
        return _duration(value.isoformat(), datetime.combine(date.min, value) - datetime.min)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
        if abs(value) >= 10**SPREADSHEET_DIGITS:
            return _Rounded(_number_or_text(value, cell))
    return _number_or_text(value, cell)


def _number_or_text(value: object, cell: Any) -> str:
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # The sheet shows 007.
    return arrays.to_text(value).strip(SPACES)


def _duration(text: str, length: timedelta) -> _Duration:
    duration = _Duration(text)
    duration.seconds = repr(length.total_seconds())
    return duration
