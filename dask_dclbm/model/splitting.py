"""Split clusters in two, along the direction in which their members differ most.

The functions speak of rows; give them the transpose for columns.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

# Gives some members, all with events, a position along one direction.
Direction = Callable[[np.ndarray], np.ndarray]

_POWER_ITERATIONS = 8
_FEW_EVENTS = 10


def split(
    labels: np.ndarray, n_clusters: int, chosen: np.ndarray, direction: Direction
) -> tuple[np.ndarray, int]:
    """Move a part of each chosen cluster to a new one. Returns the labels and their count."""
    new_labels = labels.copy()
    order = np.argsort(labels.astype(np.int16 if n_clusters < 2**15 else np.int32), kind="stable")
    starts = np.searchsorted(labels[order], np.arange(n_clusters + 1))
    for cluster in chosen:
        members = order[starts[cluster] : starts[cluster + 1]]
        if len(members) > 1:
            new_labels[members[_upper_part(direction(members))]] = n_clusters
            n_clusters += 1
    return new_labels, n_clusters


def _upper_part(positions: np.ndarray) -> np.ndarray:
    """Cut where two means fit best, which sets a small, distant group apart from a large one."""
    order = np.argsort(positions, kind="stable")
    below = np.arange(1, len(order))
    sums = np.cumsum(positions[order] - positions.mean(), dtype=np.float64)[:-1]
    return order[np.argmax(sums**2 / (below * (len(order) - below))) + 1 :]


def by_profile(
    profiles: np.ndarray, corrected: bool, rng: np.random.Generator, members: np.ndarray
) -> np.ndarray:
    """Place members by their events (rows, clusters) in the other side's clusters."""
    events = profiles[members].astype(np.float64)
    exposure = events.sum(1) if corrected else np.ones(len(events))
    # The mean exposure keeps members with very few events from deciding.
    damping = np.sqrt(exposure + exposure.mean() + 1e-300)
    return _main_residuals(events, exposure, damping, rng) / damping


def by_surprise(
    profiles: np.ndarray, corrected: bool, rng: np.random.Generator, members: np.ndarray
) -> np.ndarray:
    """Like `by_profile`, in standard deviations, so that quiet members can stand out too."""
    events = profiles[members].astype(np.float64)
    exposure = events.sum(1) if corrected else np.ones(len(events))
    return _main_residuals(events, exposure, np.sqrt(exposure + _FEW_EVENTS), rng)


def _main_residuals(
    events: np.ndarray, exposure: np.ndarray, damping: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the members' Pearson residuals along their main axis, each over its `damping`."""
    rates = events.sum(0) / max(exposure.sum(), 1e-300)
    residuals = (events - np.outer(exposure, rates)) / np.sqrt(rates + rates.mean() / 100 + 1e-300)
    residuals /= damping[:, None]
    spreads, axes = np.linalg.eigh(residuals.T @ residuals)
    # Mostly the main axis; a near rival gets its turn in another round.
    return residuals @ axes[:, np.argmax(spreads * rng.uniform(0.5, 1, len(spreads)))]


def by_cells(matrix: sp.csr_matrix, rng: np.random.Generator, members: np.ndarray) -> np.ndarray:
    """Place members by the main singular vector of their own regularised residuals.

    This sees two groups that the other side has not told apart either.
    """
    cells = matrix[members]
    transposed = cells.T
    rows = cells @ np.ones(cells.shape[1], np.float32)
    columns = transposed @ np.ones(len(members), np.float32)
    if not rows.any():
        return rng.standard_normal(len(members))
    row_scale = 1 / (rows + rows.mean())
    column_scale = 1 / (columns + columns.sum() / np.count_nonzero(columns))
    row_shares, column_shares = rows / rows.sum(), columns / columns.sum()
    positions = rng.standard_normal(len(members), np.float32)
    for _ in range(_POWER_ITERATIONS):
        across = (transposed @ (positions - positions @ row_shares)) * column_scale
        positions = (cells @ across - rows * (across @ column_shares)) * row_scale
        positions /= max(np.abs(positions).max(), 1e-30)
    return positions
