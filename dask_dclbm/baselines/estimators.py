"""The baselines as scikit-learn estimators. They take any `X` that `DCLBM` takes."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, BiclusterMixin
from sklearn.utils import Tags

from dask_dclbm.baselines.methods import profile_in_memory, spectral_labels
from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.estimator.validation import opened
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.options.calls import public_call
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import Runtime, connect


class _Baseline(BiclusterMixin, BaseEstimator):
    def __init__(
        self,
        n_row_clusters: int = 2,
        n_column_clusters: int = 2,
        *,
        weight_transform: str = "none",
        random_state: Any = 0,
    ) -> None:
        self.n_row_clusters = n_row_clusters
        self.n_column_clusters = n_column_clusters
        self.weight_transform = weight_transform
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Co-cluster `X` (m, n). `y` is ignored."""
        with (
            public_call() as progress,
            opened(self, X, progress, reset=True) as given,
            connect(progress=progress) as runtime,
        ):
            settings = FitSettings.of(self.get_params())
            self.row_labels_, self.column_labels_ = self._label(given.sized(), settings, runtime)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return `row_labels_` (m,)."""
        return self.fit(X).row_labels_

    @property
    def rows_(self) -> np.ndarray:
        """(K × L, m) whether each row is in each bicluster. Block (k, l) is number k × L + l."""
        members = np.equal.outer(range(self.n_row_clusters), self.row_labels_)
        return np.repeat(members, self.n_column_clusters, axis=0)

    @property
    def columns_(self) -> np.ndarray:
        """(K × L, n) whether each column is in each bicluster."""
        members = np.equal.outer(range(self.n_column_clusters), self.column_labels_)
        return np.tile(members, (self.n_row_clusters, 1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def _label(
        self, matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime
    ) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError


class SpectralBaseline(_Baseline):
    """Ng, Jordan and Weiss's spectral clustering of AAᵀ and of AᵀA: the start of Algorithm 1.

    Parameters
    ----------
    n_row_clusters, n_column_clusters : int
    weight_transform : {"none", "binary", "log1p"}
    random_state : int, RandomState or None

    Attributes
    ----------
    row_labels_ : (m,), column_labels_ : (n,)
        NumPy arrays; −1 with no events.
    """

    def _label(
        self, matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime
    ) -> tuple[np.ndarray, np.ndarray]:
        return spectral_labels(matrix, settings, runtime)


class ProfileLikelihood(_Baseline):
    """Flynn and Perry's biclustering, which has no degree parameters. It works in memory.

    Parameters
    ----------
    n_row_clusters, n_column_clusters : int
    family : {"poisson", "bernoulli"}
        The distribution of a cell. "bernoulli" needs cells of 0 or 1.
    n_starts : int
        The random labellings from which a Kernighan-Lin search is run. The best is kept.
    weight_transform : {"none", "binary", "log1p"}
    random_state : int, RandomState or None

    Attributes
    ----------
    row_labels_ : (m,), column_labels_ : (n,)
        NumPy arrays; −1 with no events.
    mu_ : (K, L)
        The mean of each block.
    log_likelihood_ : float
        At those means, without Poisson's constant −Σ log A_ij!.
    """

    def __init__(
        self,
        n_row_clusters: int = 2,
        n_column_clusters: int = 2,
        *,
        family: str = "poisson",
        n_starts: int = 30,
        weight_transform: str = "none",
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            n_row_clusters,
            n_column_clusters,
            weight_transform=weight_transform,
            random_state=random_state,
        )
        self.family = family
        self.n_starts = n_starts

    def _label(
        self, matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime
    ) -> tuple[np.ndarray, np.ndarray]:
        plan = plan_fit(matrix, settings, runtime, method=f"profile-{self.family}")
        found = profile_in_memory(plan, runtime, self.n_starts)
        self.mu_, self.log_likelihood_ = found.means, found.log_likelihood
        return found.row_labels, found.column_labels
