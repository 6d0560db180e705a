"""The log prior: all that decides a member's cluster besides its events.

Every E step, the search's draws and the mixed memberships take their prior from here, and so does
the bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.posteriors import batches

# The log of a probability of 0. It is finite, so that float32 sums with it give no NaN.
NEVER = -1e37


@dataclass(frozen=True)
class LogPrior:
    """The log prior of member i is `shared` + features[i] @ `by_feature`.

    The features are a sparse matrix (members, F) that travels with the cells, as `Chunk.features`.

    Attributes
    ----------
    shared : (K,) the term that all members have
    by_feature : (F, K) float32, or None if no member has a term of its own
    """

    shared: np.ndarray
    by_feature: np.ndarray | None = None

    @classmethod
    def of_shares(cls, shares: np.ndarray) -> LogPrior:
        """Return the prior under which each cluster is as likely as its share (K,) of members."""
        return cls(np.log(shares, out=np.full(len(shares), NEVER), where=shares > 0))

    @classmethod
    def of_labels(cls, n_clusters: int) -> LogPrior:
        """Return the prior that holds members to the labels that `label_features` gives them."""
        return cls(np.zeros(n_clusters), (NEVER * (1 - np.eye(n_clusters))).astype(np.float32))

    def shifted(self, term: np.ndarray) -> LogPrior:
        """Return the prior with a term (K,) added for all members."""
        return replace(self, shared=self.shared + term)

    def in_batches(
        self, n_members: int, features: Chunk | None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield consecutive members with their log prior: (members, K), or (1, K) for them all."""
        if features is None or self.by_feature is None:
            yield slice(0, n_members), self.shared[None]
            return
        for batch in batches(n_members, len(self.shared)):
            terms = features.rows(batch.start, batch.stop).to_scipy() @ self.by_feature
            terms += self.shared.astype(np.float32)
            yield batch, np.maximum(terms, np.float32(NEVER), out=terms)


def expected_log_prior(sizes: np.ndarray) -> float:
    """Return the prior's term of the bound, for clusters with these expected members (K,)."""
    return float(xlogy(sizes, sizes / sizes.sum()).sum())


def label_features(labels: np.ndarray, n_clusters: int) -> Chunk:
    """Return labels (members,) as features. A member labelled −1 has none."""
    has_label = labels >= 0
    indptr = np.append(0, np.cumsum(has_label))
    indices = labels[has_label].astype(np.int32)
    return Chunk(indptr, indices, np.ones(len(indices), np.float32), n_clusters)
