"""An estimator's `X`, whatever its type, as row chunks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from dask_dclbm.chunks import ChunkedMatrix, from_scipy, ids_between
from dask_dclbm.errors import InputError
from dask_dclbm.inputs import array_chunks
from dask_dclbm.inputs.member_tables.attaching import Record, attach_in_memory
from dask_dclbm.options.groups import MemberOptions
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note, Progress
from dask_dclbm.runtime.lazy import LazyChunk
from dask_dclbm.store import Store
from dask_dclbm.vocabulary import Vocabulary


@dataclass(frozen=True)
class Input:
    """The chunks of `X`, and whether answers about its rows are to be `lazy`.

    For a store, `positions` (columns,) are the places of its columns among the fitted ones, or −1.
    """

    matrix: ChunkedMatrix
    lazy: bool
    positions: np.ndarray | None = None

    def sized(self) -> ChunkedMatrix:
        """Return the matrix with the size of each chunk known."""
        uncounted = any(isinstance(source, LazyChunk) for source in self.matrix.sources)
        return array_chunks.counted(self.matrix) if uncounted else self.matrix


@contextmanager
def opened(estimator: BaseEstimator, X: Any, progress: Progress, *, reset: bool) -> Iterator[Input]:
    """Check `X`. With `reset` record its columns on the estimator; without, check against those."""
    if reset:
        vars(estimator).pop("column_ids_", None)
    if isinstance(X, Store):
        with X.reading():
            if reset:
                vars(estimator).pop("feature_names_in_", None)
                estimator.n_features_in_, estimator.column_ids_ = X.n_columns, X.column_ids()
            yield Input(X.matrix(), True, None if reset else _positions(estimator, X, progress))
    elif dask.is_dask_collection(X):
        matrix = array_chunks.from_dask(X)
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        yield Input(matrix, True)
    else:
        X = array_chunks.to_csr(X) if array_chunks.is_pydata_sparse(X) else X
        formats = ["csr", "csc", "coo"]
        X = validate_data(estimator, X, reset=reset, accept_sparse=formats, ensure_all_finite=False)
        yield Input(from_scipy(array_chunks.to_csr(X)), False)


def column_ids(estimator: BaseEstimator) -> pd.Index:
    """Return the ids of the fitted columns: a store's, a table's names, or else their positions."""
    numbers = np.arange(estimator.n_features_in_).astype(str)
    names = getattr(estimator, "feature_names_in_", numbers)
    return pd.Index(getattr(estimator, "column_ids_", names))


def with_ids(matrix: ChunkedMatrix, estimator: BaseEstimator, X: Any) -> ChunkedMatrix:
    """Return the matrix of `X` with the fitted columns' ids, and a DataFrame's index as row ids."""
    ids = pa.array(column_ids(estimator), pa.large_string())
    if not isinstance(X, pd.DataFrame):
        return replace(matrix, column_ids=ids_between(ids, 0, len(ids)))
    rows = X.index.map(str)
    if not rows.is_unique:
        raise InputError("The index of X repeats a value, so it cannot give the rows their ids.")
    return from_scipy(
        array_chunks.to_csr(X.to_numpy(float)), pa.array(rows, pa.large_string()), ids
    )


def with_tables(
    matrix: ChunkedMatrix,
    estimator: BaseEstimator,
    X: Any,
    tables: MemberOptions,
    progress: Progress,
    fitted: list[Vocabulary | None] | None = None,
) -> tuple[ChunkedMatrix, Record]:
    """Return the matrix of `X` with its members' features. See `attach_tables` for the rest."""
    if tables.given() and not isinstance(X, Store):
        matrix = with_ids(matrix, estimator, X)
    return attach_in_memory(matrix, tables, progress, False, fitted)


def _positions(estimator: BaseEstimator, store: Store, progress: Progress) -> np.ndarray:
    positions = column_ids(estimator).get_indexer(store.column_ids()).astype(np.int32)
    if unseen := np.count_nonzero(positions < 0):
        text = f"{unseen:,} of {len(positions):,} columns were not in the fit, and are ignored."
        progress(Note(text, warning=True))
    return positions


def start_of(init: Any, matrix: ChunkedMatrix, settings: FitSettings) -> Any:
    """Check the parameter `init`, and return its labels, or None for the usual start."""
    if init is None or (isinstance(init, str) and init == "spectral"):
        return None
    if not isinstance(init, (tuple, list)) or len(init) != 2:
        raise InputError(
            f"init must be 'spectral' or a pair of row and column labels, not {init!r}."
        )
    pair = []
    sides = zip(
        ("row", "column"), init, (matrix.n_rows, matrix.n_columns), settings.sizes, strict=True
    )
    for side, given, count, size in sides:
        labels, limit = np.asarray(given), count if size == "auto" else size
        if labels.shape != (count,) or labels.dtype.kind not in "iub":
            raise InputError(
                f"init needs {count} whole-number {side} labels, not {labels.dtype} {labels.shape}."
            )
        if labels.min() < -1 or not 0 <= labels.max() < limit:
            raise InputError(f"The {side} labels of init must be from 0 to {limit - 1}, or -1.")
        pair.append(labels.astype(np.int32))
    return tuple(pair)
