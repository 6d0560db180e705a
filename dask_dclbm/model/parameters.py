"""The fitted model, the M step and the bound."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import kl_div, xlogy

# Stands for a block with no events, whose logarithm would be infinite.
SMALLEST_LIFT = 1e-30


def penalty(n_rows: float, n_columns: float, total_weight: float, shape: tuple[int, int]) -> float:
    """Return what the choice of sizes charges for the parameters of a model of this shape."""
    rows, columns = shape[0] - 1, shape[1] - 1
    # Tiny weights must not turn the charge into a reward.
    counts = np.maximum([n_rows, n_columns, total_weight], 2)
    return float(np.log(counts) @ [rows, columns, rows * columns] / 2)


@dataclass(frozen=True)
class Model:
    """All that a fit knows. The parameters are the M step's closed forms of these sums.

    Rows and columns with no events are in none of the sums.

    Attributes
    ----------
    blocks : (K, L) events in each block, N = qᵀA r
    row_sizes, column_sizes : (K,), (L,) expected members of each cluster, Σq and Σr
    column_posterior : (n, L) float32, r; the prior for a column with no events
    column_degrees : (n,) events in each column
    row_entropy, column_entropy : H(q) and H(r)
    """

    blocks: np.ndarray
    row_sizes: np.ndarray
    column_sizes: np.ndarray
    column_posterior: np.ndarray
    column_degrees: np.ndarray
    degree_corrected: bool
    row_entropy: float = 0.0
    column_entropy: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """(K, L)."""
        return len(self.row_sizes), len(self.column_sizes)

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
        expected = self.total_weight * np.outer(self.row_exposure, self.column_exposure)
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
    def column_labels(self) -> np.ndarray:
        """(n,) the likeliest cluster of each column; −1 with no events."""
        likeliest = self.column_posterior.argmax(1)
        return np.where(self.column_degrees > 0, likeliest, -1).astype(np.int32)

    def theta(self, row_degrees: np.ndarray) -> np.ndarray:
        """Return θ = d / (n √D) for rows of these degrees."""
        return self._propensity(row_degrees, self.column_sizes.sum())

    def lambda_(self, column_degrees: np.ndarray) -> np.ndarray:
        """Return λ = e / (m √D) for columns of these degrees."""
        return self._propensity(column_degrees, self.row_sizes.sum())

    @cached_property
    def gain(self) -> float:
        """The bound, above that of the model with one cluster a side."""
        labels = xlogy(self.row_sizes, self.pi).sum() + xlogy(self.column_sizes, self.rho).sum()
        entropy = self.row_entropy + self.column_entropy
        return float((self.blocks * self.log_lift).sum() + labels + entropy)

    @property
    def null_bound(self) -> float:
        """Ĵ of the model with one cluster a side."""
        log_mu = 0.0 if self.degree_corrected else float(np.log(self.density))
        return self.total_weight * (log_mu - 1)

    def penalty(self, n_row_clusters: int, n_column_clusters: int) -> float:
        """Return the penalty of a model of this size for the same matrix."""
        counts = self.row_sizes.sum(), self.column_sizes.sum(), self.total_weight
        return penalty(*counts, (n_row_clusters, n_column_clusters))

    @property
    def criterion(self) -> float:
        """The penalised gain, by which K and L are chosen."""
        return self.gain - self.penalty(*self.shape)

    @property
    def icl(self) -> float:
        return self.criterion - self.row_entropy - self.column_entropy

    def distance_from(self, before: Model) -> float:
        """Return how far a model of the same clusters has come: about what a next step could add.

        That is the nats by which the parameters fit better, and one for each event whose column
        has changed cluster.
        """
        expected = self.total_weight * np.outer(self.row_exposure, self.column_exposure)
        shift = np.abs(self.column_posterior - before.column_posterior)
        moved = (self.column_degrees.astype(np.float32) @ shift).sum() / 2
        rates = before.mu if self.degree_corrected else before.mu / self.density
        blocks = kl_div(self.blocks, expected * rates).sum()
        rows = kl_div(self.row_sizes, self.row_sizes.sum() * before.pi).sum()
        return float(moved + blocks + rows)

    def reindexed(self, positions: np.ndarray) -> Model:
        """Return the model for other columns: new column j is old `positions[j]`, or new at −1."""
        known = positions >= 0
        posterior = self.column_posterior[positions]
        posterior[~known] = self.rho
        degrees = np.where(known, self.column_degrees[positions], 0.0)
        return replace(self, column_posterior=posterior, column_degrees=degrees)

    def regrouped(self, rows: np.ndarray, columns: np.ndarray) -> Model:
        """Return the model with old clusters shared out among new ones, by (K, K') and (L, L').

        The entropies, and so the gain, hold only where the clusters are just renumbered.
        """
        return replace(
            self,
            blocks=rows.T @ self.blocks @ columns,
            row_sizes=self.row_sizes @ rows,
            column_sizes=self.column_sizes @ columns,
            column_posterior=self.column_posterior @ columns.astype(np.float32),
        )

    def merged(self, row_groups: np.ndarray, column_groups: np.ndarray) -> Model:
        """Return the model with cluster k made part of `groups[k]`, and each label with it.

        The entropies are not known, so they count as 0, which leaves the gain a true bound.
        """
        rows, columns = (np.eye(groups.max() + 1)[groups] for groups in (row_groups, column_groups))
        model = self.regrouped(rows, columns)
        # Several unlikely clusters together can outweigh a column's own. It stays all the same.
        labels = column_groups[self.column_posterior.argmax(1)]
        outweighed = np.flatnonzero(model.column_posterior.argmax(1) != labels)
        model.column_posterior[outweighed] = np.eye(columns.shape[1])[labels[outweighed]]
        return replace(model, row_entropy=0.0, column_entropy=0.0)

    def softened(self) -> Model:
        """Return the model with no empty block, as a start: EM never refills one."""
        expected = self.total_weight * np.outer(self.row_exposure, self.column_exposure)
        return replace(self, blocks=np.maximum(self.blocks, 1e-3 * expected))

    def in_order(self) -> Model:
        """Return the model with each side's clusters numbered from the most events to the least."""
        rows, columns = (
            np.eye(len(events))[:, np.argsort(-events, kind="stable")]
            for events in (self.blocks.sum(1), self.blocks.sum(0))
        )
        return self.regrouped(rows, columns)

    def _propensity(self, degrees: np.ndarray, n_others: float) -> np.ndarray:
        if self.degree_corrected:
            return degrees / (n_others * np.sqrt(self.density))
        return degrees * 0.0 + 1.0
