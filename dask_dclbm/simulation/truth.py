"""What both generators share: a matrix with its true labels, and the checks of their settings."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_dclbm.errors import InputError


@dataclass(frozen=True)
class Simulated:
    """A matrix (m, n) with the true clusters of its rows (m,) and of its columns (n,)."""

    matrix: sp.csr_matrix
    row_labels: np.ndarray
    column_labels: np.ndarray


def require_whole(name: str, value: object, least: int) -> None:
    """Refuse a setting that is not an integer of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")


def cluster_shares(name: str, shares: ArrayLike | None, n_clusters: int) -> np.ndarray:
    """Return `shares` scaled to sum to 1, or equal shares for None: (n_clusters,)."""
    values = np.ones(n_clusters) if shares is None else np.asarray(shares, dtype=float)
    if values.shape != (n_clusters,) or not np.all(np.isfinite(values) & (values > 0)):
        raise InputError(
            f"{name} is {values.tolist()}. Give {n_clusters} positive numbers, one a cluster."
        )
    return values / values.sum()
