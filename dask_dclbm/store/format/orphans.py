"""Orphans: the ids that left a store because all of their events were with forgotten ids.

Unlike forgotten ids, they may come back. They are recorded so that the next result does not list
them as gone, which could reveal a forgotten id. Their marks are kept in the blocklist's segment.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.store.format.segments import Segment

_ROWS, _COLUMNS, _VERSIONS = "orphan_rows", "orphan_columns", "orphan_versions"


@dataclass(frozen=True)
class Orphans:
    """The marks of all ids that a store lost between the first and the last of `versions`.

    `versions` are tokens of the store, between which only forgetting has changed it.
    """

    rows: np.ndarray
    columns: np.ndarray
    versions: Sequence[str]

    @classmethod
    def read(cls, root: str, segment: Segment | None, version: str | None) -> Orphans | None:
        """Return the ids that forgetting has removed since `version`, if they are all known."""
        if segment is None or _VERSIONS not in segment.arrays:
            return None
        versions = segment.read(root, _VERSIONS).tobytes().decode().split()
        if version not in versions:
            return None
        return cls(segment.read(root, _ROWS), segment.read(root, _COLUMNS), versions)

    @classmethod
    def none_since(cls, version: str) -> Orphans:
        """Return the empty list that begins at `version`."""
        return cls(np.empty(0, np.uint64), np.empty(0, np.uint64), [version])

    def adding(self, removed: Sequence[Blocklist], version: str) -> Orphans:
        """Return a copy that includes the `removed` ids, and the store's new `version`."""
        rows = np.concatenate([self.rows, *(part.rows for part in removed)])
        columns = np.concatenate([self.columns, *(part.columns for part in removed)])
        return Orphans(np.unique(rows), np.unique(columns), [*self.versions, version])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays to write beside those of the blocklist."""
        versions = np.frombuffer(" ".join(self.versions).encode(), np.uint8)
        return {_ROWS: self.rows, _COLUMNS: self.columns, _VERSIONS: versions}
