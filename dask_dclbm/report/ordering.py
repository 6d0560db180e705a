"""Put similar clusters side by side, and strong blocks near the diagonal."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage


def display_order(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orders (K,) and (L,) for blocks (K, L) with no empty row or column.

    The side with more clusters is ordered by where their events go. The other side follows it.
    """
    if blocks.shape[0] < blocks.shape[1]:
        columns, rows = display_order(blocks.T)
        return rows, columns
    rows = _by_similarity(blocks)
    expected = np.outer(blocks.sum(axis=1), blocks.sum(axis=0)) / blocks.sum()
    attraction = (np.maximum(blocks - expected, 0) ** 2 / expected)[rows] + 1e-300
    centres = np.arange(len(rows)) @ attraction / attraction.sum(axis=0)
    return rows, np.argsort(centres, kind="stable")


def _by_similarity(blocks: np.ndarray) -> np.ndarray:
    if len(blocks) == 1:
        return np.zeros(1, int)
    weights = blocks.sum(axis=1)
    profiles = np.sqrt(blocks / weights[:, None])  # For Hellinger distances.
    order = leaves_list(linkage(profiles, "average", optimal_ordering=True))
    return order if weights[order[0]] >= weights[order[-1]] else order[::-1]
