"""How much the data has changed, which decides the steps that a warm start may skip."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model


@dataclass(frozen=True)
class ChangeSinceLastFit:
    """With the defaults nothing is known of the last fit, so no step is skipped.

    Attributes
    ----------
    share : of the events that has changed since the last fit
    unchecked : the share that has changed since the last check for new clusters
    gain_per_event : of the last fit
    """

    share: float = 0.0
    unchecked: float = 1.0
    gain_per_event: float = 0.0

    @classmethod
    def of(cls, start: Model, column_degrees: np.ndarray, unchecked: float) -> ChangeSinceLastFit:
        """Compare the last fit, which had this `unchecked` share, with today's degrees."""
        share = float(np.abs(column_degrees - start.column_degrees).sum() / column_degrees.sum())
        return cls(share, min(unchecked + share, 1.0), start.gain / start.total_weight)

    @property
    def resting_distance(self) -> float:
        """One iteration is enough if `Model.distance_from` is under this share of the gain."""
        return min(self.share, TUNING.most_change_to_rest)

    @property
    def tol(self) -> float:
        """The tolerance at which EM has caught up with the change. The next fit goes on from it."""
        return self.resting_distance * TUNING.rise_per_change

    def possible_gain(self, model: Model) -> float:
        """Estimate what a new cluster could gain, from how much worse `model` fits now."""
        if self.unchecked >= TUNING.most_unchecked:
            return np.inf
        shortfall = self.gain_per_event * model.total_weight - model.gain
        return TUNING.gain_per_shortfall * shortfall
