"""The posteriors from which EM with tied labels is tried."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dask_dclbm.fitting.problems.tied_dense import TiedDenseProblem
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.fitting.starts.subspace import leading_eigenvectors
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior, Posterior

_POWER_ITERATIONS, _SPARE_VECTORS = 10, 4
# If the size is free, a pair of a sender and a receiver cluster is tried as a cluster if it has
# this share of the nodes of a mean cluster.
_COMMON_PAIR = 0.25


class DenseStarts:
    """Starts of any size, from the `senders`' posterior, the untied fit and an earlier one."""

    def __init__(
        self,
        problem: TiedDenseProblem,
        senders: Posterior,
        untied: Model,
        earlier: Model | None,
        seed: int,
    ) -> None:
        self._problem, self._seed = problem, seed
        self._given = [*([earlier.columns] if earlier else []), senders, untied.columns]
        # The untied fit describes a sender by receiver clusters, and a receiver by sender clusters.
        sent, _ = problem.products(untied.column_posterior)
        _, received = problem.products(senders.toarray())
        self._profiles = np.hstack([_profile(sent.clip(0)), _profile(received.clip(0))])

    def from_sides(self, size: int) -> Iterator[Posterior]:
        """Yield the given posteriors of this size, and clusters of both directions together."""
        yield from (posterior for posterior in self._given if len(posterior.background) == size)
        # Two clusters may differ only in what they send, and two others in what they receive.
        yield self._clustered(self._profiles, size)

    def from_embeddings(self, size: int) -> Iterator[Posterior]:
        """Yield spectral clusters, which in a sparse network can show what neither side does."""
        return (self._clustered(self._embedding(sign, size), size) for sign in (1, -1))

    def _clustered(self, points: np.ndarray, size: int) -> Posterior:
        centres = spectral.find_centres(points[self._problem.degrees > 0], size, self._seed)
        return PackedPosterior.of_labels(spectral.nearest(points, centres), np.full(size, 1 / size))

    def _embedding(self, sign: int, rank: int) -> np.ndarray:
        """Embed the nodes by A + Aᵀ, which shows communities, or A − Aᵀ, which shows flows."""
        degrees, random = self._problem.degrees, np.random.default_rng(self._seed)
        scales = ((1 + degrees / degrees.mean()) ** -0.5).astype(np.float32)[:, None]
        guess = random.standard_normal((len(degrees), rank + _SPARE_VECTORS), np.float32)

        def multiplied(vectors: np.ndarray) -> np.ndarray:
            sent, received = self._problem.products(scales * vectors)
            return scales * (sent + sign * received)

        # The matrix's transpose is itself times `sign`, so this is its Gram matrix.
        vectors, _ = leading_eigenvectors(
            lambda basis: sign * multiplied(multiplied(basis)), guess, rank, _POWER_ITERATIONS
        )
        return spectral.on_sphere(vectors)


def packed_starts(
    senders: np.ndarray, untied: Model, earlier: Model | None, cap: int, is_free: bool
) -> Iterator[Posterior]:
    """Yield an earlier fit's clusters, each side's, and the commonest pairs of both sides' labels.

    `senders` (nodes,) are the untied fit's row labels. The size is `cap`, or if free, at most that.
    """
    if earlier and (earlier.shape[1] <= cap if is_free else earlier.shape[1] == cap):
        yield earlier.columns
    yield untied.columns
    yield PackedPosterior.of_labels(senders, untied.pi)
    # Two clusters may differ only in what they send, and two others in what they receive.
    receivers, n_pairs = untied.column_labels, untied.blocks.size
    pairs = np.where(np.minimum(senders, receivers) >= 0, senders * untied.shape[1] + receivers, -1)
    counts = np.bincount(pairs + 1, minlength=n_pairs + 1)[1:]
    n_common = np.sum(counts > _COMMON_PAIR * counts.sum() / max(untied.shape))
    common = np.argsort(-counts, kind="stable")[: min(n_common, cap) if is_free else cap]
    if len(common) and counts[common].all():
        clusters = np.full(n_pairs + 1, -1, np.int32)
        clusters[common] = np.arange(len(common))
        yield PackedPosterior.of_labels(clusters[pairs], counts[common] / counts[common].sum())


def _profile(events: np.ndarray) -> np.ndarray:
    """Return the roots of each node's shares of events, shrunk to the mean where it has few."""
    smoothed = events + events.mean(0) / 2 + np.finfo(np.float32).tiny
    return np.sqrt(smoothed / smoothed.sum(1, keepdims=True))
