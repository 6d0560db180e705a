"""Between row chunks and Dask collections."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from dask import delayed
from dask.delayed import Delayed

from dask_dclbm.chunks import Chunk, ChunkedMatrix, ChunkSource, DerivedChunk, HeldChunk

if TYPE_CHECKING:
    import dask.array as da
    import pyarrow as pa


@dataclass(frozen=True)
class LazyChunk:
    """A source whose chunk comes from a Dask graph. `held` computes to a `HeldChunk`."""

    held: Delayed
    token: str
    n_rows: int
    nnz: int
    row_ids: Callable[[], pa.Array]

    def load(self) -> Chunk:
        source: HeldChunk = self.held.compute(scheduler="sync")
        return source.chunk


def root_of(source: ChunkSource) -> ChunkSource:
    """Return the source that all changes are applied to."""
    return root_of(source.base) if isinstance(source, DerivedChunk) else source


def with_root(source: ChunkSource, root: Any) -> ChunkSource:
    """Return `source` with the same changes applied to another root."""
    if isinstance(source, DerivedChunk):
        return replace(source, base=with_root(source.base, root))
    return root


def opaque(value: Any, name: str) -> Delayed:
    """Put a value in a graph once, without hashing it or searching it for collections."""
    return delayed(value, name=f"{name}-{uuid.uuid4().hex}", traverse=False)


def lazy_rows(
    function: Callable[[Chunk, Any], np.ndarray],
    matrix: ChunkedMatrix,
    shared: Any,
    meta: np.ndarray,
) -> da.Array:
    """Stack `function(chunk, shared)` lazily. `meta` is such a block with no rows."""
    import dask.array as da

    apply, state = delayed(_apply, pure=False), opaque(shared, "state")
    blocks = []
    for source in matrix.sources:
        root = root_of(source)
        held = root.held if isinstance(root, LazyChunk) else opaque(root, "chunk")
        block = apply(function, opaque(with_root(source, None), "changes"), held, state)
        blocks.append(da.from_delayed(block, (source.n_rows, *meta.shape[1:]), meta=meta))
    return da.concatenate(blocks)


def _apply(
    function: Callable[[Chunk, Any], np.ndarray], changes: ChunkSource, root: Any, shared: Any
) -> np.ndarray:
    return function(with_root(changes, root).load(), shared)
