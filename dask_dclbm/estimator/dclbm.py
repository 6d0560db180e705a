"""The scikit-learn estimator."""

from __future__ import annotations

import warnings
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

import dask
import numpy as np
from sklearn.base import BaseEstimator, BiclusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from dask_dclbm.chunks import Chunk, ChunkedMatrix, from_scipy
from dask_dclbm.errors import InputError
from dask_dclbm.estimator import arrays
from dask_dclbm.estimator.inputs import Input, RowFunction, opened
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.outcome import Fit, apply_labeller
from dask_dclbm.fitting.prepare import prepare_for_model
from dask_dclbm.fitting.settings import FitSettings, Size
from dask_dclbm.model.assignment import RowAssigner, assign_columns, log_likelihood
from dask_dclbm.runtime import ClusterSettings, Runtime, connect
from dask_dclbm.store import Store


class DCLBM(BiclusterMixin, BaseEstimator):
    """Co-clustering by the degree-corrected latent block model.

    `X` (m, n) is a SciPy sparse matrix or array, a NumPy array, a `sparse` array, a Dask array
    of any of these, or a `Store`. An active `distributed.Client` is used; otherwise threads.

    Parameters
    ----------
    n_row_clusters, n_column_clusters : int or "auto"
        K and L. "auto" chooses by the penalised bound, up to `max_clusters`.
    search : {"quick", "thorough", "none"}
        How hard to look for the best optimum. "none" is the paper's Algorithm 1.
    degree_corrected : bool
        False gives the classical latent block model.
    init : "spectral" or pair of arrays (m,), (n,)
        Row and column labels to start from, each from 0, or −1 where it is not known.
    max_clusters : int or "auto"
        The most clusters that may be chosen on a side. "auto" takes as many as predict held-out
        events best, up to 1,024 and as far as memory allows.
    weight_transform : {"none", "binary", "log1p"}
        Applied to each cell, also in `predict` and `score`.
    min_row_degree, min_column_degree : float
        Rows and columns of a smaller degree are left out of the fit.
    max_iter : int
        The most iterations of one run of EM.
    tol : float
        EM stops when the gain rises by less than this share of itself.
    random_state : int, RandomState or None
        The same integer gives the same fit, on any cluster.
    threads : int or None
        Threads to use without a `Client`. None is one for each core, or as many as fit in memory.

    Attributes
    ----------
    row_labels_ : (m,), column_labels_ : (n,)
        The likeliest cluster, numbered from the most events to the least; −1 with no events.
    row_posterior_ : (m, K), column_posterior_ : (n, L)
    mu_ : (K, L)
        Each block's lift, or without degree correction its mean.
    pi_ : (K,), rho_ : (L,)
        The clusters' shares.
    theta_ : (m,), lambda_ : (n,)
        The degree parameters.
    lower_bound_ : float, lower_bounds_ : (n_iter_,)
        The variational bound at the end, and after each iteration of the run that was kept.
    gain_ : float
        The bound above that of one cluster a side.
    held_out_score_ : float or None
        The nats that the clusters save on an event that the search did not see, against
        popularity alone. None with `search="none"`, with `init`, and for a tiny matrix.
    converged_ : bool, n_iter_ : int
    n_row_clusters_, n_column_clusters_ : int
    sizes_tried_ : list of dict
        With "auto", each size that was tried, with its criterion and ICL.
    column_ids_ : (n,)
        After fitting a store, the id of each column. `Store.row_ids` gives the rows'.

    Attributes of row size are lazy Dask arrays after fitting a Dask array or a store.
    """

    threads: int | None = None  # For an estimator that was pickled without this parameter.

    def __init__(
        self,
        n_row_clusters: Size = "auto",
        n_column_clusters: Size = "auto",
        *,
        search: str = "quick",
        degree_corrected: bool = True,
        init: Any = "spectral",
        max_clusters: Size = FitSettings.max_clusters,
        weight_transform: str = "none",
        min_row_degree: float = 0,
        min_column_degree: float = 0,
        max_iter: int = FitSettings.max_iter,
        tol: float = FitSettings.tol,
        random_state: Any = 0,
        threads: int | None = None,
    ) -> None:
        self.n_row_clusters = n_row_clusters
        self.n_column_clusters = n_column_clusters
        self.search = search
        self.degree_corrected = degree_corrected
        self.init = init
        self.max_clusters = max_clusters
        self.weight_transform = weight_transform
        self.min_row_degree = min_row_degree
        self.min_column_degree = min_column_degree
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Co-cluster `X` (m, n). `y` is ignored."""
        settings, cluster = self._settings(), ClusterSettings(threads=self.threads)
        with opened(self, X, reset=True) as given, connect(cluster) as runtime:
            if isinstance(X, Store):
                runtime.require_visible(X.path)
            matrix = given.sized()
            fit = fit_matrix(matrix, settings, runtime, start=_start(self.init, matrix, settings))
            self._keep(fit)
            self._keep_rows(fit, given.lazy, runtime)
        if not fit.converged:
            message = f"The fit had not converged after {self.max_iter} iterations. Raise max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> Any:
        """Fit, and return `row_labels_` (m,)."""
        return self.fit(X).row_labels_

    def predict(self, X: Any) -> Any:
        """Return the cluster (rows,) of each row of `X` (rows, n); lazily if `X` is lazy.

        A store's columns are matched by id. Those that the fit never saw are counted in a
        warning, and ignored. A row with no other events gets −1.
        """
        return self._assigned(X, "labels")

    def predict_proba(self, X: Any) -> Any:
        """Return the posterior (rows, K) of each row of `X` (rows, n); lazily if `X` is lazy."""
        return self._assigned(X, "posterior")

    def predict_columns(self, X: Any) -> np.ndarray:
        """Return the cluster (columns,) of new columns, from their events `X` (m, columns).

        The rows of `X` are those of the fit, in order.
        """
        check_is_fitted(self)
        if isinstance(X, Store):
            raise InputError("To assign a log's columns by id, use `Result.assign_columns`.")
        X = X if hasattr(X, "dtype") or dask.is_dask_collection(X) else np.asarray(X)
        if X.shape[0] != len(self.row_labels_):
            raise InputError(f"X has {X.shape[0]} rows, but the fit had {len(self.row_labels_)}.")
        matrix = arrays.from_dask(X) if dask.is_dask_collection(X) else from_scipy(arrays.to_csr(X))
        known = self.row_posterior_ * (self.row_labels_ >= 0)[:, None]
        events = arrays.transposed_product(prepare_for_model(matrix, self._transform), known)
        return assign_columns(events, self._model).labels

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-probability of the rows of `X` (rows, n). Higher is better.

        The clusters are summed out, so scores of held-out rows compare across K and L.
        """
        check_is_fitted(self)
        with opened(self, X, reset=False) as given:
            by_row = partial(log_likelihood, model=self._model)
            return float(self._by_row(given, by_row, self._transform, np.empty(0)).mean())

    @cached_property
    def row_posterior_(self) -> Any:
        """(m, K). Its chunks are joined at first use, which for a fine fit takes seconds."""
        posterior = np.concatenate(self._row_posteriors)
        del self._row_posteriors
        return posterior

    @property
    def rows_(self) -> Any:
        """(K × L, m) whether each row is in each bicluster. Block (k, l) is number k × L + l."""
        return self._block_clusters()[0][:, None] == self.row_labels_[None, :]

    @property
    def columns_(self) -> np.ndarray:
        """(K × L, n) whether each column is in each bicluster."""
        return self._block_clusters()[1][:, None] == self.column_labels_[None, :]

    def get_indices(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the rows and of the columns of bicluster `i`."""
        row, column = (clusters[i] for clusters in self._block_clusters())
        rows = np.flatnonzero(np.asarray(self.row_labels_ == row))
        return rows, np.flatnonzero(self.column_labels_ == column)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def _block_clusters(self) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        return np.divmod(np.arange(self.mu_.size), self.n_column_clusters_)

    def _settings(self) -> FitSettings:
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        shared = self.get_params().keys() & vars(FitSettings(1, 1)).keys()
        return FitSettings(
            **{name: getattr(self, name) for name in shared},
            seed=seed,
            transform=self.weight_transform,
        )

    def _assigned(self, X: Any, field: str) -> Any:
        check_is_fitted(self)
        with opened(self, X, reset=False) as given:
            return self._field(given, field, self._transform)

    def _field(self, given: Input, field: str, transform: str) -> Any:
        by_row = partial(_field_of, field, RowAssigner.of(self._model))
        no_rows = Chunk(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32), 0)
        return self._by_row(given, by_row, transform, by_row(no_rows))

    def _by_row(self, given: Input, function: RowFunction, transform: str, meta: np.ndarray) -> Any:
        shape = self.n_row_clusters_, self.n_features_in_
        return given.by_row(function, transform, shape, meta, self.threads)

    def _keep(self, fit: Fit) -> None:
        self._model = model = fit.model
        self._transform = fit.settings.transform
        self.n_row_clusters_, self.n_column_clusters_ = model.shape
        self.mu_, self.pi_, self.rho_ = model.mu, model.pi, model.rho
        self.column_labels_, self.column_posterior_ = model.column_labels, model.column_posterior
        self.lambda_ = model.lambda_(model.column_degrees)
        self.lower_bound_, self.lower_bounds_ = fit.lower_bound, np.array(fit.lower_bounds)
        self.gain_, self.converged_, self.n_iter_ = fit.gain, fit.converged, fit.n_iter
        self.held_out_score_ = fit.held_out.score
        self.sizes_tried_ = [vars(size).copy() for size in fit.sizes]

    def _keep_rows(self, fit: Fit, lazy: bool, runtime: Runtime) -> None:
        self.__dict__.pop("row_posterior_", None)
        if lazy:
            self.row_labels_, self.row_posterior_, degrees = (
                self._field(Input(fit.matrix, True), field, "none")
                for field in ("labels", "posterior", "degrees")
            )
        else:
            parts = runtime.map_chunks("labels", apply_labeller, fit.matrix, fit.labeller)
            self.row_labels_ = np.concatenate([part.labels for part in parts])
            self._row_posteriors = [part.posterior for part in parts]
            degrees = np.concatenate([part.degrees for part in parts])
        self.theta_ = fit.model.theta(degrees)


def _field_of(field: str, assigner: RowAssigner, chunk: Chunk) -> np.ndarray:
    return getattr(assigner(chunk), field)


def _start(init: Any, matrix: ChunkedMatrix, settings: FitSettings) -> Any:
    if init is None or (isinstance(init, str) and init == "spectral"):
        return None
    if not isinstance(init, (tuple, list)) or len(init) != 2:
        raise InputError(
            f"init must be 'spectral' or a pair of row and column labels, not {init!r}."
        )
    pair = []
    sides = zip(
        ("row", "column"), init, (matrix.n_rows, matrix.n_columns), settings.sizes, strict=True
    )
    for side, given, count, size in sides:
        labels, limit = np.asarray(given), count if size == "auto" else size
        if labels.shape != (count,) or labels.dtype.kind not in "iub":
            raise InputError(
                f"init needs {count} whole-number {side} labels, not {labels.dtype} {labels.shape}."
            )
        if labels.min() < -1 or not 0 <= labels.max() < limit:
            raise InputError(f"The {side} labels of init must be from 0 to {limit - 1}, or -1.")
        pair.append(labels.astype(np.int32))
    return tuple(pair)
