"""Write a chunk's labels and mixed memberships as parts of tables, for results and predictions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.labels import label_table, with_names
from dask_dclbm.results.format.memberships import membership_table
from dask_dclbm.results.writing.draft_files import Draft

if TYPE_CHECKING:
    from dask_dclbm.model.steps.assignment import Labelling

Mix = Callable[[Chunk], sp.csr_matrix]


@dataclass(frozen=True)
class RowTables:
    """Writes parts of rows.parquet in `folder`, and given `mix` of memberships.parquet too.

    `tree` has the numbers and the names of the row clusters.
    """

    folder: str
    tree: Tree
    mix: Mix | None = None

    def write(
        self, loaded: LoadedChunk, rows: Labelling, stability: np.ndarray | None = None
    ) -> tuple[pa.Table, dict[str, str]]:
        """Write a labelled chunk's parts. Returns its labels without names, and the digests."""
        numbers = self.tree.numbers(self.tree.n_leaves)
        ids, draft = loaded.source.row_ids(), Draft(self.folder)
        labels = label_table(ids, rows.labels, rows.probability, rows.degrees, numbers, stability)
        draft.write_part(file_names.ROWS, loaded.position, with_names(labels, self.tree))
        if self.mix:
            shares = mixed_memberships(self.mix, ids, loaded.chunk, rows.labels, numbers)
            draft.write_part(file_names.MEMBERSHIPS["rows"], loaded.position, shares)
        return labels, draft.digests


def mixed_memberships(
    mix: Mix, ids: pa.Array, chunk: Chunk, labels: np.ndarray, numbers: Sequence[int]
) -> pa.Table:
    """Return the membership table of a chunk's rows, whose `labels` are positions in `numbers`."""
    shares = mix(chunk)
    # With tied labels, a node that has no events on this side still belongs to its cluster.
    is_idle = (labels >= 0) & (chunk.row_degrees() == 0) & (chunk.features is None)
    if is_idle.any():
        certain = sp.identity(len(numbers), format="csr")[labels.clip(0)]
        shares = sp.diags(1.0 - is_idle) @ shares + sp.diags(1.0 * is_idle) @ certain
        shares.eliminate_zeros()
    return membership_table(ids, shares, labels >= 0, numbers)
