"""How a fit, or a cut of one, treats new rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import ROWS, renumbered
from dask_dclbm.model.steps.assignment import Assignment, RowAssigner
from dask_dclbm.model.steps.mixing import Mixer


@dataclass(frozen=True)
class Predictor:
    """The model that was fitted and, for a cut, the `groups` (K,) that its row clusters are in.

    A cut assigns rows with the fitted model, as its own blocks would often disagree with the tree.
    """

    model: Model
    groups: np.ndarray | None = None

    def assigner(self) -> Callable[[Chunk], Assignment]:
        """Return what assigns a chunk's rows."""
        assigner = RowAssigner.of(self.model)
        return assigner if self.groups is None else partial(_assign, assigner, self.groups)

    def mixer(self, smoothing: float) -> Callable[[Chunk], sp.csr_matrix]:
        """Return what gives a chunk's rows their mixed memberships."""
        mixer = Mixer.of(self.model, ROWS, smoothing, self.model.column_labels)
        return mixer if self.groups is None else partial(_mix, mixer, self.groups)


def _assign(assigner: RowAssigner, groups: np.ndarray, chunk: Chunk) -> Assignment:
    rows = assigner(chunk)
    labels = renumbered(rows.labels, groups)
    posterior = rows.posterior @ np.eye(groups.max() + 1, dtype=np.float32)[groups]
    chosen = np.where(labels < 0, posterior.argmax(1), labels)
    probability = posterior[np.arange(len(labels)), chosen].clip(max=1)
    return replace(rows, labels=labels, probability=probability, posterior=posterior)


def _mix(mixer: Mixer, groups: np.ndarray, chunk: Chunk) -> sp.csr_matrix:
    return mixer(chunk) @ sp.identity(groups.max() + 1, format="csr")[groups]
