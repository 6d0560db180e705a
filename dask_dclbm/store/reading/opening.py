"""Open a version of a store, and read it as a matrix."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix, ChunkSource, token_of
from dask_dclbm.errors import InputError
from dask_dclbm.readers.fields.times import horizon
from dask_dclbm.store.format import folder
from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.store.format.layout import StoredChunk, read_column_ids
from dask_dclbm.store.format.manifest import Manifest, read_manifest
from dask_dclbm.store.format.newest_event import find_newest_event
from dask_dclbm.store.format.orphans import Orphans
from dask_dclbm.store.format.periods import ALL_EVENTS, EPOCH, Span, TimeView

if TYPE_CHECKING:
    import dask.array as da
    import dask.dataframe as dd
    import pandas as pd
    import sparse

    from dask_dclbm.readers.fields.conventions import Conventions


@dataclass(frozen=True, repr=False)
class Store:
    """One version of a store: later appends do not show in it. Get one from `open_store`."""

    path: str
    _manifest: Manifest = field(hash=False)

    def __repr__(self) -> str:
        size = f"{self.n_rows:,} × {self.n_columns:,}, {self.nnz:,} nonzeros"
        return f"<Store {files.redact(self.path)!r}: {size}>"

    @property
    def format_version(self) -> int:
        """The version of the format on disk."""
        return self._manifest.format_version

    @property
    def n_rows(self) -> int:
        """The number of distinct row ids."""
        return self._manifest.n_rows

    @property
    def n_columns(self) -> int:
        """The number of distinct column ids."""
        return self._manifest.n_columns

    @property
    def shape(self) -> tuple[int, int]:
        """(n_rows, n_columns)."""
        return self.n_rows, self.n_columns

    @property
    def nnz(self) -> int:
        """The number of (row, column) pairs with a positive weight."""
        return self._manifest.nnz

    @property
    def total_weight(self) -> float:
        """The sum of all weights."""
        return self._manifest.total_weight

    @cached_property
    def newest_event(self) -> datetime | None:
        """The time in UTC of the newest event that is not in the future, or None without times."""
        seconds = self._manifest.newest_event
        if seconds is not None and seconds > horizon():  # Format 1 could record a future time.
            seconds = find_newest_event(self.path, self._manifest)
        return None if seconds is None else EPOCH + timedelta(seconds=seconds)

    @cached_property
    def _blocklist(self) -> Blocklist:
        return Blocklist.read(self.path, self._manifest.forgotten)

    @property
    def token(self) -> str:
        """A digest of the content."""
        return self.matrix().token

    def info(self) -> dict[str, Any]:
        """Describe the store in values that JSON can hold."""
        newest = self.newest_event
        return {
            "format_version": self.format_version,
            "n_rows": self.n_rows,
            "n_columns": self.n_columns,
            "nnz": self.nnz,
            "total_weight": self.total_weight,
            "n_events": self._manifest.n_events,
            "n_appends": self._manifest.n_appends,
            "n_chunks": len(self._manifest.chunks),
            **{f"n_forgotten_{side}": self._n_forgotten(side) for side in ("rows", "columns")},
            "newest_event": newest and newest.isoformat().replace("+00:00", "Z"),
            "fields": {k: v for k, v in self._manifest.fields.items() if k != "where"},
            **({"where": where} if (where := condition_of(self)) else {}),
            "written_by": self._manifest.written_by,
        }

    def _n_forgotten(self, side: str) -> int:
        segment = self._manifest.forgotten
        return segment.arrays[f"forgotten_{side}"].length if segment else 0

    def reading(self) -> AbstractContextManager[None]:
        """Return a context in which appends do not clear away this version's data."""
        return folder.lease(self.path, self._manifest)

    def matrix(self, view: TimeView = ALL_EVENTS) -> ChunkedMatrix:
        """Return the row chunks of the (n_rows, n_columns) matrix that `view` gives."""
        if self.nnz and self.newest_event is None and view != ALL_EVENTS:
            raise InputError(
                f"The store {files.shown(self.path)} has no times, so a window, a "
                "half-life or --as-of cannot apply. Ingest again with --time and --rebuild."
            )
        span = view.span(self.newest_event) if self.newest_event else Span()
        columns = self._manifest.columns
        sources = tuple(
            StoredChunk(self.path, chunk, self.n_columns, span)
            for chunk in self._manifest.chunks
            if chunk.n_rows
        )
        token = token_of([source.token for source in sources], *(page.content for page in columns))
        return ChunkedMatrix(
            sources, self.n_columns, token, partial(read_column_ids, self.path, columns)
        )

    def to_dask_array(self, view: TimeView = ALL_EVENTS) -> da.Array:
        """Return a lazy float64 array (n_rows, n_columns) of `sparse.COO` blocks of whole rows.

        `row_ids` and `column_ids` name its rows and columns.
        """
        import dask.array as da
        import sparse

        matrix = self.matrix(view)
        if not matrix.sources:
            return da.from_array(sparse.zeros(self.shape, dtype=np.float64), -1)
        name = f"store-{token_of(self.path, matrix.token)}"
        graph = {
            (name, i, 0): (partial(_sparse_block, source),)
            for i, source in enumerate(matrix.sources)
        }
        chunks = tuple(source.n_rows for source in matrix.sources), (self.n_columns,)
        return da.Array(graph, name, chunks, meta=sparse.zeros((0, 0), dtype=np.float64))

    def row_ids(self) -> dd.Series:
        """Return the ids (n_rows,) of the rows as a lazy series, indexed by position."""
        import dask.dataframe as dd

        matrix = self.matrix()
        if not matrix.sources:
            return dd.from_dict({"id": np.empty(0, str)}, npartitions=1)["id"]
        divisions = (*matrix.first_rows, self.n_rows - 1)
        return dd.from_map(_id_series, matrix.sources, matrix.first_rows, divisions=divisions)

    def column_ids(self) -> np.ndarray:
        """Return the ids (n_columns,) of the columns."""
        return np.asarray(self.matrix().column_ids())


def open_store(path: files.PathLike) -> Store:
    """Open the current version of the store at a path or an fsspec URL. No cell is read yet."""
    root = files.absolute(path)
    return Store(root, read_manifest(root))


@contextmanager
def open_leased(path: files.PathLike) -> Iterator[Store]:
    """Yield the current version of a store, and keep writers from deleting its data meanwhile."""
    store = open_store(path)
    while True:
        with store.reading():
            # A writer publishes before it deletes. So if the version is still current once it is
            # leased, any writer will see the lease.
            leased, store = store, open_store(path)
            if leased == store:
                yield store
                return


# What the rest of the package needs of a store. These are functions, and not methods, because
# the methods of `Store` are public.


def manifest_of(store: Store) -> Manifest:
    """Return the manifest of this version. Only modules of store/ should depend on its fields."""
    return store._manifest


def conventions_of(store: Store) -> Conventions:
    """Return how the store's logs were read: their fields, and the forms of their ids."""
    return store._manifest.conventions


def condition_of(store: Store) -> dict[str, Any] | None:
    """Return the condition that the store's events meet and the lines that it left out, if any."""
    manifest = store._manifest
    condition = manifest.fields.get("where")
    return {"condition": condition, "n_left_out": manifest.n_excluded} if condition else None


def has_forgotten_ids(store: Store) -> bool:
    """Tell whether any id was ever forgotten. This reads no segment, so it needs no lease."""
    return store._manifest.forgotten is not None


def blocklist_of(store: Store) -> Blocklist:
    """Return the forgotten ids. They are read once for each `Store`."""
    return store._blocklist


def orphans_since(store: Store, version: str | None) -> Orphans | None:
    """Return the ids that forgetting has removed since the store had the token `version`.

    Returns None if they are unknown, because the store has also changed in some other way.
    """
    return Orphans.read(store.path, store._manifest.forgotten, version)


def store_with_blocklist(root: str, manifest: Manifest, blocklist: Blocklist) -> Store:
    """Return a store whose blocklist is already loaded, so that `blocklist_of` needs no lease."""
    store = Store(root, manifest)
    vars(store)["_blocklist"] = blocklist
    return store


def _sparse_block(source: ChunkSource) -> sparse.COO:
    import sparse

    return sparse.COO.from_scipy_sparse(source.load().to_scipy().astype(np.float64))


def _id_series(source: ChunkSource, first_row: int) -> pd.Series:
    import pandas as pd

    index = pd.RangeIndex(first_row, first_row + source.n_rows)
    return pd.Series(pd.arrays.ArrowStringArray(source.row_ids()), index, name="id")
