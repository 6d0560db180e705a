"""Give rows their votes. The repeats keep no labels of rows, so each takes a row step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels.counting import sum_rows
from dask_dclbm.model.kernels.padding import padded
from dask_dclbm.model.partition import ROWS
from dask_dclbm.model.repeats.repeat import Repeat
from dask_dclbm.model.steps.dense import DenseStep
from dask_dclbm.model.steps.half_step import HalfStep


@dataclass(frozen=True)
class RowVoter:
    """With tied labels, row i has the votes of the node `row_nodes[i]`."""

    repeats: Sequence[Repeat]
    row_nodes: np.ndarray | None = None

    def __call__(self, chunk: Chunk, first_row: int = 0) -> np.ndarray:
        """Return the votes (rows, repeats) of a chunk that begins at `first_row`."""
        if self.row_nodes is not None:
            nodes = self.row_nodes[first_row : first_row + chunk.n_rows]
            return np.column_stack([repeat.column_labels[nodes] for repeat in self.repeats])
        votes = np.empty((chunk.n_rows, len(self.repeats)), np.int16)
        for own, repeat in zip(votes.T, self.repeats, strict=True):
            own[:] = _row_step(repeat).scores(chunk).argmax(1)
        cells = chunk.indptr, chunk.indices, chunk.untempered.weights
        _, known = sum_rows(*map(read_only, (*cells, self.repeats[0].column_labels >= 0)))
        if (features := self.repeats[0].clusters.features[ROWS]) and chunk.features:
            known |= features.can_place(chunk.features)
        votes[~known] = -1
        return votes


def _row_step(repeat: Repeat) -> DenseStep:
    step = HalfStep.of(repeat.clusters, ROWS)
    # The table's first row is for columns without a label, whose events add nothing.
    table = padded(np.pad(step.table, ((1, 0), (0, 0))))
    return DenseStep(table, step.prior, (repeat.column_labels + 1).view(np.uint16))
