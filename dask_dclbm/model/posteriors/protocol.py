"""What every kind of posterior offers."""

from __future__ import annotations

from typing import Protocol, Self

import numpy as np
import scipy.sparse as sp

_VALUES_AT_ONCE = 2**20


class Posterior(Protocol):
    """The probabilities of some members, which are rows or columns, over their side's clusters.

    A member that has no events is *unknown*: its label is −1, and its probabilities are the
    `background`.
    """

    @property
    def background(self) -> np.ndarray:
        """(clusters,) the share of the members in each cluster."""

    @property
    def known(self) -> np.ndarray:
        """(members,) whether each member has a cluster."""

    @property
    def labels(self) -> np.ndarray:
        """(members,) int32: the likeliest cluster, or −1 for an unknown member."""

    def __len__(self) -> int: ...

    def take(self, members: np.ndarray | slice) -> Self:
        """Return the posterior of some members. The position −1 gives an unknown member."""

    def probability(self, clusters: np.ndarray) -> np.ndarray:
        """Return (members,) float32: each member's probability of its entry in `clusters`."""

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Return (clusters,) the sum of the members' probabilities, each times its weight."""

    def weighted_sums(self, weights: sp.csr_matrix) -> np.ndarray:
        """Return (sets, clusters) the `weighted_sum` of each set of `weights` (members, sets)."""

    def regrouped(self, groups: np.ndarray, keep_labels: bool = False) -> Self:
        """Return the posterior with cluster k made part of `groups[k]`.

        With `keep_labels`, each member's label is the group of its former label, even where
        several unlikely clusters together outweigh that.
        """

    def toarray(self) -> np.ndarray:
        """Return the float32 table (members, clusters), which must not be changed."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays to save, each under a suffix for its name."""


def batches(n_members: int, n_clusters: int) -> list[slice]:
    """Divide members into consecutive batches whose table of members × clusters is small."""
    size = _VALUES_AT_ONCE // n_clusters + 1
    return [slice(start, min(start + size, n_members)) for start in range(0, n_members, size)]
