"""How well the clusters of one level come back in fresh fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.report.views.outline import Cut, Outline
from dask_dclbm.results.format.profile import SIDES, Side

# A cluster is solid from the first stability up, and divides a continuum under the second.
SOLID, CONTINUUM = 0.8, 0.6


@dataclass(frozen=True)
class Stability:
    """The clusters of a `Cut`, in its order.

    Attributes
    ----------
    overall : the mean stability of all members
    shares : each cluster's stability, or None if the repeats know none of its members
    trades : for each cluster, the places in the cut of those that it trades members with
    """

    overall: float
    shares: list[float | None]
    trades: list[list[int]]

    @classmethod
    def of(cls, outline: Outline, side: Side, cut: Cut) -> Stability | None:
        """Return the stability, if the fit has repeats and the cut has several clusters."""
        agreements, leaves = outline.result.contents.agreements, outline.side(side)
        if not agreements or cut.n_clusters == 1:
            return None
        groups = leaves.tree.groups(cut.n_clusters)
        agreement = agreements[SIDES.index(side)].regrouped(groups)
        shown, trades = groups[leaves.positions[cut.starts[:-1]]].tolist(), agreement.trades()
        places = {group: place for place, group in enumerate(shown)}
        return cls(
            agreement.overall,
            [None if np.isnan(share) else share for share in agreement.by_cluster[shown].tolist()],
            [[places[other] for other in trades[group] if other in places] for group in shown],
        )

    @property
    def kinds(self) -> list[str]:
        """Each cluster's kind: solid, loose, continuum or unknown."""
        return list(map(_kind, self.shares))


def _kind(share: float | None) -> str:
    if share is None:
        return "unknown"
    return "solid" if share >= SOLID else "loose" if share >= CONTINUUM else "continuum"
