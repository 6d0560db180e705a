"""A start from pins: naive Bayes on the pinned members, which the others then refine by EM.

It uses the other side's single members and not their clusters, which are not known yet.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.features import FeatureModel

_ITERATIONS = 20
# A member's events are not independent, so their likelihood is raised to this power.
_POWER = 0.5
# This share of a mean cell is added to the count of each name with each member of the other side.
_SMOOTHING = 0.15


def labels_from_pins(cells: Chunk, labels: np.ndarray, features: FeatureModel) -> np.ndarray:
    """Return new labels for the rows of `cells`.

    A cluster with no name begins from its members by the present `labels`, which together count as
    much as a pinned share of them would.
    """
    assert cells.features is not None
    pins, certain = (
        features.pins_of(cells.features),
        np.eye(features.counts.shape[1], dtype=np.float32),
    )
    by_member, pinned = cells.to_scipy(), np.flatnonzero(pins >= 0)
    by_other, unit = by_member.T.tocsr(), np.float32(cells.weights.mean())
    posterior = certain[labels] * np.float32(len(pinned) / len(labels))
    posterior[:, features.is_named] = 0
    for _ in range(_ITERATIONS):
        posterior[pinned] = certain[pins[pinned]]
        counts = by_other @ posterior + _SMOOTHING * unit
        scores = by_member @ np.log(counts / counts.sum(0)) * (_POWER / unit)
        posterior = softmax(scores + np.log(posterior.sum(0) + 1), axis=1)
    return np.where(pins >= 0, pins, posterior.argmax(1))
