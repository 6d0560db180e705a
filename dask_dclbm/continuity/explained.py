"""How well the previous model and the present one explain the present events."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps.likelihood import Likelihood

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit
    from dask_dclbm.runtime import Runtime

# Both models are scored on the same sample of rows, of about this many cells.
SCORED_CELLS = 250_000


def explained(fit: Fit, old: Model, runtime: Runtime) -> dict[str, float | None]:
    """Score both models on the columns that both know, in nats per event above no clusters."""
    degrees, head = fit.model.column_degrees, fit.matrix.head()
    shared = (old.column_degrees > 0) & (degrees > 0)
    unseen = {"unseen_share": float(degrees[~shared].sum() / degrees.sum())}
    stride = max(-(-head.nnz // SCORED_CELLS), 1)
    rows = sp.vstack(runtime.map_chunks("score", _sample_rows, head, stride), format="csr")
    sample = Chunk.of(rows).keeping(shared[rows.indices])
    events = sample.row_degrees().sum()
    if not events:
        return {"previous": None, "current": None, **unseen}
    unclustered = fit.model.regrouped(*(np.zeros(count, int) for count in fit.model.shape))

    def score(model: Model) -> float:
        # Columns with no degree count for nothing, whatever their posterior.
        model = replace(model, column_degrees=model.column_degrees * shared)
        return float(Likelihood.of(model)(sample).sum())

    before, after, baseline = runtime.map_in_driver(score, (old, fit.model, unclustered))
    return {
        "previous": (before - baseline) / events,
        "current": (after - baseline) / events,
        **unseen,
    }


def _sample_rows(loaded: LoadedChunk, stride: int) -> sp.csr_matrix:
    return loaded.chunk.to_scipy()[np.arange(0, loaded.chunk.n_rows, stride)]
