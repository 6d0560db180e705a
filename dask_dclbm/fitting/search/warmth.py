"""What a warm start knows of the fit before it, by which it does no more than the change needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dask_dclbm.fitting.search.tuning import TUNING
from dask_dclbm.model.parameters import Model


@dataclass(frozen=True)
class Warmth:
    """The first two are given by the caller, and `measured` adds the others.

    Attributes
    ----------
    stickiness : the nats that a change of the clusters must gain for each column that it moves
    unchecked : the share of the events that had changed since the last check for new clusters
    change : the share that has changed since the earlier fit
    gain_per_event : of the earlier fit
    """

    stickiness: float = 0.0
    unchecked: float = 1.0
    change: float = 0.0
    gain_per_event: float = 0.0

    def measured(self, start: Model, column_degrees: np.ndarray) -> Warmth:
        """Compare the earlier fit with today's events. Some that came and went go unnoticed."""
        change = np.abs(column_degrees - start.column_degrees).sum() / column_degrees.sum()
        return replace(self, change=float(change), gain_per_event=start.gain / start.total_weight)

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
        if self.unchecked + self.change >= TUNING.most_unchecked:
            return np.inf
        shortfall = self.gain_per_event * model.total_weight - model.gain
        return TUNING.gain_per_shortfall * shortfall
