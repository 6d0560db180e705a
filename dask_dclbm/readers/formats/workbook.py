"""Excel workbooks (.xlsx)."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time
from itertools import islice
from typing import Any

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.events import Events, Fault, Tally
from dask_dclbm.readers.fields.conversion import Batch
from dask_dclbm.readers.fields.ids import SPACES
from dask_dclbm.readers.fields.roles import Request
from dask_dclbm.readers.fields.weights import LIKELY_POINT
from dask_dclbm.readers.formats.heading import SAMPLE_LINES, Heading, find_heading
from dask_dclbm.readers.formats.lines import is_plain_header
from dask_dclbm.readers.formats.reader import FileSpan, Reader
from dask_dclbm.readers.formats.wide import Layout, plan_table
from dask_dclbm.readers.sources.content import Content, InputFile

_BATCH_CELLS = 2**17
_BYTES_PER_EVENT = 15
_MOST_ROWS = 2**20  # Excel's own limit.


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
                fields = {
                    index: arrays.from_bytes(
                        [row[index].encode() if index < len(row) else b"" for _, row in lines]
                    )
                    for index in wanted
                }
                numbers = [number for number, _ in lines]
                yield self.layout.events(Batch(fields, numbers.__getitem__), tally)

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        return f"sheet '{printable(self.sheet)}', line {position + 1}"


def inspect_workbook(request: Request) -> WorkbookReader | None:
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
    return WorkbookReader(
        notes=[*heading.notes, *layout.notes],
        warnings=[*[sheet_note] * bool(others), *heading.warnings, *layout.warnings],
        precedent=layout.precedent,
        sheet=candidates[0],
        first_row=(options.skip_lines or 0) + heading.body,
        margin=margin,
        layout=layout,
    )


@contextmanager
def _open(file: InputFile) -> Iterator[Any]:
    import openpyxl

    with file.open_seekable() as stream:
        limits.check_unpacked(
            file.label, sum(m.file_size for m in zipfile.ZipFile(stream).filelist)
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # About styles that it does not keep.
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            yield book
        except (InputError, Fault, MemoryError):
            raise
        except Exception as error:  # openpyxl lets through whatever its parsers raise.
            raise file.damaged(error) from None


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
        if number == _MOST_ROWS:
            raise ValueError(f"a sheet has more than the limit of {_MOST_ROWS:,} rows")
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # The sheet shows 007.
    return arrays.shown(value).strip(SPACES)
