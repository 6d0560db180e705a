"""Stability: the chance that a member stays with its cluster in a fresh fit.

Each repeat's clusters are paired with the fit's so that they share the most members. A member
stays in a repeat if its vote is for the partner of its own cluster.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_dclbm.model.partition import sum_by_group
from dask_dclbm.model.trees.tree import Tree

# A cluster trades with at most this many others, and with none under this share.
_MOST_TRADES, _LEAST_TRADE = 3, 0.05
# A consensus agrees with its own repeats more than with fresh fits, as if this many were itself.
_OWN_REPEATS = 0.5
# A few votes are a noisy estimate, so a member's are joined by this many at its cluster's mean.
_CLUSTER_VOTES = 2.2


@dataclass(frozen=True, eq=False)
class Agreement:
    """How the repeats divide the K clusters of one side.

    Attributes
    ----------
    counts : for each repeat, the members (K, its clusters) that each pair of clusters shares
    trees : each repeat's tree of this side
    of_consensus : whether the clusters were made from these repeats
    is_arbitrary : whether the clusters explain nothing. Fits of noise tend to put all members in
        one cluster, which repeats but means nothing, so the stability is then that of a guess
    is_cut : whether the clusters are a cut of a finer fit. The repeats are then cut to that size
    """

    counts: tuple[np.ndarray, ...]
    trees: tuple[Tree, ...]
    of_consensus: bool
    is_arbitrary: bool
    is_cut: bool = False

    def regrouped(self, groups: np.ndarray) -> Agreement:
        """Return the agreement with cluster k made part of `groups[k]`."""
        counts = tuple(sum_by_group(table, groups) for table in self.counts)
        return replace(self, counts=counts, is_cut=self.is_cut or len(counts[0]) < len(groups))

    @cached_property
    def by_cluster(self) -> np.ndarray:
        """(K,) the mean stability of each cluster's members; NaN if none of them has votes."""
        stability = self._staying
        if self.of_consensus and not self.is_cut:
            excess = _OWN_REPEATS * (1 - stability) / (len(self.counts) - 1)
            stability = np.maximum(stability - excess, 0)
        return np.minimum(stability, 1 / len(stability)) if self.is_arbitrary else stability

    @property
    def overall(self) -> float:
        """The mean stability of all members."""
        sizes = self.counts[0].sum(1)
        return float(np.nansum(self.by_cluster * sizes) / max(sizes.sum(), 1))

    def of_cut(self, groups: np.ndarray) -> float:
        """Return the mean stability of all members once the clusters are `regrouped`."""
        return self.regrouped(groups).overall

    def of_members(self, clusters: np.ndarray, votes: np.ndarray) -> np.ndarray:
        """Return the float32 stability of members with these clusters and votes (members, repeats).

        A member with no votes gets that of its cluster, and one with no cluster gets NaN.
        """
        stays = np.zeros(len(clusters), np.float32)
        for partners, own in zip(self._partners, votes.T, strict=True):
            stays += partners[own] == clusters
        count, mean = len(self.counts), self.by_cluster
        # The second limit keeps a member's stability from falling below 0.
        trust = np.minimum(count / (count + _CLUSTER_VOTES), mean / self._staying.clip(1e-300))
        lead = np.where(votes.min(1) < 0, 0, stays / count - self._staying[clusters])
        stability = (mean[clusters] + trust[clusters] * lead).clip(0, 1)
        return np.where(clusters < 0, np.nan, stability).astype(np.float32)

    def trades(self) -> list[list[int]]:
        """List for each cluster the others whose members the repeats put with its own most."""
        company = np.zeros((len(self.counts[0]),) * 2)
        for _, table in self._compared:
            company += (table / table.sum(1, keepdims=True).clip(1)) @ (
                table / table.sum(0).clip(1)
            ).T
        np.fill_diagonal(company, 0)
        largest = np.argsort(-company, axis=1, kind="stable")[:, :_MOST_TRADES]
        least = _LEAST_TRADE * len(self.counts)
        return [
            others[own[others] >= least].tolist()
            for own, others in zip(company, largest, strict=True)
        ]

    @cached_property
    def _compared(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each repeat, the group of each of its clusters, and the counts by those groups."""
        compared = []
        for table, tree in zip(self.counts, self.trees, strict=True):
            groups = tree.groups(min(table.shape) if self.is_cut else tree.n_leaves)
            compared.append((groups, sum_by_group(table.T, groups).T))
        return compared

    @cached_property
    def _partners(self) -> list[np.ndarray]:
        """For each repeat, the cluster that each of its own is paired with, or −1."""
        from scipy.optimize import linear_sum_assignment  # It takes long to import.

        found = []
        for groups, table in self._compared:
            ours, theirs = linear_sum_assignment(table, maximize=True)
            partners = np.full(table.shape[1], -1)
            partners[theirs] = ours
            found.append(partners[groups])
        return found

    @cached_property
    def _staying(self) -> np.ndarray:
        """(K,) the share of each cluster's members that stays in a repeat."""
        sizes, clusters = self.counts[0].sum(1), np.arange(len(self.counts[0]))[:, None]
        pairs = zip(self.counts, self._partners, strict=True)
        stays = sum((table * (partners == clusters)).sum(1) for table, partners in pairs)
        return stays / np.where(sizes > 0, len(self.counts) * sizes, np.nan)


def count_votes(
    clusters: np.ndarray, votes: np.ndarray, n_clusters: int, sizes: list[int]
) -> np.ndarray:
    """Return `Agreement.counts` side by side, for repeats that have `sizes` clusters."""
    known = (clusters >= 0) & (votes.min(1) >= 0)
    clusters = clusters[known].astype(np.int64)
    tables = (
        np.bincount(clusters * size + own[known], minlength=n_clusters * size).reshape(-1, size)
        for own, size in zip(votes.T, sizes, strict=True)
    )
    return np.hstack(list(tables))
