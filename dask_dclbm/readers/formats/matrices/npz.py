"""The .npz files of SciPy (one sparse matrix) and of NumPy (named dense arrays)."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO

import numpy as np

from dask_dclbm.errors import InputError
from dask_dclbm.readers import limits
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.matrices import npy
from dask_dclbm.readers.formats.matrices.entries import (
    Entries,
    MatrixReader,
    Shape,
    choose_variable,
    sparse_entries,
)


def inspect(request: Request) -> MatrixReader:
    """Return the reader of a .npz file."""
    with request.file.open_for_library() as stream:
        variable, shape, n_entries = _find_matrix(zipfile.ZipFile(stream), request)
    entries = sparse_entries if variable is None else partial(_member_entries, variable)
    return MatrixReader.of(entries, shape, n_entries, request, variable or "")


def _find_matrix(archive: zipfile.ZipFile, request: Request) -> tuple[str | None, Shape, int]:
    """Return the matrix's name (None if it is sparse), its shape and its number of entries."""
    label = request.file.label
    sizes = {member.filename.removesuffix(".npy"): member.file_size for member in archive.filelist}

    def shape_of(name: str) -> Shape:
        return npy.read_header(archive.open(name + ".npy"), label)[0]

    if not {"format", "shape", "data"} <= sizes.keys():
        shapes: dict[str, Shape] = dict.fromkeys(sizes, ())
        for name in sizes:
            with suppress(InputError):  # Such as an array of names beside the matrix.
                shapes[name] = shape_of(name)
        variable = choose_variable(shapes, request)
        return variable, shapes[variable], math.prod(shapes[variable])
    limits.check_unpacked(label, sum(sizes.values()))
    n_entries = min(math.prod(shape_of("data")), sizes["data"])
    shape = np.lib.format.read_array(archive.open("shape.npy"), allow_pickle=False)
    return None, tuple(map(int, shape)), n_entries


def _member_entries(variable: str, stream: IO[bytes], label: str) -> Iterator[Entries]:
    with zipfile.ZipFile(stream).open(variable + ".npy") as member:
        yield from npy.dense_entries(member, label)
