"""The part of the model that attributes and pins add to one side.

Each cluster has a distribution φ over the values of each attribute. A member's m values of one
attribute are drawn from its cluster's, and their likelihood is raised to the power w / √m. φ has a
Dirichlet prior, which adds some imagined values in the proportions φ̄ of all members. So the term is

    w Σ (counts + imagined counts) log(φ / φ̄)

A pinned member's cluster is observed. Which cluster bears a name follows from the counts as well,
so it stays right however the clusters are renumbered.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.posteriors import DensePosterior, Posterior
from dask_dclbm.model.priors import NEVER, LogPrior
from dask_dclbm.vocabulary import Vocabulary

# A cluster that bears a name counts as having at least this share, so that it can fill again.
_LEAST_SHARE = 1e-9
_NOTHING = 1e-30


@dataclass(frozen=True, eq=False)
class FeatureModel:
    """The features of one side's K clusters.

    Attributes
    ----------
    counts : (features, K) the features of the members that have events, summed by their posterior
    weight : w. With 0, attributes play no part
    smoothing : for each attribute, the imagined values of a cluster, or None if the attribute says
        nothing of the clusters. It is empty until the fit has chosen it
    """

    vocabulary: Vocabulary
    counts: np.ndarray
    weight: float = 0.0
    smoothing: tuple[float | None, ...] = ()

    @classmethod
    def blank(cls, vocabulary: Vocabulary, n_clusters: int) -> FeatureModel:
        return cls(vocabulary, np.zeros((vocabulary.size, n_clusters)))

    @classmethod
    def from_json(cls, record: Mapping[str, Any], counts: np.ndarray) -> FeatureModel:
        vocabulary = Vocabulary.from_json(record["vocabulary"])
        return cls(vocabulary, counts, record["weight"], tuple(record["smoothing"]))

    def to_json(self) -> dict[str, Any]:
        """Return all but the counts."""
        return {
            "vocabulary": asdict(self.vocabulary),
            "weight": self.weight,
            "smoothing": self.smoothing,
        }

    @property
    def uses_attributes(self) -> bool:
        return self.weight > 0 and any(self.smoothing)

    @property
    def shapes_clusters(self) -> bool:
        """Whether the features change any member's prior, so that they must be counted."""
        return self.uses_attributes or bool(self.vocabulary.pins)

    @property
    def pin_counts(self) -> np.ndarray:
        return self.counts[self.vocabulary.n_values :]

    @cached_property
    def pin_clusters(self) -> np.ndarray:
        """(pins,) the cluster that bears each name, or −1 if none of its members is counted."""
        return best_clusters(self.pin_counts, np.any(self.pin_counts, axis=1))

    @property
    def is_named(self) -> np.ndarray:
        """(K,) whether each cluster bears a name."""
        return np.isin(np.arange(self.counts.shape[1]), self.pin_clusters)

    @property
    def names(self) -> tuple[str | None, ...]:
        """The name that each cluster bears, or None."""
        borne = dict(zip(self.pin_clusters.tolist(), self.vocabulary.pins, strict=True))
        return tuple(map(borne.get, range(self.counts.shape[1])))

    @cached_property
    def gain(self) -> float:
        """The attributes' term of the bound."""
        if not self.uses_attributes:
            return 0.0
        counts, _, imagined = self._estimates
        return float(((counts + imagined[:, None]) * self._log_lifts(np.zeros_like(counts))).sum())

    def log_prior(self, shares: np.ndarray) -> LogPrior:
        """Return the members' log prior, given the clusters' `shares` (K,)."""
        if not self.shapes_clusters:
            return LogPrior.of_shares(shares)
        n_values, clusters = self.vocabulary.n_values, self.pin_clusters[:, None]
        table = np.zeros(self.counts.shape, np.float32)
        if self.uses_attributes:
            self._log_lifts(table)
        table[n_values:] = NEVER * ((clusters != np.arange(len(shares))) & (clusters >= 0))
        least = _LEAST_SHARE * shares.sum() * self.is_named
        return replace(LogPrior.of_shares(np.maximum(shares, least)), by_feature=table)

    def without_own_values(self, features: Chunk, labels: np.ndarray) -> np.ndarray:
        """Return what each member's score for its label changes by, once its values are uncounted.

        Otherwise a member would stay in any cluster to which it has brought its rare values.
        """
        members, values, amounts = entries_of(features, 0, self.vocabulary.n_values)
        (counts, totals, imagined), owners = self._estimates, self.vocabulary.owners.take(values)
        clusters, width = labels.take(members), np.int64(counts.shape[1])
        imagined = imagined.astype(np.float32).take(values)
        of_value = counts.take(values * width + clusters).astype(np.float32) + imagined
        totals = (totals + self._imagined_totals[:, None]).astype(np.float32)
        odds = np.maximum(of_value - amounts, imagined) / of_value
        odds /= np.maximum(1 - amounts / totals.take(owners * width + clusters), np.float32(1e-6))
        changes = amounts * np.log(odds) * self._weights.take(owners)
        return np.bincount(members, changes, len(labels)).astype(np.float32)

    def can_place(self, features: Chunk) -> np.ndarray:
        """Tell (members,) whether their features give members a cluster, without any events."""
        placed = (np.diff(features.indptr) > 0) & (self.weight > 0)
        members, pins, _ = entries_of(features, self.vocabulary.n_values, self.vocabulary.size)
        placed[members] = self.pin_clusters[pins] >= 0
        return placed

    def pins_of(self, features: Chunk) -> np.ndarray:
        """Return (members,) the cluster that each member is pinned to, or −1."""
        clusters = np.full(features.n_rows, -1, np.int32)
        members, pins, _ = entries_of(features, self.vocabulary.n_values, self.vocabulary.size)
        clusters[members] = self.pin_clusters[pins]
        return clusters

    def with_counts(self, counts: np.ndarray) -> FeatureModel:
        return replace(self, counts=counts)

    def for_vocabulary(self, vocabulary: Vocabulary) -> FeatureModel:
        """Return the model for tables that were read again. Lasting features keep their counts."""
        places = {key: place for place, key in enumerate(self.vocabulary.keys)}
        counts = np.pad(self.counts, ((0, 1), (0, 0)))[
            [places.get(key, -1) for key in vocabulary.keys]
        ]
        names = (one.name for one in self.vocabulary.attributes)
        chosen = dict(zip(names, self.smoothing, strict=False))
        if not all(one.name in chosen for one in vocabulary.attributes):
            return FeatureModel(vocabulary, counts)
        smoothing = tuple(chosen[one.name] for one in vocabulary.attributes)
        return FeatureModel(vocabulary, counts, self.weight * bool(smoothing), smoothing)

    @cached_property
    def _imagined_totals(self) -> np.ndarray:
        return np.array([amount or 1.0 for amount in self.smoothing])

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.array([self.weight * bool(amount) for amount in self.smoothing], np.float32)

    @cached_property
    def _estimates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The counts of the values and of the attributes, and each value's imagined count."""
        vocabulary, counts = self.vocabulary, self.counts[: self.vocabulary.n_values]
        totals = np.array([part.sum(0) for part in np.split(counts, vocabulary.starts[1:-1])])
        per_count = self._imagined_totals / np.maximum(totals.sum(1), _NOTHING)
        return counts, totals, np.maximum(counts.sum(1) * per_count[vocabulary.owners], _NOTHING)

    def _log_lifts(self, table: np.ndarray) -> np.ndarray:
        """Fill in w log(φ / φ̄) for the attributes that are used, in a `table` of zeros."""
        (counts, totals, imagined), starts = self._estimates, self.vocabulary.starts
        for number in np.flatnonzero(self._weights):
            own = slice(starts[number], starts[number + 1])
            part = np.divide(counts[own], imagined[own, None], out=table[own], casting="same_kind")
            part += 1
            part /= (1 + totals[number] / self._imagined_totals[number]).astype(table.dtype)
            np.log(part, out=part)
            # A value that no counted member has is as likely in one cluster as in another.
            part *= (self._weights[number] * (imagined[own] > _NOTHING))[:, None]
        return table


def best_clusters(scores: np.ndarray, wanted: ArrayLike) -> np.ndarray:
    """Give the `wanted` rows of `scores` (names, K) the best distinct clusters, and others −1."""
    clusters, names = np.full(len(scores), -1), np.flatnonzero(wanted)
    best = scores[names].argmax(1)
    if len(set(best)) < len(names):
        from scipy.optimize import linear_sum_assignment  # It takes long to import.

        matched, best = linear_sum_assignment(scores[names], maximize=True)
        names = names[matched]
    clusters[names] = best
    return clusters


def entries_of(features: Chunk, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the member, the number from `start`, and the amount of each feature in a range."""
    members = np.repeat(np.arange(features.n_rows), np.diff(features.indptr))
    if (start, stop) == (0, features.n_columns):
        return members, features.indices, features.weights
    kept = np.flatnonzero((features.indices >= start) & (features.indices < stop))
    return members[kept], features.indices[kept] - start, features.weights[kept]


def count_by_label(features: Chunk, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return the counts (features, K) of members that are certain of their `labels`, all from 0."""
    places = features.indices * np.int64(n_clusters) + labels.repeat(np.diff(features.indptr))
    size = features.n_columns * n_clusters
    return (
        np.bincount(places, features.weights, size)
        .reshape(-1, n_clusters)
        .astype(float, copy=False)
    )


def count_by_posterior(
    features: Chunk, posterior: Posterior | np.ndarray | sp.csr_matrix
) -> np.ndarray:
    """Return the counts (features, width) of the known members. In a table, others are zeros."""
    by_member = features.to_scipy().astype(np.float64)
    if sp.issparse(posterior):
        return (by_member.T @ posterior).toarray()
    if isinstance(posterior, np.ndarray):
        known = np.ones(len(posterior), bool)
        return DensePosterior(posterior, known, np.zeros(posterior.shape[1])).weighted_sums(
            by_member
        )
    by_member.data *= posterior.known.repeat(np.diff(features.indptr))
    return posterior.weighted_sums(by_member)
