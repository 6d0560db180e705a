"""What a warm start knows of the fit before it, by which it does no more than the change needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model


@dataclass(frozen=True)
class Warmth:
    """How much has changed. By default nothing is known, and nothing is spared.

    Attributes
    ----------
    change : the share of the events that has changed since the earlier fit
    unchecked : the share that has changed since the last check for new clusters
    gain_per_event : of the earlier fit
    """

    change: float = 0.0
    unchecked: float = 1.0
    gain_per_event: float = 0.0

    @classmethod
    def of(cls, start: Model, column_degrees: np.ndarray, unchecked: float) -> Warmth:
        """Compare the earlier fit, with its `unchecked` share, and today's degrees."""
        change = float(np.abs(column_degrees - start.column_degrees).sum() / column_degrees.sum())
        return cls(change, min(unchecked + change, 1.0), start.gain / start.total_weight)

    @property
    def resting_distance(self) -> float:
        """The share of the gain within which one iteration is enough; see `Model.distance_from`."""
        return min(self.change, TUNING.most_change_to_rest)

    @property
    def tol(self) -> float:
        """The tolerance at which EM has caught up with the change. The next run goes on."""
        return self.resting_distance * TUNING.rise_per_change

    def novelty(self, model: Model) -> float:
        """Return about what a new cluster could gain, by how far `model` falls short."""
        if self.unchecked >= TUNING.most_unchecked:
            return np.inf
        shortfall = self.gain_per_event * model.total_weight - model.gain
        return TUNING.gain_per_shortfall * shortfall
