"""The ids that left a store only because all their events were with forgotten ids.

They are not kept out. Their marks serve the next result, which must not name them as gone. The
marks lie in the blocklist's segment, with the tokens of the versions that they account for.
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
    """The marks of all ids that a store lost from the first of its `versions` to the last.

    Nothing but forgetting changed the store between those.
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
        """Return the list once the `removed` ids have left, which gives the store's `version`."""
        rows = np.concatenate([self.rows, *(part.rows for part in removed)])
        columns = np.concatenate([self.columns, *(part.columns for part in removed)])
        return Orphans(np.unique(rows), np.unique(columns), [*self.versions, version])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays to write beside those of the blocklist."""
        versions = np.frombuffer(" ".join(self.versions).encode(), np.uint8)
        return {_ROWS: self.rows, _COLUMNS: self.columns, _VERSIONS: versions}
