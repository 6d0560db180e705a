"""Where EM with tied labels starts."""

from collections.abc import Iterable

import numpy as np

from dask_dclbm.fitting.network.tied_em import TiedProblem
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.fitting.starts.subspace import leading_eigenvectors
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import whole
from dask_dclbm.options.settings import FitSettings

# Iterations that each start gets before the best is chosen.
_TRIAL_ITERATIONS = 15
# A fit is in doubt if its posterior keeps this share of the entropy of a blind guess.
_DOUBT = 0.1
_POWER_ITERATIONS, _SPARE_VECTORS = 10, 4


class Starts:
    """Tries each side's own clusters, an earlier fit's, and those that both sides show together.

    `sides` are the untied posteriors of the senders and of the receivers, in the nodes' order.
    """

    def __init__(
        self,
        problem: TiedProblem,
        sides: list[np.ndarray],
        earlier: Model | None,
        settings: FitSettings,
    ) -> None:
        self._problem, self._settings = problem, settings
        self._given = sides if earlier is None else [whole(earlier.column_posterior), *sides]
        # The untied fit describes a sender by receiver clusters, and a receiver by sender clusters.
        sent, received = problem.beliefs(sides[1]).sent, problem.beliefs(sides[0]).received
        self._profiles = np.hstack([_profile(sent), _profile(received)])
        self.n_linked = int(problem.degrees.linked.sum())

    def best(self, n_clusters: int) -> Model:
        """Run each start of this size for a few iterations, and return the best."""
        given = [posterior for posterior in self._given if posterior.shape[1] == n_clusters]
        # Two clusters may differ only in what they send, and two others in what they receive.
        best = self._best_of([*given, self._clustered(self._profiles, n_clusters)])
        if best.row_entropy <= _DOUBT * self.n_linked * np.log(n_clusters) or n_clusters == 1:
            return best
        # In a sparse network the two directions together can show what neither shows alone.
        embeddings = (self._embedding(sign, n_clusters) for sign in (1, -1))
        other = self._best_of(self._clustered(points, n_clusters) for points in embeddings)
        return max(best, other, key=lambda model: model.gain)

    def _best_of(self, posteriors: Iterable[np.ndarray]) -> Model:
        iterations = min(_TRIAL_ITERATIONS, self._settings.max_iter)
        models = (self._problem.climb(posterior, iterations).model for posterior in posteriors)
        return max(models, key=lambda model: model.gain)

    def _clustered(self, points: np.ndarray, n_clusters: int) -> np.ndarray:
        linked = points[self._problem.degrees.linked]
        centres = spectral.find_centres(linked, n_clusters, self._settings.seed)
        return np.eye(n_clusters, dtype=np.float32)[spectral.nearest(points, centres)]

    def _embedding(self, sign: int, rank: int) -> np.ndarray:
        """Embed the nodes by A + Aᵀ, which shows communities, or A − Aᵀ, which shows flows."""
        degrees = self._problem.degrees.sent + self._problem.degrees.received
        scales = ((1 + degrees / degrees.mean()) ** -0.5).astype(np.float32)[:, None]
        random = np.random.default_rng(self._settings.seed)
        guess = random.standard_normal((len(degrees), rank + _SPARE_VECTORS), np.float32)

        def once(vectors: np.ndarray) -> np.ndarray:
            sent, received = self._problem.products(scales * vectors)
            return scales * (sent + sign * received)

        # The matrix's transpose is itself times `sign`, so this is its Gram matrix.
        vectors, _ = leading_eigenvectors(
            lambda basis: sign * once(once(basis)), guess, rank, _POWER_ITERATIONS
        )
        return spectral.on_sphere(vectors)


def _profile(events: np.ndarray) -> np.ndarray:
    """Return the roots of each node's shares of events, drawn to the mean where it has few."""
    smoothed = events + events.mean(0) / 2 + np.finfo(np.float32).tiny
    return np.sqrt(smoothed / smoothed.sum(1, keepdims=True))
