"""Put similar clusters side by side, and strong blocks near the diagonal."""

import numpy as np
from scipy.cluster.hierarchy import linkage


def display_order(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orders (K,) and (L,) for blocks (K, L) with no empty row or column."""
    rows = _leaves(blocks, -blocks.sum(axis=1))
    columns = _leaves(blocks.T, _attraction(blocks.T, rows))
    rows = _leaves(blocks, _attraction(blocks, columns))
    return rows, _leaves(blocks.T, _attraction(blocks.T, rows))


def _attraction(blocks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return where, along the other side's order, each cluster's excess of events lies."""
    expected = np.outer(blocks.sum(axis=1), blocks.sum(axis=0)) / blocks.sum()
    excess = (np.maximum(blocks - expected, 0) ** 2 / expected)[:, others] + 1e-300
    return excess @ np.arange(len(others)) / excess.sum(axis=1)


def _leaves(blocks: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Order a tree of clusters by where their events go. The branch of lower keys comes first."""
    if len(blocks) == 1:
        return np.zeros(1, int)
    profiles = np.sqrt(blocks / blocks.sum(axis=1, keepdims=True))  # For Hellinger distances.
    branches = [[leaf] for leaf in range(len(blocks))]
    for pair in linkage(profiles, "average")[:, :2].astype(int):
        first, second = sorted((branches[at] for at in pair), key=lambda own: keys[own].mean())
        branches.append(first + second)
    return np.array(branches[-1])
