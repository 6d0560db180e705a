"""What the matrix formats share: checks of the declared size, and entries as events."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import BATCH_EVENTS, Events, Tally
from dask_dclbm.readers.fields.batches import LineFilter
from dask_dclbm.readers.fields.conventions import ROLES
from dask_dclbm.readers.fields.ids import IdRules
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader

if TYPE_CHECKING:
    from dask_dclbm.readers.fields.conditions import Condition

Shape = tuple[int, ...]
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class MatrixReader(Reader):
    """A matrix in a binary file. A position is row × columns + column."""

    entries: Callable[[IO[bytes], str], Iterator[Entries]]  # Given the open file and its label.
    shape: Shape
    n_entries: int
    condition: Condition | None

    @classmethod
    def of(
        cls,
        entries: Callable[[IO[bytes], str], Iterator[Entries]],
        shape: Shape,
        n_entries: int,
        request: Request,
        variable: str = "",
    ) -> MatrixReader:
        """Return the reader of a matrix, or refuse what `describe_matrix` refuses."""
        return cls(
            notes=describe_matrix(shape, n_entries, request, variable),
            entries=entries,
            shape=shape,
            n_entries=n_entries,
            condition=matrix_condition(request),
        )

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        return [FileSpan(0, None, self.n_entries + sum(self.shape))]

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        with file.open_for_library() as stream:
            for rows, columns, values in self.entries(stream, file.label):
                places = rows.astype(np.int64) * self.shape[1] + columns
                line_filter = LineFilter(len(values), places.item, tally)
                weights = values.astype(np.float64)
                line_filter.exclude(~meets(self.condition, rows, columns, weights))
                line_filter.check_weights(arrays.from_numpy(weights), weights)
                tally.n_events += int(np.count_nonzero(weights[line_filter.kept]))
                yield line_filter.select(matrix_events(rows, columns, weights))
        yield from declare_ids(self.shape)

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        return "row {}, column {} (from 0)".format(*divmod(position, self.shape[1]))


def describe_matrix(
    shape: Shape, n_entries: int, request: Request, variable: str = ""
) -> list[str]:
    """Return the notes on a matrix file. Refuse an excessive size, and flags that name fields."""
    label, options = request.file.label, request.options
    limits.check_shape(label, shape, n_entries)
    for flag in ROLES:
        if getattr(options, flag) is not None:
            raise InputError(f"{label} is a matrix, which has no fields. Leave out --{flag}.")
    named = [f"Variable '{printable(variable)}' (--sheet)."] if variable else []
    return [f"A matrix of {shape[0]:,} × {shape[1]:,}; its ids are positions from 0.", *named]


def matrix_condition(request: Request) -> Condition | None:
    """Return --where as a condition on a matrix whose ids are positions, if it is given."""
    if request.options.where is None:
        return None
    from dask_dclbm.readers.fields.conditions import plan_cell_condition  # This loads DuckDB.

    return plan_cell_condition(request, pa.int64(), IdRules(strict=True, first_rules=False))


def meets(
    condition: Condition | None, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return a mask of the entries that meet `condition`, which is all if there is none."""
    if condition is None:
        return np.ones(len(weights), bool)
    events = matrix_events(np.nan_to_num(rows), np.nan_to_num(columns), weights)
    return condition.holds_for_cells(events.rows, events.columns, weights)


def matrix_events(rows: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> Events:
    """Return entries of a matrix as events."""
    row_ids, column_ids = (arrays.from_numpy(ids.astype(np.int64)) for ids in (rows, columns))
    return Events(row_ids, column_ids, weights)


def declare_ids(shape: Shape) -> Iterator[Events]:
    """Yield events of weight 0 that name every row and column, so that empty ones are kept."""
    count = max(shape) if min(shape) else 0
    for start in range(0, count, BATCH_EVENTS):
        steps = np.arange(start, min(count, start + BATCH_EVENTS))
        yield matrix_events(steps % shape[0], steps % shape[1], np.zeros(len(steps)))


def require_real(dtype: np.dtype, label: str) -> None:
    """Refuse a matrix whose values are not real numbers."""
    if dtype.kind not in "biuf":
        raise InputError(
            f"{label} holds values of type {printable(dtype, 60)}. Save a matrix of real numbers, "
            "with numpy.save or scipy.sparse.save_npz."
        )


def choose_variable(shapes: dict[str, Shape], request: Request) -> str:
    """Return the variable that --sheet names, or else the file's only matrix."""
    wanted = request.options.sheet
    matrices = [name for name, shape in shapes.items() if len(shape) == 2]
    found = [name for name in matrices if min(shapes[name]) > 1] or matrices
    if wanted is not None:
        found = [name for name in matrices if name == wanted]
    if len(found) != 1:
        listed = ", ".join(f"{name} {shape or '(not numbers)'}" for name, shape in shapes.items())
        raise InputError(
            f"{request.file.label}: cannot tell which variable is the matrix. It holds "
            f"{printable(listed, 300) or 'none'}. Give --sheet the name of a matrix of numbers."
        )
    return found[0]


def sparse_entries(stream: IO[bytes], label: str) -> Iterator[Entries]:
    """Yield the entries of a sparse .npz file, which SciPy loads all at once."""
    from scipy import sparse

    matrix = sparse.load_npz(stream)
    require_real(matrix.dtype, label)
    if hasattr(matrix, "check_format"):  # Conversion would trust indices that are out of range.
        matrix.check_format(full_check=True)
    matrix = sparse.coo_array(matrix)
    for start in range(0, matrix.nnz, BATCH_EVENTS):
        part = slice(start, start + BATCH_EVENTS)
        yield matrix.row[part], matrix.col[part], matrix.data[part]
