"""One pass over rows that applies a function of a fitted model to each chunk.

Labels, posteriors, mixed memberships and likelihoods differ only in that function.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.budget import prediction_memory
from dask_dclbm.runtime.lazy import lazy_rows

T = TypeVar("T")

# Gives an array, dense or sparse, with a line for each row of a chunk.
RowFunction = Callable[[Chunk], Any]

NO_ROWS = replace(Chunk.empty(0, 0), weights=np.empty(0, np.float32))


@dataclass(frozen=True)
class RowPass:
    """A matrix that is weighted as a model's data was, and `align`, for the model's columns."""

    matrix: ChunkedMatrix
    align: Callable[[Chunk], Chunk]
    n_clusters: int

    @classmethod
    def of(
        cls, matrix: ChunkedMatrix, model: Model, weighting: Weighting, positions: np.ndarray | None
    ) -> RowPass:
        """`positions` (columns,) are places among the model's columns, or −1 to drop a column.

        Without them, the matrix already has the model's columns.
        """
        align = partial(_align, positions, len(model.column_degrees))
        return cls(weighting.applied_to(matrix), align, model.shape[0])

    def run(self, task: Callable[[LoadedChunk, Chunk], T], runtime: Runtime) -> list[T]:
        """Return `task(loaded, aligned)` for each chunk. `aligned` has the model's columns."""
        runtime.limit_threads(prediction_memory(self.matrix, self.n_clusters))
        return runtime.map_chunks("predict", _run_task, self.matrix, (task, self.align))

    def stack(self, function: RowFunction, runtime: Runtime) -> Any:
        """Return `function` of all rows as one array."""
        parts = self.run(partial(_of_aligned, function), runtime)
        return sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)

    def stack_lazily(self, function: RowFunction, meta: Any) -> Any:
        """Return `function` of all rows as a Dask array. `meta` is such a block with no rows."""
        return lazy_rows(_align_and_apply, self.matrix, (function, self.align), meta)


def _align(positions: np.ndarray | None, n_columns: int, chunk: Chunk) -> Chunk:
    return chunk if positions is None else chunk.renumbered(positions, n_columns)


def _run_task(loaded: LoadedChunk, shared: tuple[Callable[..., T], RowFunction]) -> T:
    task, align = shared
    return task(loaded, align(loaded.chunk))


def _of_aligned(function: RowFunction, _: LoadedChunk, aligned: Chunk) -> Any:
    return function(aligned)


def _align_and_apply(chunk: Chunk, shared: tuple[RowFunction, RowFunction]) -> Any:
    function, align = shared
    return function(align(chunk))
