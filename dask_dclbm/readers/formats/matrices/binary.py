"""Matrices in binary files: NumPy's .npy, SciPy's .npz and MATLAB's .mat. Never pickles."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.events import BATCH_EVENTS, Events, Fault, Tally
from dask_dclbm.readers.fields.log_layout import Sieve
from dask_dclbm.readers.fields.roles import Request
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader
from dask_dclbm.readers.formats.matrices.matlab import convert_to_npz

Shape = tuple[int, ...]
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]

_MATLAB_NUMBERS = ("sparse", "double", "single", "logical", "int", "uint")


@dataclass(frozen=True, kw_only=True)
class MatrixReader(Reader):
    """A matrix in a binary file. A position is row × columns + column."""

    kind: str
    variable: str | None
    shape: Shape
    n_entries: int

    def spans(self, content: Content, start: int, end: int | None) -> list[FileSpan]:
        return [FileSpan(0, None, self.n_entries + sum(self.shape))]

    def read(self, file: InputFile, span: FileSpan, tally: Tally) -> Iterator[Events]:
        for rows, columns, values in self._entries(file):
            places = rows.astype(np.int64) * self.shape[1] + columns
            sieve = Sieve(len(values), places.item, tally)
            weights = values.astype(np.float64)
            sieve.check_weights(arrays.from_numpy(weights), weights)
            tally.n_events += int(np.count_nonzero(weights[sieve.kept]))
            yield sieve.select(matrix_events(rows, columns, weights))
        yield from declare_ids(self.shape)

    def locate(self, file: InputFile, span: FileSpan, position: int) -> str:
        return "row {}, column {} (from 0)".format(*divmod(position, self.shape[1]))

    def _entries(self, file: InputFile) -> Iterator[Entries]:
        with _open(file) as stream:
            if self.kind == "npy":
                yield from _dense_entries(stream, file.label)
            elif self.kind == "npz" and self.variable is not None:
                with zipfile.ZipFile(stream).open(self.variable + ".npy") as member:
                    yield from _dense_entries(member, file.label)
            else:
                matrix = _load_whole(stream, self.variable, file.label)
                for start in range(0, matrix.nnz, BATCH_EVENTS):
                    part = slice(start, start + BATCH_EVENTS)
                    yield matrix.row[part], matrix.col[part], matrix.data[part]


def inspect_matrix(kind: str, request: Request) -> MatrixReader:
    """Return the reader of a matrix file, once its declared size has been checked."""
    label, variable = request.file.label, None
    with _open(request.file) as stream:
        if kind == "npy":
            shape = _npy_header(stream, label)[0]
            n_entries = math.prod(shape)
        elif kind == "npz":
            variable, shape, n_entries = _inspect_npz(stream, request)
        else:
            variable, shape, n_entries = _inspect_mat(stream, request)
    note = describe_matrix(shape, n_entries, request)
    named = [f"Variable '{printable(variable)}' (--sheet)."] if variable else []
    return MatrixReader(
        notes=[note, *named], kind=kind, variable=variable, shape=shape, n_entries=n_entries
    )


def describe_matrix(shape: Shape, n_entries: int, request: Request) -> str:
    """Return the note on a matrix file, or refuse its size or flags that only a log can meet."""
    label, options = request.file.label, request.options
    limits.check_shape(label, shape, n_entries)
    for flag in ("row", "column", "weight", "time"):
        if getattr(options, flag) is not None:
            raise InputError(f"{label} is a matrix, which has no fields. Leave out --{flag}.")
    return f"A matrix of {shape[0]:,} × {shape[1]:,}; its ids are positions from 0."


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


@contextmanager
def _open(file: InputFile) -> Iterator[IO[bytes]]:
    with file.open_seekable() as stream:
        try:
            yield stream
        except (InputError, Fault):
            raise
        except Exception as error:  # NumPy and SciPy raise all kinds on a damaged file.
            raise file.damaged(error) from None


def _npy_header(stream: IO[bytes], label: str) -> tuple[Shape, bool, np.dtype]:
    layout = np.lib.format
    old = layout.read_magic(stream) == (1, 0)
    header = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(stream)
    _require_real(header[2], label)
    return header


def _require_real(dtype: np.dtype, label: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(
            f"{label} holds values of type {printable(dtype, 60)}. Save a matrix of real numbers, "
            "with numpy.save or scipy.sparse.save_npz."
        )


def _dense_entries(stream: IO[bytes], label: str) -> Iterator[Entries]:
    shape, by_column, dtype = _npy_header(stream, label)
    size = math.prod(shape)
    for start in range(0, size, BATCH_EVENTS):
        count = min(BATCH_EVENTS, size - start)
        values = np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)
        found = np.flatnonzero(values)
        rows, columns = np.unravel_index(start + found, shape, "F" if by_column else "C")
        yield rows, columns, values[found]


def _inspect_npz(stream: IO[bytes], request: Request) -> tuple[str | None, Shape, int]:
    label, archive = request.file.label, zipfile.ZipFile(stream)
    sizes = {member.filename.removesuffix(".npy"): member.file_size for member in archive.filelist}

    def shape_of(name: str) -> Shape:
        return _npy_header(archive.open(name + ".npy"), label)[0]

    if not {"format", "shape", "data"} <= sizes.keys():
        shapes = {}
        for name in sizes:
            try:
                shapes[name] = shape_of(name)
            except InputError:  # Such as an array of names beside the matrix.
                shapes[name] = ()
        variable = _choose_variable(shapes, request)
        return variable, shapes[variable], math.prod(shapes[variable])
    limits.check_unpacked(label, sum(sizes.values()))
    n_entries = min(math.prod(shape_of("data")), sizes["data"])
    shape = np.lib.format.read_array(archive.open("shape.npy"), allow_pickle=False)
    return None, tuple(map(int, shape)), n_entries


def _inspect_mat(stream: IO[bytes], request: Request) -> tuple[str, Shape, int]:
    from scipy.io import whosmat

    try:
        listed = {name: (shape, kind) for name, shape, kind in whosmat(stream)}
    except NotImplementedError:
        raise InputError(
            f"{request.file.label} is in MATLAB's format 7.3, which cannot be read. "
            "Save it with save(..., '-v7')."
        ) from None
    shapes = {n: s if kind.startswith(_MATLAB_NUMBERS) else () for n, (s, kind) in listed.items()}
    variable = _choose_variable(shapes, request)
    shape, kind = listed[variable]
    if kind != "sparse":
        limits.check_unpacked(request.file.label, 8 * math.prod(shape))
    return variable, shape, min(math.prod(shape), request.file.size)


def _choose_variable(shapes: dict[str, Shape], request: Request) -> str:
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


def _load_whole(stream: IO[bytes], variable: str | None, label: str) -> Any:
    from scipy import sparse

    matrix = sparse.load_npz(convert_to_npz(stream.read(), variable) if variable else stream)
    _require_real(matrix.dtype, label)
    if hasattr(matrix, "check_format"):  # Conversion would trust indices that are out of range.
        matrix.check_format(full_check=True)
    return sparse.coo_array(matrix)
