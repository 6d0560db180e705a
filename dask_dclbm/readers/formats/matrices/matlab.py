"""MATLAB's .mat files, up to version 7."""

import math
from collections.abc import Iterator
from functools import partial
from typing import IO

from scipy.io import whosmat

from dask_dclbm.errors import InputError
from dask_dclbm.readers import limits
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.matrices.entries import (
    Entries,
    MatrixReader,
    choose_variable,
    sparse_entries,
)
from dask_dclbm.readers.formats.matrices.matlab_process import convert_to_npz

_NUMERIC_CLASSES = ("sparse", "double", "single", "logical", "int", "uint")


def inspect(request: Request) -> MatrixReader:
    """Return the reader of a .mat file."""
    with request.file.open_for_library() as stream:
        try:
            listed = {name: (shape, kind) for name, shape, kind in whosmat(stream)}
        except NotImplementedError:
            raise InputError(
                f"{request.file.label} is in MATLAB's format 7.3, which cannot be read. "
                "Save it with save(..., '-v7')."
            ) from None
    shapes = {n: s if kind.startswith(_NUMERIC_CLASSES) else () for n, (s, kind) in listed.items()}
    variable = choose_variable(shapes, request)
    shape, kind = listed[variable]
    if kind != "sparse":
        limits.check_unpacked(request.file.label, 8 * math.prod(shape))
    n_entries = min(math.prod(shape), request.file.size)
    return MatrixReader.of(partial(_entries, variable), shape, n_entries, request, variable)


def _entries(variable: str, stream: IO[bytes], label: str) -> Iterator[Entries]:
    return sparse_entries(convert_to_npz(stream.read(), variable), label)
