"""The fitted model: its sufficient statistics, the M step's parameters, and the bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kl_div

from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.partition import ROWS, with_side
from dask_dclbm.model.posteriors import (
    DensePosterior,
    PackedPosterior,
    Posterior,
    batches,
    is_large,
)
from dask_dclbm.model.priors import LogPrior, expected_log_prior
from dask_dclbm.vocabulary import Vocabulary

# The lift of a block with no events. The logarithm of 0 would be infinite.
SMALLEST_LIFT = 1e-30


def penalty(n_rows: float, n_columns: float, total_weight: float, shape: tuple[int, int]) -> float:
    """Return the nats that the criterion subtracts for the parameters of a model of this shape."""
    rows, columns = shape[0] - 1, shape[1] - 1
    # Tiny weights must not make the penalty negative.
    counts = np.maximum([n_rows, n_columns, total_weight], 2)
    return float(np.log(counts) @ [rows, columns, rows * columns] / 2)


def ranks(values: ArrayLike) -> np.ndarray:
    """Return each value's position in rising order. Equal values keep their order."""
    return np.argsort(np.argsort(values, kind="stable"))


@dataclass(frozen=True)
class Model:
    """The sums that a fit has found. The parameters are the M step's closed forms of these.

    Rows and columns with no events are in none of the sums.

    Attributes
    ----------
    blocks : (K, L) events in each block, N = qᵀA r
    row_sizes, column_sizes : (K,), (L,) expected members of each cluster, Σq and Σr
    columns : the posterior r of the n columns. That of the rows is not kept
    column_degrees : (n,) events in each column
    row_entropy, column_entropy : H(q) and H(r)
    tied : rows and columns are the same nodes, and a node has one label for both. Then `columns`
        is the nodes' posterior, and `row_entropy` is its entropy
    features : the attributes and pins of the rows and of the columns, for a side that has any
    """

    blocks: np.ndarray
    row_sizes: np.ndarray
    column_sizes: np.ndarray
    columns: Posterior
    column_degrees: np.ndarray
    degree_corrected: bool
    row_entropy: float = 0.0
    column_entropy: float = 0.0
    tied: bool = False
    features: tuple[FeatureModel | None, FeatureModel | None] = (None, None)

    @property
    def shape(self) -> tuple[int, int]:
        """(K, L)."""
        return len(self.row_sizes), len(self.column_sizes)

    @property
    def vocabularies(self) -> list[Vocabulary | None]:
        """The features that the rows and the columns may have."""
        return [side.vocabulary if side else None for side in self.features]

    @cached_property
    def total_weight(self) -> float:
        return float(self.blocks.sum())

    @cached_property
    def pi(self) -> np.ndarray:
        """(K,) share of the rows in each cluster."""
        return self.row_sizes / self.row_sizes.sum()

    @cached_property
    def rho(self) -> np.ndarray:
        """(L,) share of the columns in each cluster."""
        return self.column_sizes / self.column_sizes.sum()

    @cached_property
    def row_exposure(self) -> np.ndarray:
        """(K,) each cluster's share of Σθ."""
        return self.blocks.sum(1) / self.total_weight if self.degree_corrected else self.pi

    @cached_property
    def column_exposure(self) -> np.ndarray:
        """(L,) each cluster's share of Σλ."""
        return self.blocks.sum(0) / self.total_weight if self.degree_corrected else self.rho

    @cached_property
    def lift(self) -> np.ndarray:
        """(K, L) events in each block, over those expected with no clusters; 1 for an empty one."""
        expected = self._expected_without_clusters
        return np.divide(self.blocks, expected, out=np.ones(self.shape), where=expected > 0)

    @cached_property
    def log_lift(self) -> np.ndarray:
        return np.log(np.maximum(self.lift, SMALLEST_LIFT))

    @cached_property
    def density(self) -> float:
        """D, the mean of the matrix."""
        return self.total_weight / float(self.row_sizes.sum() * self.column_sizes.sum())

    @property
    def mu(self) -> np.ndarray:
        """(K, L) the lift, or without degree correction the mean of each block."""
        return self.lift if self.degree_corrected else self.lift * self.density

    @property
    def column_posterior(self) -> np.ndarray:
        """(n, L) float32: `columns` as a table, for which a packed posterior is unpacked."""
        return self.columns.toarray()

    @property
    def column_labels(self) -> np.ndarray:
        """(n,) the likeliest cluster of each column; −1 with no events."""
        return self.columns.labels

    def column_probability(self, labels: np.ndarray) -> np.ndarray:
        """Return (n,) the posterior of each column's label; for −1, the largest cluster's share."""
        probability = self.columns.probability(labels)
        probability[labels < 0] = self.rho.max()
        return probability

    def log_prior(self, side: int) -> LogPrior:
        """Return the log prior of the rows or of the columns."""
        shares, features = self.pi if side == ROWS else self.rho, self.features[side]
        return features.log_prior(shares) if features else LogPrior.of_shares(shares)

    def theta(self, row_degrees: np.ndarray, total_weight: float | None = None) -> np.ndarray:
        """Return θ = d / (n √D). Give `total_weight` if the degrees are in other units."""
        return self._degree_parameters(row_degrees, self.column_sizes.sum(), total_weight)

    def lambda_(self, column_degrees: np.ndarray, total_weight: float | None = None) -> np.ndarray:
        """Return λ = e / (m √D), with the same arguments as `theta`."""
        return self._degree_parameters(column_degrees, self.row_sizes.sum(), total_weight)

    @cached_property
    def gain(self) -> float:
        """The variational bound, less that of the model with one cluster a side."""
        priors = expected_log_prior(self.row_sizes) + self._attribute_gain
        if not self.tied:
            priors += expected_log_prior(self.column_sizes)
        entropy = self.row_entropy + self.column_entropy
        return float((self.blocks * self.log_lift).sum() + priors + entropy)

    @property
    def null_bound(self) -> float:
        """The bound Ĵ of the model with one cluster a side."""
        log_mu = 0.0 if self.degree_corrected else float(np.log(self.density))
        return self.total_weight * (log_mu - 1)

    @property
    def criterion(self) -> float:
        """The penalised gain, by which K and L are chosen. It leaves the attributes' term out."""
        counts = self.row_sizes.sum(), self.column_sizes.sum(), self.total_weight
        # Tied sides share one set of cluster shares.
        shared = penalty(*counts, (1, self.shape[1])) if self.tied else 0
        return self.gain - self._attribute_gain - (penalty(*counts, self.shape) - shared)

    @property
    def icl(self) -> float:
        """The integrated completed likelihood: the criterion without the posteriors' entropy."""
        return self.criterion - self.row_entropy - self.column_entropy

    def distance_from(self, before: Model) -> float:
        """Estimate the nats gained since an earlier model of the same clusters.

        That is how much better the parameters fit, plus one nat for each event whose column has
        changed cluster.
        """
        moved = 0.0
        for batch in batches(len(self.columns), self.shape[1]):
            now, then = (model.columns.take(batch).toarray() for model in (self, before))
            moved += (self.column_degrees[batch].astype(np.float32) @ np.abs(now - then)).sum() / 2
        rates = before.mu if self.degree_corrected else before.mu / self.density
        blocks = kl_div(self.blocks, self._expected_without_clusters * rates).sum()
        rows = kl_div(self.row_sizes, self.row_sizes.sum() * before.pi).sum()
        return float(moved + blocks + rows)

    def with_columns(self, positions: np.ndarray) -> Model:
        """Return the model for other columns: new column j is old `positions[j]`, or new at −1."""
        degrees = self.column_degrees[positions]
        degrees[positions < 0] = 0
        return replace(self, columns=self.columns.take(positions), column_degrees=degrees)

    def carried_to(self, positions: np.ndarray) -> Model:
        """Do what `with_columns` does, but pack the posterior first if it would be too large."""
        must_pack = is_large(len(positions), self.shape[1])
        return (self.with_packed_columns() if must_pack else self).with_columns(positions)

    def regrouped(
        self, rows: np.ndarray, columns: np.ndarray, *, keep_labels: bool = False
    ) -> Model:
        """Return the model with row cluster k made part of `rows[k]`, and likewise for columns.

        The entropies stay as they are, so the gain is right only if no clusters are joined.
        """
        down, across = (np.eye(groups.max() + 1)[groups] for groups in (rows, columns))
        of_rows, of_columns = self.features
        return replace(
            self,
            blocks=down.T @ self.blocks @ across,
            row_sizes=self.row_sizes @ down,
            column_sizes=self.column_sizes @ across,
            columns=self.columns.regrouped(columns, keep_labels),
            features=(
                of_rows and of_rows.with_counts(of_rows.counts @ down),
                of_columns and of_columns.with_counts(of_columns.counts @ across),
            ),
        )

    def merged(self, rows: np.ndarray, columns: np.ndarray) -> Model:
        """Join clusters as `regrouped` does, with each column following its label.

        The new entropies are not known, so their lower bounds are used. The gain is then a true
        bound, though a looser one.
        """
        model = self.regrouped(rows, columns, keep_labels=True)
        # Merging loses at most as much entropy as it gains in the prior's term.
        rows_lost = expected_log_prior(model.row_sizes) - expected_log_prior(self.row_sizes)
        columns_lost = expected_log_prior(model.column_sizes) - expected_log_prior(
            self.column_sizes
        )
        return replace(
            model,
            row_entropy=max(self.row_entropy - rows_lost, 0.0),
            column_entropy=max(self.column_entropy - columns_lost, 0.0),
        )

    def without_empty_blocks(self) -> Model:
        """Return the model with a few events in every block, as EM never refills an empty one."""
        return replace(self, blocks=np.maximum(self.blocks, 1e-3 * self._expected_without_clusters))

    def sorted_by_weight(self) -> Model:
        """Return the model with each side's clusters numbered from the most events to the least."""
        rows, columns = self.blocks.sum(1), self.blocks.sum(0)
        if self.tied:
            rows = columns = rows + columns
        return self.regrouped(ranks(-rows), ranks(-columns))

    def untied(self) -> Model:
        """Return the model with a label for each side. A node that only sends has no column's."""
        if not self.tied:
            return self
        receivers = np.where(self.column_degrees > 0, np.arange(len(self.columns)), -1)
        return replace(self.with_columns(receivers), tied=False)

    def with_features(self, side: int, features: FeatureModel | None) -> Model:
        return replace(self, features=with_side(self.features, side, features))

    def for_vocabularies(self, vocabularies: Sequence[Vocabulary | None]) -> Model:
        """Return the model for the tables of attributes and pins that the two sides have now."""
        model = self
        for side, (vocabulary, before) in enumerate(zip(vocabularies, self.features, strict=True)):
            if vocabulary is None or before is None:
                after = FeatureModel.blank(vocabulary, self.shape[side]) if vocabulary else None
            else:
                after = (
                    before if before.vocabulary == vocabulary else before.for_vocabulary(vocabulary)
                )
            model = model if after is before else model.with_features(side, after)
        return model

    def with_dense_columns(self) -> Model:
        return replace(self, columns=DensePosterior.of(self.columns))

    def with_packed_columns(self) -> Model:
        return replace(self, columns=PackedPosterior.of(self.columns))

    @property
    def _attribute_gain(self) -> float:
        return sum(side.gain for side in self.features if side)

    @property
    def _expected_without_clusters(self) -> np.ndarray:
        return self.total_weight * np.outer(self.row_exposure, self.column_exposure)

    def _degree_parameters(
        self, degrees: np.ndarray, n_others: float, total: float | None
    ) -> np.ndarray:
        if self.degree_corrected:
            unit = 1 if total is None else total / self.total_weight
            return degrees / (n_others * np.sqrt(self.density * unit))
        return degrees * 0.0 + 1.0  # The degrees may be a lazy array.
