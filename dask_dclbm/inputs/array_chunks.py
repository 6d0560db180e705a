"""Check the arrays that a fit or a prediction takes, and view them as row chunks."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, ChunkedMatrix, HeldChunk, from_scipy, ids_between
from dask_dclbm.errors import InputError
from dask_dclbm.runtime.lazy import LazyChunk, lazy_chunks

# The types that the kernels are compiled for.
_WEIGHT_TYPES = (np.uint8, np.float32, np.float64)


def is_pydata_sparse(array: Any) -> bool:
    """Tell whether this is an array of the `sparse` package, which is slow to import."""
    return type(array).__module__.partition(".")[0] == "sparse"


def to_csr(array: Any) -> sp.csr_matrix:
    """Return an array in memory as a checked, canonical CSR matrix. The array is not modified."""
    if is_pydata_sparse(array):
        if array.ndim != 2 or array.fill_value != 0:
            raise InputError("A `sparse` array must have two dimensions and a fill value of 0.")
        array = array.asformat("coo").to_scipy_sparse()
    if array.dtype.kind not in "biuf":
        raise InputError(f"The matrix must hold real numbers, not {array.dtype}.")
    if sp.issparse(array) and array.format == "coo":
        _check_weights(array.data)
        array = array.astype(np.float64)  # Repeated cells would overflow a small type.
    matrix = sp.csr_matrix(array.astype(np.float32) if array.dtype == np.float16 else array)
    if matrix.shape[1] >= 2**31:
        raise InputError(f"The matrix has {matrix.shape[1]:,} columns; the limit is 2³¹ − 1.")
    _check_weights(matrix.data)
    if not matrix.has_canonical_format:
        matrix = matrix.astype(np.float64, copy=True)
        matrix.sum_duplicates()
    if matrix.dtype not in _WEIGHT_TYPES:
        small = matrix.dtype.kind != "f" and matrix.data.max(initial=0) < 256
        weights = matrix.data.astype(np.uint8 if small else np.float64)
        matrix = sp.csr_matrix((weights, matrix.indices, matrix.indptr), matrix.shape)
    return matrix


def _check_weights(weights: np.ndarray) -> None:
    least, most = weights.min(initial=0), weights.max(initial=0)
    if np.isnan(least) or np.isinf(least) or np.isinf(most):
        found = "NaN" if np.isnan(least) else "infinity"
        raise InputError(f"The matrix contains {found}. Weights must be finite.")
    if least < 0:
        raise InputError(
            f"Negative values in data, such as {least}: the model takes counts or other "
            "non-negative weights."
        )


def from_array(array: Any) -> ChunkedMatrix:
    """Return any array as row chunks of known sizes, whose ids are their positions."""
    if array.ndim != 2:
        raise InputError(f"An array must have rows and columns, not the shape {array.shape}.")
    if not dask.is_dask_collection(array):
        return from_scipy(to_csr(array))
    return counted(from_dask(array.copy().compute_chunk_sizes() if np.isnan(array.size) else array))


def from_dask(array: Any) -> ChunkedMatrix:
    """View a Dask array as row chunks, computing nothing. Each chunk's `nnz` is left at 0."""
    array = array.values if hasattr(array, "columns") else array
    if array.ndim != 2 or np.isnan(array.shape[1]):
        raise InputError(f"A Dask array must have rows and known columns, not shape {array.shape}.")
    token, first_row, sources = uuid.uuid4().hex, 0, []
    for position, (blocks, n_rows) in enumerate(
        zip(array.to_delayed(), array.chunks[0], strict=True)
    ):
        name, ids = f"{token}-{position}", ids_between(None, 0, 0)
        if not np.isnan(first_row + n_rows):
            ids = ids_between(None, first_row, first_row + n_rows)
        held = dask.delayed(_held, pure=False)(name, ids, *blocks)
        sources.append(LazyChunk(held, name, n_rows, 0, ids))
        first_row += n_rows
    n_columns = array.shape[1]
    return ChunkedMatrix(tuple(sources), n_columns, token, ids_between(None, 0, n_columns))


def counted(matrix: ChunkedMatrix) -> ChunkedMatrix:
    """Compute the rows and cells of each chunk of `from_dask`, which also checks the weights."""
    lazy = [source for source in matrix.sources if isinstance(source, LazyChunk)]
    (sizes,) = dask.compute([dask.delayed(_size)(source.held) for source in lazy])
    sources = (
        replace(source, n_rows=n_rows, nnz=nnz)
        for source, (n_rows, nnz) in zip(lazy, sizes, strict=True)
    )
    return replace(matrix, sources=tuple(sources))


def transposed_product(matrix: ChunkedMatrix, values: Any) -> np.ndarray:
    """Return Aᵀ values (n, width), for values (m, width) in memory or lazy."""
    heights = tuple(source.n_rows for source in matrix.sources)
    blocks = da.asarray(values).rechunk((heights, -1)).to_delayed().ravel()
    shape = (matrix.n_columns, values.shape[1])
    parts = lazy_chunks(_transposed_product, matrix, blocks)
    return da.stack([da.from_delayed(part, shape, float) for part in parts]).sum(0).compute()


def _transposed_product(chunk: Chunk, values: np.ndarray) -> np.ndarray:
    return chunk.to_scipy().T @ values.astype(np.float64)


def _held(token: str, ids: Callable[[], Any], *blocks: Any) -> HeldChunk:
    parts = [to_csr(block) for block in blocks]
    return HeldChunk(
        Chunk.of(to_csr(sp.hstack(parts, "csr")) if parts[1:] else parts[0]), token, ids
    )


def _size(source: HeldChunk) -> tuple[int, int]:
    return source.n_rows, source.nnz
