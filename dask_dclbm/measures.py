"""The paper's measures of how near a fit is to a known truth.

A *membership* is either labels (m,), of any type, or a posterior (m, K). The label −1, which a
fit gives to rows and columns with no events, belongs to no cluster and so counts as an error.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from dask_dclbm.errors import InputError

__all__ = [
    "CanonicalParameters",
    "canonical_parameters",
    "match_clusters",
    "misclassification_rate",
    "mu_error",
    "soft_confusion",
]


class CanonicalParameters(NamedTuple):
    """θ (m,), λ (n,) and μ (K, L) on the scale that a fit estimates."""

    theta: np.ndarray
    lambda_: np.ndarray
    mu: np.ndarray


def soft_confusion(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Return the share of members that two memberships put in each pair of clusters: (K, K′).

    Integer labels are used as indices; other labels are numbered in sorted order.
    """
    left, right = _as_posterior(first), _as_posterior(second)
    if left.shape[0] != right.shape[0]:
        raise InputError(
            f"The memberships have {left.shape[0]} and {right.shape[0]} entries. "
            "Give both for the same members, in the same order."
        )
    return (left.T @ right).toarray() / left.shape[0]


def match_clusters(truth: ArrayLike, fitted: ArrayLike) -> np.ndarray:
    """Return the fitted cluster that the best permutation pairs with each true one: (K,).

    Where the fit has fewer clusters than the truth, those left over get −1.
    """
    confusion = soft_confusion(truth, fitted)
    true_clusters, fitted_clusters = linear_sum_assignment(confusion, maximize=True)
    partners = np.full(len(confusion), -1)
    partners[true_clusters] = fitted_clusters
    return partners


def misclassification_rate(truth: ArrayLike, fitted: ArrayLike) -> float:
    """Return the share of members in the wrong cluster, under the best permutation of clusters.

    For a posterior, each member counts by the probability that it gives to wrong clusters.
    """
    confusion = soft_confusion(truth, fitted)
    return max(0.0, 1 - float(confusion[linear_sum_assignment(confusion, maximize=True)].sum()))


def canonical_parameters(
    mu: ArrayLike,
    row_labels: ArrayLike,
    column_labels: ArrayLike,
    theta: ArrayLike = 1.0,
    lambda_: ArrayLike = 1.0,
) -> CanonicalParameters:
    """Rescale true parameters so that θ and λ follow the expected degrees, and μ is a lift.

    No cell's mean changes. A cluster that expects no events has 0 for its part of μ.
    """
    means, rows, columns = np.asarray(mu, float), np.asarray(row_labels), np.asarray(column_labels)
    thetas, lambdas = np.broadcast_to(theta, rows.shape), np.broadcast_to(lambda_, columns.shape)
    row_mass = np.bincount(rows, thetas, means.shape[0]) / len(rows)
    column_mass = np.bincount(columns, lambdas, means.shape[1]) / len(columns)
    root_density = np.sqrt(row_mass @ means @ column_mass)
    row_scale, column_scale = means @ column_mass / root_density, row_mass @ means / root_density
    scale = np.outer(row_scale, column_scale)
    lifts = np.divide(means, scale, out=np.zeros_like(means), where=scale > 0)
    return CanonicalParameters(thetas * row_scale[rows], lambdas * column_scale[columns], lifts)


def mu_error(
    true_mu: ArrayLike, fitted_mu: ArrayLike, row_match: ArrayLike, column_match: ArrayLike
) -> float:
    """Return the mean absolute error of a fitted μ, rearranged by `match_clusters` of each side.

    `true_mu` (K, L) should be canonical, since that is what a fit estimates.
    """
    truth, fitted = np.asarray(true_mu, float), np.asarray(fitted_mu, float)
    rows, columns = np.asarray(row_match), np.asarray(column_match)
    if truth.shape != (len(rows), len(columns)) or min(rows.min(), columns.min()) < 0:
        raise InputError(
            f"The true μ has shape {truth.shape}, but not all of its clusters have a match. "
            "Fit at least as many clusters as the truth has, and match on the posteriors."
        )
    return float(np.abs(fitted[np.ix_(rows, columns)] - truth).mean())


def _as_posterior(membership: ArrayLike) -> sp.csr_array:
    values = np.asarray(membership)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"A membership has shape {values.shape}. Give labels (m,) or a posterior (m, K)."
        )
    if values.ndim == 2:
        return sp.csr_array(values, dtype=float)
    are_indices = values.dtype.kind in "iuf" and np.all((values % 1 == 0) & (values >= -1))
    codes = values.astype(np.int64) if are_indices else np.unique(values, return_inverse=True)[1]
    members = np.flatnonzero(codes >= 0)
    shape = (len(codes), codes.max() + 1)
    return sp.csr_array((np.ones(len(members)), (members, codes[members])), shape=shape)
