"""Matrix Market: coordinate or array; real, integer or pattern; general or symmetric."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import COMMENT, Events, Tally
from dask_dclbm.readers.fields.batches import Batch, LineFilter
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.fields.weights import read_weights
from dask_dclbm.readers.formats.base.reader import FileSpan
from dask_dclbm.readers.formats.base.text import Opening, TextReader
from dask_dclbm.readers.formats.delimited.grammar import BLANKS, Grammar
from dask_dclbm.readers.formats.delimited.splitting import Splitter
from dask_dclbm.readers.formats.matrices.entries import (
    Shape,
    declare_ids,
    describe_matrix,
    matrix_condition,
    matrix_events,
    meets,
)

if TYPE_CHECKING:
    from dask_dclbm.readers.fields.conditions import Condition

_GRAMMAR = Grammar(BLANKS, quote=b"", comment=b"%")
_HEADER = re.compile(
    rb"\s*+%%?MatrixMarket[ \t]+matrix[ \t]+(?P<form>coordinate|array)"
    rb"[ \t]+(?P<values>real|double|integer|unsigned-integer|pattern)"
    rb"[ \t]+(?P<symmetry>general|symmetric)(?:\s++|%[^\r\n]*+)++"
    rb"(?P<size>\d{1,30}(?:[ \t]+\d{1,30}){1,2})[ \t]*(?:\r\n?|\n|\Z)",
    re.IGNORECASE,
)


@dataclass(frozen=True, kw_only=True)
class MatrixMarketReader(TextReader):
    """A Matrix Market file, read as one span so that its entries can be counted."""

    start: int
    shape: Shape
    n_entries: int
    width: int  # 1 for an array, 2 for a pattern and 3 otherwise.
    symmetric: bool
    condition: Condition | None

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        plausible = min(self.n_entries, 100 * content.file.size)
        return [FileSpan(self.start, end, plausible * (1 + self.symmetric) + 1)]

    def finished_length(self, content: Content, start: int) -> int:
        return content.file.size

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        yield from super().read(file, span, tally)
        del tally.skipped[COMMENT]
        if tally.n_lines != self.n_entries:
            raise InputError(
                f"{file.label} declares {self.n_entries:,} entries and holds {tally.n_lines:,}. "
                "It is cut short or its header is wrong: copy or export it again."
            )
        yield from declare_ids(self.shape)

    def parse(
        self, text: bytes, offset: int, final: bool, tally: Tally
    ) -> tuple[Events | None, int]:
        n_bad = tally.n_bad
        batch, used = Splitter(_GRAMMAR, self.width, range(self.width)).split(
            text, offset, final, tally
        )
        line_filter = LineFilter(len(batch), batch.position, tally)
        first = tally.n_lines
        tally.n_lines += len(batch) + tally.n_bad - n_bad
        if self.width == 1:
            rows, columns = self._array_places(first + np.arange(len(batch)))
            line_filter.reject(
                columns >= self.shape[1], lambda _: "there are more entries than declared"
            )
        else:
            rows, columns = (self._indices(batch, axis, line_filter) for axis in (0, 1))
        weights = np.ones(len(batch))
        if self.width != 2:
            weights = read_weights(batch.fields[self.width - 1], ".")
        kept = meets(self.condition, rows, columns, weights)
        mirrored = (rows != columns) & self.symmetric
        if self.symmetric:
            mirrored &= meets(self.condition, columns, rows, weights)
        line_filter.exclude(~(kept | mirrored) & (weights != 0))
        if self.width != 2:
            line_filter.check_weights(batch.fields[self.width - 1], weights)
        kept, mirrored = (mask & line_filter.kept & (weights > 0) for mask in (kept, mirrored))
        events = matrix_events(
            np.concatenate([rows[kept], columns[mirrored]]),
            np.concatenate([columns[kept], rows[mirrored]]),
            np.concatenate([weights[kept], weights[mirrored]]),
        )
        tally.n_events += len(events)
        return events, used

    def _indices(self, batch: Batch, axis: int, line_filter: LineFilter) -> np.ndarray:
        written, size = batch.fields[axis], self.shape[axis]
        numbers = read_weights(written, ".")
        line_filter.reject(
            ~((numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers))),
            lambda i: (
                f"the {('row', 'column')[axis]} '{printable(arrays.value_at(written, i), 40)}' "
                f"is outside the declared 1 to {size:,}"
            ),
        )
        return numbers - 1

    def _array_places(self, ordinals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells of the values of an array, which go down each column in turn."""
        n = max(self.shape[0], 1)
        if not self.symmetric:
            return ordinals % n, ordinals // n
        # Counted from the end, the columns of the lower triangle hold 1, 2, 3... values.
        left = np.maximum(self.n_entries - 1 - ordinals, 0)
        back = ((np.sqrt(8.0 * left + 1) - 1) // 2).astype(np.int64)
        return n - 1 - (left - back * (back + 1) // 2), n - 1 - back


def recognises(opening: Opening) -> bool:
    """Tell whether a text starts with the banner of Matrix Market."""
    return re.match(rb"(?is).{0,20}%MatrixMarket", opening.text) is not None


def inspect(opening: Opening, request: Request) -> MatrixMarketReader:
    """Return the reader of a Matrix Market file, once its declared size has been checked."""
    # A matrix never grows, so its last line counts even without a line end.
    opening = replace(opening, text=opening.text + opening.unfinished)
    header = _HEADER.match(opening.text)
    sizes = [int(size) for size in header["size"].split()] if header else []
    dense = header is not None and header["form"].lower() == b"array"
    symmetric = header is not None and header["symmetry"].lower() == b"symmetric"
    if header is None or len(sizes) != 3 - dense or (symmetric and sizes[0] != sizes[1]):
        banner = arrays.to_text(opening.text[:200]).strip().partition("\n")[0].strip()
        raise InputError(
            f"{request.file.label}: cannot read the header '{printable(banner, 80)}' with the size "
            "below it. Matrix Market files are read if they are real, integer or pattern, and "
            "general or (when square) symmetric."
        )
    shape = (sizes[0], sizes[1])
    n_dense = shape[0] * (shape[0] + 1) // 2 if symmetric else math.prod(shape)
    n_entries = n_dense if dense else sizes[2]
    return MatrixMarketReader(
        notes=describe_matrix(shape, n_entries, request),
        codec=opening.codec,
        event_bytes=opening.line_bytes,
        start=opening.offset(header.end()),
        shape=shape,
        n_entries=n_entries,
        width=1 if dense else 2 if header["values"].lower() == b"pattern" else 3,
        symmetric=symmetric,
        condition=matrix_condition(request),
    )
