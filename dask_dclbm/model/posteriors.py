"""A posterior in eight bytes a member, whatever the number of clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# The integer that stands for a share of 1, and the cluster of a member of which nothing is known.
WHOLE = UNKNOWN = 2**16 - 1
_UNKNOWN_MEMBER = np.array([UNKNOWN, UNKNOWN, WHOLE, 0], np.uint16)
# A table of members × clusters is large if it has more members and more values than these.
MANY_MEMBERS, MANY_VALUES = 2**18, 2**25
_VALUES_AT_ONCE = 2**20


def is_large(n_members: int, n_clusters: int) -> bool:
    """Tell whether a whole posterior of this shape is more than any process should hold."""
    return n_members > MANY_MEMBERS and n_members * n_clusters > MANY_VALUES


@dataclass(frozen=True, eq=False)
class PackedPosterior:
    """Each member has shares of its two likeliest clusters, and the rest as all members have.

    Attributes
    ----------
    packed : (members, 4) uint16: the likeliest cluster, the next, and their shares of `WHOLE`
    background : (clusters,) how the rest of a member is shared out
    """

    packed: np.ndarray
    background: np.ndarray

    @classmethod
    def of(cls, posterior: np.ndarray, known: np.ndarray, prior: np.ndarray) -> PackedPosterior:
        """Pack a whole posterior (members, clusters), of which only the `known` members count."""
        packed = np.empty((len(posterior), 4), np.uint16)
        for run in runs_of(*posterior.shape):
            some, out = posterior[run], packed[run]
            clusters = np.argsort(-some, axis=1, kind="stable")[:, np.arange(2) % len(prior)]
            shares = np.take_along_axis(some, clusters, 1) * [1, len(prior) > 1]
            out[:, :2], out[:, 2:] = clusters, shares * WHOLE
        packed[~known] = _UNKNOWN_MEMBER
        return cls(packed, prior)

    @classmethod
    def of_labels(cls, labels: np.ndarray, prior: np.ndarray) -> PackedPosterior:
        """Pack certain labels (members,). A member labelled −1 is unknown."""
        packed = np.tile(_UNKNOWN_MEMBER, (len(labels), 1))
        packed[:, 0] = packed[:, 1] = labels.astype(np.uint16)
        return cls(packed, prior)

    def __setstate__(self, state: dict[str, np.ndarray]) -> None:
        # NumPy's own memory has huge pages, in which random reads are a fifth faster.
        vars(self).update(state, packed=state["packed"].copy())

    def __len__(self) -> int:
        return len(self.packed)

    @property
    def labels(self) -> np.ndarray:
        """(members,) int32: the likeliest cluster, or −1 for an unknown member."""
        labels = self.packed[:, 0].astype(np.int32)
        labels[labels == UNKNOWN] = -1
        return labels

    def take(self, members: np.ndarray | slice) -> PackedPosterior:
        """Return the posterior of some members. The position −1 gives an unknown one."""
        packed = self.packed[members]
        if isinstance(members, np.ndarray):
            packed[members < 0] = _UNKNOWN_MEMBER
        return replace(self, packed=packed)

    def probability(self, clusters: np.ndarray) -> np.ndarray:
        """Return (members,) float32 each member's posterior of one of the `clusters` (members,)."""
        own, shares, rest = self._unpacked()
        in_own = (shares * (own == clusters[:, None])).sum(1)
        return (in_own + rest * self.background[clusters]).astype(np.float32)

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Return (clusters,) the sum of the members' posteriors, each times its weight."""
        total = np.zeros(len(self.background))
        for run in runs_of(len(self), 2):
            own, shares, rest = self.take(run)._unpacked()
            total += np.bincount(own.ravel(), (shares * weights[run, None]).ravel(), len(total))
            total += rest @ weights[run] * self.background
        return total

    def toarray(self) -> np.ndarray:
        """Return the whole posterior (members, clusters) in float32."""
        own, shares, rest = self._unpacked()
        posterior = np.outer(rest, self.background.astype(np.float32))
        for clusters, share in zip(own.T, shares.T, strict=True):
            posterior[np.arange(len(rest)), clusters] += share
        return posterior

    def regrouped(self, groups: np.ndarray) -> PackedPosterior:
        """Return the posterior with cluster k made part of `groups[k]`."""
        renamed = np.full(UNKNOWN + 1, UNKNOWN, np.uint16)
        renamed[: len(groups)] = groups
        packed = self.packed.copy()
        for place in range(2):
            packed[:, place] = renamed[packed[:, place]]
        return PackedPosterior(packed, np.bincount(groups, self.background))

    def _unpacked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the clusters and their shares (members, 2), and the rest (members,)."""
        known = self.packed[:, :2] != UNKNOWN
        counts = self.packed[:, 2:] * known
        rest = (WHOLE - counts.sum(1, dtype=np.int32)).astype(np.float32)
        return self.packed[:, :2] * known, counts / np.float32(WHOLE), rest / WHOLE


Posterior = np.ndarray | PackedPosterior


def whole(posterior: Posterior, members: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the whole posterior (members, clusters) of some members, or of all."""
    if isinstance(posterior, PackedPosterior):
        return posterior.take(members).toarray()
    return posterior[members]


def runs_of(n_members: int, n_clusters: int) -> list[slice]:
    """Cut some members into runs whose whole posterior is small."""
    size = _VALUES_AT_ONCE // n_clusters + 1
    return [slice(start, start + size) for start in range(0, n_members, size)]
