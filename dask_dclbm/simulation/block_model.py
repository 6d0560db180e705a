"""Matrices drawn from the model itself, as in the paper's simulations."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_dclbm.errors import InputError
from dask_dclbm.simulation.truth import Simulated, cluster_shares, require_whole

DISTRIBUTIONS = ("poisson", "bernoulli")
_DEGREE_RANGE = (0.5, 1.5)
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class BlockModelDraw(Simulated):
    """A draw with the parameters behind it: `mu` (K, L), `theta` (m,) and `lambda_` (n,)."""

    mu: np.ndarray
    theta: np.ndarray
    lambda_: np.ndarray


def paper_mu(density: float = 1.0) -> np.ndarray:
    """Return the (3, 4) block means of the paper's simulations, at a density factor."""
    return density * np.array(
        [[0.15, 0.05, 0.05, 0.06], [0.05, 0.15, 0.05, 0.08], [0.05, 0.05, 0.15, 0.10]]
    )


def draw_block_model(
    n_rows: int,
    n_columns: int,
    mu: ArrayLike,
    pi: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    *,
    distribution: str = "poisson",
    degrees: bool = True,
    tied: bool = False,
    seed: int | np.random.SeedSequence | None = 0,
) -> BlockModelDraw:
    """Draw a matrix whose cell (i, j) has the mean θ_i λ_j μ[z_i, w_j].

    Every cell is visited, so the time grows with m × n. `PlantedLog` makes large data.

    Args:
        mu: The block means (K, L).
        pi, rho: The probabilities of the row (K,) and column (L,) clusters. Equal by default.
        distribution: `poisson` or `bernoulli`.
        degrees: Draw θ and λ uniformly from (0.5, 1.5). Otherwise they are 1: the classical LBM.
        tied: Draw a directed network, in which row i and column i share a label, drawn by `pi`.
    """
    require_whole("The number of rows", n_rows, 1)
    require_whole("The number of columns", n_columns, 1)
    means = _checked_means(mu, distribution, degrees)
    if tied and (n_rows != n_columns or means.shape[0] != means.shape[1] or rho is not None):
        raise InputError("Tied labels need as many rows as columns, a square mu, and no rho.")
    random = np.random.default_rng(seed)
    row_labels, column_labels = (
        random.choice(n_clusters, size, p=cluster_shares(name, shares, n_clusters))
        for name, shares, n_clusters, size in (
            ("pi", pi, means.shape[0], n_rows),
            ("rho", rho, means.shape[1], n_columns),
        )
    )
    column_labels = row_labels if tied else column_labels
    theta, lambda_ = (
        random.uniform(*_DEGREE_RANGE, size) if degrees else np.ones(size)
        for size in (n_rows, n_columns)
    )
    profiles = means[:, column_labels] * lambda_
    step = max(1, _CELLS_AT_ONCE // n_columns)
    bands = []
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        rates = theta[rows, None] * profiles[row_labels[rows]]
        poisson = distribution == "poisson"
        cells = random.poisson(rates) if poisson else random.random(rates.shape) < rates
        bands.append(sp.csr_matrix(cells, dtype=np.int64))
    matrix = sp.vstack(bands, format="csr")
    return BlockModelDraw(matrix, row_labels, column_labels, means, theta, lambda_)


def _checked_means(mu: ArrayLike, distribution: str, degrees: bool) -> np.ndarray:
    if distribution not in DISTRIBUTIONS:
        raise InputError(f"The distribution is {distribution!r}. Use poisson or bernoulli.")
    means = np.array(mu, dtype=float)
    if means.ndim != 2 or not means.size or not np.all(np.isfinite(means) & (means >= 0)):
        raise InputError("mu must be a K × L table of finite numbers, none of them negative.")
    limit = 1 / _DEGREE_RANGE[1] ** 2 if degrees else 1
    if distribution == "bernoulli" and means.max() > limit:
        raise InputError(
            f"mu reaches {means.max():g}, so a cell's probability could pass 1. "
            f"Keep mu at or under {limit:.3g}, or use the poisson distribution."
        )
    return means
