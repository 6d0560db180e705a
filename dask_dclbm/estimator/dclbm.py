"""The scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import dask
import numpy as np
from sklearn.base import BaseEstimator, BiclusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk, from_scipy
from dask_dclbm.continuity.by_models import continued_numbering, in_order_of_numbers
from dask_dclbm.errors import InputError
from dask_dclbm.estimator.old_pickles import upgraded
from dask_dclbm.estimator.saving import fit_of, save_fit
from dask_dclbm.estimator.validation import (
    Input,
    column_ids,
    opened,
    start_of,
    with_ids,
    with_tables,
)
from dask_dclbm.files import PathLike
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.smoothing import choose_row_smoothing
from dask_dclbm.inference.predictions import predictor_of
from dask_dclbm.inference.row_pass import NO_ROWS, RowFunction, RowPass
from dask_dclbm.inputs import array_chunks
from dask_dclbm.model.parameters import Model, ranks
from dask_dclbm.model.partition import renumbered
from dask_dclbm.model.repeats.agreement import Agreement
from dask_dclbm.model.repeats.repeat import Repeats
from dask_dclbm.model.repeats.voting import RowVoter
from dask_dclbm.model.steps.assignment import Assignment, assign_columns
from dask_dclbm.model.steps.likelihood import Likelihood
from dask_dclbm.model.steps.predictor import Predictor
from dask_dclbm.model.weighting import AS_GIVEN, Weighting
from dask_dclbm.options.calls import public_call
from dask_dclbm.options.groups import MemberOptions
from dask_dclbm.options.settings import FitSettings, Size
from dask_dclbm.progress import Progress
from dask_dclbm.public_result import Result, load_result
from dask_dclbm.results import Numbering, check_writable
from dask_dclbm.results.format.levels import Trees, checked_size, numbered_trees, suggested_levels
from dask_dclbm.results.format.profile import SIDES
from dask_dclbm.results.format.summary import row_smoothing
from dask_dclbm.results.reading.display_names import NameSource
from dask_dclbm.results.writing.summarising import describe_fit
from dask_dclbm.runtime import ClusterSettings, Runtime, connect
from dask_dclbm.runtime.connection import active_client
from dask_dclbm.runtime.lazy import lazy_row_arrays
from dask_dclbm.store import Store
from dask_dclbm.store.format.result_records import store_places

_LABELS, _POSTERIOR = 0, 1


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
    weight_transform : {"auto", "none", "binary", "log1p"}
        Applied to each cell, also in `predict` and `score`. "auto" finds how much evidence a weight
        carries, and leaves Poisson counts as they are. A warm start keeps the last fit's choice.
    min_row_degree, min_column_degree : float
        Rows and columns of a smaller degree are left out of the fit.
    max_iter : int
        The most iterations of one run of EM.
    tol : float
        EM stops when the gain rises by less than this share of itself. A quick search of many
        clusters or events stops sooner, unless this is under its default.
    n_repeats : int
        Search this many times, and fit the consensus. After `init` or a warm start, the repeats
        only measure the stability.
    row_attributes, column_attributes : a path or a table, or None
        What else is known of members. The first field is the id: a store's id, a DataFrame's index
        or column name, or else a position.
    attribute_weight : float or "auto"
        How far attributes shape the clusters. "auto" chooses by held-out events.
    row_pins, column_pins : a path, a table or a mapping, or None
        Ids and names. The members of one name share one cluster, and different names never do.
    random_state : int, RandomState or None
        The same integer gives the same fit, on any cluster.
    threads : int or None
        Threads to use without a `Client`. None is one for each core, or as many as fit in memory.
    verbose : bool
        Show the progress of `fit`, as a bar in a terminal or a notebook.
    warm_start : bool
        Let `fit` begin from the last fit, and keep its cluster numbers. Columns are matched by
        id after a store, by name after a DataFrame, and otherwise by position. A row cluster is
        recognised by where its events go. The number of a cluster that ends is never used again.

    Attributes
    ----------
    row_labels_ : (m,), column_labels_ : (n,)
        The likeliest cluster, numbered from the most events to the least; −1 with no events.
    row_posterior_ : (m, K), column_posterior_ : (n, L)
        How well a member fits each cluster, with the model held still.
    row_stability_ : (m,), column_stability_ : (n,)
        With repeats, the chance that a member stays with its cluster in a fresh fit; else None.
    mu_ : (K, L)
        Each block's lift, or without degree correction its mean.
    pi_ : (K,), rho_ : (L,)
        The clusters' shares.
    theta_ : (m,), lambda_ : (n,)
        The degree parameters. With "auto" they are in the units of `X`.
    weighting_ : Weighting
        The `transform` that was applied, with the `scale`, `cap` and `power` that "auto" chose.
    lower_bound_ : float, lower_bounds_ : (n_iter_,)
        The variational bound at the end, and after each iteration of the run that was kept.
    gain_ : float
        The bound above that of one cluster a side.
    held_out_score_ : float or None
        The nats that the clusters save on an event that the search did not see, against
        popularity alone. None with `search="none"`, with `init`, and for a tiny matrix.
    converged_ : bool, n_iter_ : int
    n_row_clusters_, n_column_clusters_ : int
    row_cluster_numbers_ : (K,), column_cluster_numbers_ : (L,)
        The label of each row and column of `mu_`, in rising order. They run from 0, unless a warm
        start has ended some clusters.
    levels_ : tuple of (int, int)
        The suggested sizes for `cut`, from the coarsest to the fitted.
    sizes_tried_ : list of dict
        With "auto", each size that was tried, with its criterion and ICL.
    column_ids_ : (n,)
        After fitting a store, the id of each column. `Store.row_ids` gives the rows'.

    Attributes of row size are lazy Dask arrays after fitting a Dask array or a store.
    """

    # The pickles of earlier releases lack these parameters.
    n_repeats = 1
    attribute_weight: float | str = "auto"
    row_attributes = column_attributes = row_pins = column_pins = None
    threads: int | None = None
    verbose = warm_start = False

    _kept_trees: Trees | None
    _predictor_of_cut: Predictor | None
    _stores: tuple[str, ...]  # The places where the store that was fitted may be.

    def __init__(
        self,
        n_row_clusters: Size = "auto",
        n_column_clusters: Size = "auto",
        *,
        search: str = "quick",
        degree_corrected: bool = True,
        init: Any = "spectral",
        max_clusters: Size = FitSettings.max_clusters,
        weight_transform: str = "auto",
        min_row_degree: float = 0,
        min_column_degree: float = 0,
        max_iter: int = FitSettings.max_iter,
        tol: float = FitSettings.tol,
        n_repeats: int = 1,
        row_attributes: Any = None,
        column_attributes: Any = None,
        attribute_weight: float | str = "auto",
        row_pins: Any = None,
        column_pins: Any = None,
        random_state: Any = 0,
        threads: int | None = None,
        verbose: bool = False,
        warm_start: bool = False,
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
        self.n_repeats = n_repeats
        self.row_attributes = row_attributes
        self.column_attributes = column_attributes
        self.attribute_weight = attribute_weight
        self.row_pins = row_pins
        self.column_pins = column_pins
        self.random_state = random_state
        self.threads = threads
        self.verbose = verbose
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any = None) -> Self:
        """Co-cluster `X` (m, n). `y` is ignored."""
        with public_call(verbose=bool(self.verbose)) as progress:
            settings, cluster = FitSettings.of(self.get_params()), self._cluster()
            earlier = column_ids(self) if self.warm_start and hasattr(self, "_model") else None
            with (
                opened(self, X, progress, reset=True) as given,
                connect(cluster, progress) as runtime,
            ):
                if isinstance(X, Store):
                    runtime.require_visible(X.path)
                matrix, _ = with_tables(given.sized(), self, X, self._tables(), progress)
                # Workers on other machines see the store, but not this one's temporary folder.
                scratch = [files.parent(X.path)] if isinstance(X, Store) and active_client() else []
                fit_from = partial(fit_matrix, matrix, settings, runtime, scratch=scratch)
                if earlier is None:
                    fit = fit_from(start=start_of(self.init, matrix, settings))
                    numbering = Numbering.default(*fit.model.shape)
                else:
                    positions = earlier.get_indexer(column_ids(self))
                    start = self._model.carried_to(positions)
                    fit = fit_from(start=start, weighting=self.weighting_)
                    numbering = continued_numbering(
                        fit.model, self._model, positions, self._numbering
                    )
                smoothing = {"rows": choose_row_smoothing(fit, runtime)}
                summary = describe_fit(fit) | {"smoothing": smoothing}
                self._set_fitted(
                    fit.model, fit.repeats, numbering, summary, fit.data.raw_column_degrees
                )
                self._set_row_attributes(fit.matrix, given.lazy, runtime)
                self._stores = (X.path,) if isinstance(X, Store) else ()
        return self

    def save(
        self,
        path: PathLike,
        X: Any,
        *,
        overwrite: bool = False,
        report: bool = True,
        memberships: bool = False,
        row_names: NameSource | None = None,
        column_names: NameSource | None = None,
    ) -> Result:
        """Write the fit of `X`, the data that `fit` was given, as a result folder like any other.

        The ids are a store's ids, a DataFrame's index and column names, or else positions.
        `row_names` and `column_names` give the names to show for them, and `memberships` adds
        the tables of both sides' mixed memberships.
        """
        check_is_fitted(self)
        if not hasattr(self, "_summary"):
            raise InputError(
                "This estimator was pickled by release 0.1, which did not record all that `save` "
                "needs. Fit it again."
            )
        with (
            public_call(verbose=bool(self.verbose)) as progress,
            opened(self, X, progress, reset=False) as given,
            connect(self._cluster(), progress) as runtime,
        ):
            check_writable(path, overwrite)
            matrix = array_chunks.from_array(X) if dask.is_dask_collection(X) else given.matrix
            if not isinstance(X, Store):
                matrix = with_ids(matrix, self, X)
            matrix, joined = with_tables(matrix, self, X, self._tables(), progress)
            fit = fit_of(matrix, self._model, self._repeats, self._summary, runtime)
            extra = {"feature_names": hasattr(self, "feature_names_in_")}
            options: dict[str, Any] = {"row_names": row_names, "column_names": column_names}
            options |= {"overwrite": overwrite, "memberships": memberships, "joined": joined}
            options["row_smoothing"] = self._summary.get("smoothing", {}).get("rows")
            stores = (X.path,) if isinstance(X, Store) else self._stores
            return save_fit(fit, self._trees(), path, runtime, extra, report, stores, **options)

    @classmethod
    def from_result(cls, path: Result | PathLike) -> Self:
        """Return the fitted estimator of a result, whether `save`, `fit` or a job wrote it.

        Its labels are the result's cluster numbers, and its rows and columns are in the order of
        the result's tables. An array to predict must have its columns in that of `column_ids_`.
        A result keeps no `row_posterior_`; `predict_proba` gives it.
        """
        result = path if isinstance(path, Result) else load_result(path)
        estimator = cls(**FitSettings(**result.summary["settings"]).keywords())
        ids = result.column_ids.to_numpy(zero_copy_only=False)
        estimator.n_features_in_, estimator.column_ids_ = len(ids), ids
        if result.summary.get("feature_names"):
            estimator.feature_names_in_ = ids
        degrees = [result.contents.label_field(side, "degree") for side in SIDES]
        repeats = result.contents.repeats(result.summary)
        estimator._set_fitted(result.model, repeats, result.numbering, result.summary, degrees[1])
        estimator._stores = tuple(store_places(result.path, result.summary))
        estimator._kept_trees = (
            result.tree("rows").in_order_of_numbers(),
            result.tree("columns").in_order_of_numbers(),
        )
        if (predictor := predictor_of(result)).groups is not None:
            in_order = ranks(result.numbering.rows)[predictor.groups]
            estimator._predictor_of_cut = Predictor(predictor.model.untied(), in_order)
        estimator.row_labels_, estimator.column_labels_ = map(result.contents.label_field, SIDES)
        if repeats:
            estimator.row_stability_, estimator.column_stability_ = (
                result.contents.label_field(side, "stability") for side in SIDES
            )
        estimator.theta_ = result.model.theta(degrees[0], result.summary["total_weight"])
        return estimator

    def fit_predict(self, X: Any, y: Any = None) -> Any:
        """Fit, and return `row_labels_` (m,)."""
        return self.fit(X).row_labels_

    def predict(self, X: Any, row_attributes: Any = None) -> Any:
        """Return the cluster (rows,) of each row of `X` (rows, n); lazily if `X` is lazy.

        A store's columns are matched by id. Those that the fit never saw are counted in a
        warning, and ignored. A row with no other events gets −1, unless `row_attributes`, a
        table like that of the fit, has its id.
        """
        with public_call() as progress:
            return self._assigned(X, _LABELS, row_attributes, progress)

    def predict_proba(self, X: Any, row_attributes: Any = None) -> Any:
        """Return the posterior (rows, K) of each row of `X` (rows, n); lazily if `X` is lazy."""
        with public_call() as progress:
            return self._assigned(X, _POSTERIOR, row_attributes, progress)

    def memberships(self, X: Any) -> Any:
        """Return each row's shares over the row clusters, as a SciPy sparse matrix (rows, K).

        Each row adds up to 1, and its columns are in the order of `mu_`. For lazy input it is a
        Dask array of such blocks. The smoothing was chosen in `fit`, from held-out events.
        """
        check_is_fitted(self)
        with public_call() as progress, opened(self, X, progress, reset=False) as given:
            mixer = self._predictor().mixer(self._smoothing)
            return self._by_row(given, mixer, mixer(NO_ROWS))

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
        matrix = (
            array_chunks.from_dask(X)
            if dask.is_dask_collection(X)
            else from_scipy(array_chunks.to_csr(X))
        )
        if hasattr(self, "row_posterior_"):
            known = self.row_posterior_ * (self.row_labels_ >= 0)[:, None]
        else:
            known = self.row_labels_[:, None] == self.row_cluster_numbers_
        events = array_chunks.transposed_product(self.weighting_.applied_to(matrix), known)
        return renumbered(assign_columns(events, self._model).labels, self.column_cluster_numbers_)

    def cut(
        self, n_row_clusters: int | None = None, n_column_clusters: int | None = None
    ) -> tuple[Any, np.ndarray]:
        """Return the labels of the rows (m,) and the columns (n,) at a coarser level of the tree.

        A side with no size stays as it is. Cuts nest, and need no pass over the data.
        """
        check_is_fitted(self)
        rows, columns = (
            tree.renumbering(checked_size(tree, side, size))
            for tree, side, size in zip(
                self._trees(), SIDES, (n_row_clusters, n_column_clusters), strict=True
            )
        )
        if dask.is_dask_collection(self.row_labels_):
            row_labels = self.row_labels_.map_blocks(rows.take, meta=rows[:0])
        else:
            row_labels = rows[self.row_labels_]
        return row_labels, columns[self.column_labels_]

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-probability of the rows of `X` (rows, n). Higher is better.

        The clusters are summed out, so scores of held-out rows compare across K and L.
        """
        check_is_fitted(self)
        with public_call() as progress, opened(self, X, progress, reset=False) as given:
            return float(self._by_row(given, Likelihood.of(self._model), np.empty(0)).mean())

    @cached_property
    def row_posterior_(self) -> Any:
        """(m, K). Its chunks are joined at first use, which for a fine fit takes seconds."""
        if not hasattr(self, "_row_posteriors"):
            raise AttributeError("row_posterior_ is kept only by `fit`. Use `predict_proba`.")
        posterior = np.concatenate(self._row_posteriors)
        del self._row_posteriors
        return posterior

    @cached_property
    def column_posterior_(self) -> np.ndarray:
        """(n, L). After a sharded fit it is unpacked at first use, which takes that much memory."""
        return self._model.column_posterior

    @property
    def levels_(self) -> tuple[tuple[int, int], ...]:
        """The suggested sizes for `cut`, from the coarsest to the fitted."""
        return suggested_levels(self._trees())

    @property
    def row_cluster_numbers_(self) -> np.ndarray:
        """(K,) the label of each row of `mu_`."""
        return np.array(self._numbering.rows)

    @property
    def column_cluster_numbers_(self) -> np.ndarray:
        """(L,) the label of each column of `mu_`."""
        return np.array(self._numbering.columns)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        return tags

    def _block_clusters(self) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        rows, columns = np.divmod(np.arange(self.mu_.size), self.n_column_clusters_)
        return self.row_cluster_numbers_[rows], self.column_cluster_numbers_[columns]

    def _trees(self) -> Trees:
        if self._kept_trees is None:
            self._kept_trees = numbered_trees(self._model, self._numbering, repeats=self._repeats)
        return self._kept_trees

    def _tables(self) -> MemberOptions:
        return MemberOptions.of(self.get_params(deep=False))

    def _cluster(self) -> ClusterSettings:
        return ClusterSettings(threads=self.threads)

    def _assigner(self) -> _NumberingAssigner:
        return _NumberingAssigner(self._predictor().assigner(), self.row_cluster_numbers_)

    def _predictor(self) -> Predictor:
        return self._predictor_of_cut or Predictor(self._model.untied())

    def _assigned(self, X: Any, part: int, row_attributes: Any, progress: Progress) -> Any:
        check_is_fitted(self)
        with opened(self, X, progress, reset=False) as given:
            tables = MemberOptions(row_attributes=row_attributes)
            matrix, _ = with_tables(
                given.matrix, self, X, tables, progress, self._model.vocabularies
            )
            given = replace(given, matrix=matrix)
            by_row = partial(_part_of, part, self._assigner())
            return self._by_row(given, by_row, by_row(NO_ROWS))

    def _by_row(self, given: Input, function: RowFunction, meta: Any) -> Any:
        rows = RowPass.of(given.matrix, self._model, self.weighting_, given.positions)
        if given.lazy:
            return rows.stack_lazily(function, meta)
        with connect(self._cluster()) as runtime:
            return rows.stack(function, runtime)

    def _set_fitted(
        self,
        model: Model,
        repeats: Repeats | None,
        numbering: Numbering,
        summary: Mapping[str, Any],
        column_degrees: np.ndarray,
    ) -> None:
        """Set all attributes but those of the rows. `summary` has a result's keys."""
        model, self._numbering = in_order_of_numbers(model, numbering)
        self._model, self._summary = model, summary
        self._repeats = repeats and repeats.regrouped(
            ranks(numbering.rows), ranks(numbering.columns)
        )
        self.row_stability_: Any = None
        self.column_stability_ = self._repeats and self._repeats.column_stability(
            model.column_labels
        )
        self._kept_trees = self._predictor_of_cut = None
        self._smoothing = row_smoothing(summary)
        self.weighting_ = Weighting.of_summary(summary)
        self.n_row_clusters_, self.n_column_clusters_ = model.shape
        self.mu_, self.pi_, self.rho_ = model.mu, model.pi, model.rho
        self.column_labels_ = renumbered(model.column_labels, self.column_cluster_numbers_)
        self.__dict__.pop("column_posterior_", None)
        self.lambda_ = model.lambda_(column_degrees, summary["total_weight"])
        self.lower_bound_, self.gain_ = summary["lower_bound"], summary["gain"]
        self.lower_bounds_ = np.array(summary["lower_bounds"])
        self.converged_, self.n_iter_ = summary["converged"], summary["n_iter"]
        self.held_out_score_ = summary.get("held_out", {}).get("score")
        self.sizes_tried_ = [dict(size) for size in summary["sizes_tried"]]

    def _set_row_attributes(self, matrix: ChunkedMatrix, lazy: bool, runtime: Runtime) -> None:
        self.__dict__.pop("row_posterior_", None)
        self.__dict__.pop("_row_posteriors", None)
        assigner = self._assigner()
        if lazy:
            lazily = lazy_row_arrays(_assign, matrix, assigner, assigner(NO_ROWS))
            self.row_labels_, self.row_posterior_, degrees = lazily
        else:
            parts = runtime.map_chunks("labels", _assign_loaded, matrix, assigner)
            labels, self._row_posteriors, by_chunk = zip(*parts, strict=True)
            self.row_labels_, degrees = np.concatenate(labels), np.concatenate(by_chunk)
        if self._repeats:
            voter, agreement = RowVoter(self._repeats.fits), self._repeats.agreements[0]
            stability = partial(_stability, self._predictor().assigner(), voter, agreement)
            rows = RowPass.of(matrix, self._model, AS_GIVEN, None)
            self.row_stability_ = (
                rows.stack_lazily(stability, stability(NO_ROWS))
                if lazy
                else rows.stack(stability, runtime)
            )
        self.theta_ = self._model.theta(degrees, self._summary["total_weight"])


@dataclass(frozen=True)
class _NumberingAssigner:
    """Gives a chunk's rows their cluster numbers, their posteriors and their degrees."""

    assigner: Callable[[Chunk], Assignment]
    numbers: np.ndarray

    def __call__(self, chunk: Chunk) -> tuple[np.ndarray, ...]:
        rows = self.assigner(chunk)
        return renumbered(rows.labels, self.numbers), rows.posterior, rows.degrees


def _assign(chunk: Chunk, assigner: _NumberingAssigner) -> tuple[np.ndarray, ...]:
    return assigner(chunk)


def _assign_loaded(loaded: LoadedChunk, assigner: _NumberingAssigner) -> tuple[np.ndarray, ...]:
    return assigner(loaded.chunk)


def _stability(
    assigner: Callable[[Chunk], Assignment], voter: RowVoter, agreement: Agreement, chunk: Chunk
) -> np.ndarray:
    return agreement.of_members(assigner(chunk).labels, voter(chunk))


def _part_of(part: int, assigner: _NumberingAssigner, chunk: Chunk) -> np.ndarray:
    return assigner(chunk)[part]
