"""Find the clusters on which the repeats agree most, and average their models over those.

The clusters are those of k-means on the members' one-hot votes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from statistics import median_low
from typing import Any

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.kernels.padding import padded
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.posteriors import DensePosterior, PackedPosterior, Posterior, batches
from dask_dclbm.model.repeats.repeat import Repeat, column_votes
from dask_dclbm.model.steps.dense import product

# K-means sees about this many members of a side, and at least this many of each cluster.
_SAMPLED_MEMBERS, _SAMPLED_OF_A_CLUSTER = 100_000, 50
# The iterations that each start gets, and those that the best of them gets besides.
_FIRST_ITERATIONS, _FURTHER_ITERATIONS = 4, 12
# A repeat's cluster is divided among those of the consensus by this power of its members in each.
_SHARPENING = 3

InParallel = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


@dataclass(frozen=True)
class VoteSample:
    """The votes (members, repeats) of some members of a side, and the weight of each member."""

    votes: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        repeats: Sequence[Repeat],
        side: int,
        votes: np.ndarray,
        degrees: np.ndarray,
        uniform: np.ndarray,
    ) -> VoteSample:
        """Choose among members by a `uniform` number for each, so that no small cluster is missed.

        Busy members weigh more, since they decide where EM takes the clusters.
        """
        chances = np.zeros(len(votes))
        for repeat, own in zip(repeats, votes.T, strict=True):
            sizes = (repeat.clusters.row_sizes, repeat.clusters.column_sizes)[side]
            wanted = max(_SAMPLED_MEMBERS / len(sizes), _SAMPLED_OF_A_CLUSTER)
            chances = np.maximum(chances, (wanted / np.maximum(sizes, wanted))[own])
        chosen = (uniform < chances) & (votes.min(1) >= 0) & (degrees > 0)
        return cls(votes[chosen], np.sqrt(degrees[chosen]) / chances[chosen])

    @classmethod
    def of_columns(cls, repeats: Sequence[Repeat], degrees: np.ndarray, seed: int) -> VoteSample:
        random, parts = np.random.default_rng(seed), []
        for batch in batches(len(degrees), len(repeats)):
            votes = column_votes(repeats, batch)
            parts.append(cls.of(repeats, COLUMNS, votes, degrees[batch], random.random(len(votes))))
        return reduce(add, parts)

    def __add__(self, other: VoteSample) -> VoteSample:
        return VoteSample(
            np.vstack([self.votes, other.votes]), np.append(self.weights, other.weights)
        )


@dataclass(frozen=True)
class Consensus:
    """Makes a start for EM from some repeats. With `packed`, the columns' posterior is packed."""

    repeats: Sequence[Repeat]
    packed: bool
    in_parallel: InParallel

    def model(self, rows: VoteSample, columns: VoteSample, column_degrees: np.ndarray) -> Model:
        """Return the mean of the repeats' models. It has no gain until EM has iterated it."""
        models, count = [repeat.clusters for repeat in self.repeats], len(self.repeats)
        down, across = self._shares(ROWS, rows), self._shares(COLUMNS, columns)
        blocks = row_sizes = np.zeros(1)
        for model, of_rows, of_columns in zip(models, down, across, strict=True):
            blocks = blocks + of_rows.T @ model.blocks @ of_columns / count
            row_sizes = row_sizes + model.row_sizes @ of_rows / count
        sizes, corrected = self._column_sizes(across), models[0].degree_corrected
        mean = Model(blocks, row_sizes, sizes, self._posterior(across), column_degrees, corrected)
        features = self._features(ROWS, down), self._features(COLUMNS, across)
        return replace(mean, features=features).without_empty_blocks()

    def nodes(self, columns: VoteSample) -> Posterior:
        """Return the mean posterior of repeats with tied labels."""
        return self._posterior(self._shares(COLUMNS, columns))

    def _shares(self, side: int, sample: VoteSample) -> list[np.ndarray]:
        """Return for each repeat how its clusters are divided among those of the consensus."""
        sizes = [repeat.clusters.shape[side] for repeat in self.repeats]
        means = _KMeans(sample, sizes, median_low(sizes))
        starts = [number for number, size in enumerate(sizes) if size >= means.n_clusters]
        best = max(self.in_parallel(means.from_repeat, starts), key=means.score)
        sums = means.iterated(best, _FURTHER_ITERATIONS)
        shares = (sums / sums.max()) ** _SHARPENING + 1e-300
        return np.split(shares / shares.sum(1, keepdims=True), np.cumsum(sizes)[:-1])

    def _features(self, side: int, shares: list[np.ndarray]) -> FeatureModel | None:
        """Return the mean counts of a side's features, with the median of the repeats' weights."""
        found = [own for repeat in self.repeats if (own := repeat.clusters.features[side])]
        if not found:
            return None
        counts = sum(own.counts @ table for own, table in zip(found, shares, strict=True))
        median = sorted(found, key=lambda own: own.weight * own.uses_attributes)[len(found) // 2]
        return median.with_counts(np.asarray(counts) / len(found))

    def _column_sizes(self, shares: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self.repeats, shares, strict=True)
        return np.mean([repeat.clusters.column_sizes @ own for repeat, own in pairs], axis=0)

    def _posterior(self, shares: list[np.ndarray]) -> Posterior:
        sizes, known = self._column_sizes(shares), self.repeats[0].column_labels >= 0
        table, heights = padded(np.vstack(shares) / len(shares)), list(map(len, shares))

        def of_batch(batch: slice) -> np.ndarray:
            cells = _one_hot(column_votes(self.repeats, batch).clip(0), heights)
            values = product(cells, table)[:, : len(sizes)]
            posterior = DensePosterior.filling(values, known[batch], sizes)
            return PackedPosterior.of(posterior).packed if self.packed else values

        values = np.concatenate(self.in_parallel(of_batch, batches(len(known), len(sizes))))
        if self.packed:
            return PackedPosterior(values, sizes / sizes.sum())
        return DensePosterior.filling(values, known, sizes)


@dataclass(frozen=True)
class _KMeans:
    """Lloyd's algorithm. Its state is `sums`: the weight of each kind of vote in each cluster."""

    sample: VoteSample
    sizes: list[int]
    n_clusters: int

    def from_repeat(self, number: int) -> np.ndarray:
        """Begin with the heaviest clusters of one repeat, and iterate a few times."""
        labels = self.sample.votes[:, number]
        sums = self._sums(labels, self.sizes[number])
        heaviest = np.argsort(-sums.sum(0), kind="stable")[: self.n_clusters]
        return self.iterated(sums[:, heaviest], _FIRST_ITERATIONS)

    def iterated(self, sums: np.ndarray, count: int) -> np.ndarray:
        for _ in range(count):
            before, sums = sums, self._sums(self._nearest(sums), self.n_clusters)
            if np.array_equal(before, sums):
                break
        return sums

    def score(self, sums: np.ndarray) -> float:
        """Return a constant less the members' weighted squared distances from their centres."""
        return float((sums * self._centres(sums)).sum())

    @cached_property
    def _cells(self) -> Chunk:
        return _one_hot(self.sample.votes, self.sizes)

    def _centres(self, sums: np.ndarray) -> np.ndarray:
        return sums / np.maximum(sums.sum(0) / len(self.sizes), 1e-300)

    def _nearest(self, sums: np.ndarray) -> np.ndarray:
        centres, cells = self._centres(sums), self._cells
        # Every member has one vote of each repeat, so those can share the centre's own term.
        table = padded(centres - (centres**2).sum(0) / (2 * len(self.sizes)), fill=-1)
        parts = (cells.rows(at.start, at.stop) for at in batches(cells.n_rows, self.n_clusters))
        return np.concatenate([product(part, table).argmax(1) for part in parts])

    def _sums(self, labels: np.ndarray, count: int) -> np.ndarray:
        places = self._cells.indices.reshape(len(labels), -1) * np.int64(count) + labels[:, None]
        weights = self.sample.weights.repeat(len(self.sizes))
        return np.bincount(places.ravel(), weights, sum(self.sizes) * count).reshape(-1, count)


def _one_hot(votes: np.ndarray, sizes: list[int]) -> Chunk:
    """Return votes as a matrix that has a column for each cluster of each repeat."""
    indices = (votes + np.cumsum([0, *sizes[:-1]], dtype=np.int32)).ravel()
    indptr = np.arange(len(votes) + 1) * len(sizes)
    return Chunk(indptr, indices, np.ones(len(indices), np.float32), sum(sizes))
