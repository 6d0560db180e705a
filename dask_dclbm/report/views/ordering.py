"""Order the leaves of both trees, so that strong blocks lie near the diagonal."""

import numpy as np

_ROUNDS = 2


def display_order(
    blocks: np.ndarray, row_merges: np.ndarray, column_merges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return orders (K,) and (L,) for blocks (K, L), in which no branches of the trees cross.

    The rows start with the heavier branches first. Then each side in turn follows the other.
    """
    shares = blocks / blocks.sum()
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    attraction = np.maximum(shares - expected, 0) ** 2 / np.maximum(expected, 1e-300)
    weights = shares.sum(axis=1)
    rows = _leaves(row_merges, -weights, np.ones(len(weights)))
    columns = _following(column_merges, attraction[rows])
    for _ in range(_ROUNDS):
        rows = _following(row_merges, attraction[:, columns].T)
        columns = _following(column_merges, attraction[rows])
    return rows, columns


def _following(merges: np.ndarray, attraction: np.ndarray) -> np.ndarray:
    """Order leaves by the mean position of their attraction along the first axis."""
    return _leaves(merges, np.arange(len(attraction)) @ attraction, attraction.sum(axis=0))


def _leaves(merges: np.ndarray, moments: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Order leaves so that at each merge the branch with the lower moment per mass is first."""
    branches = {
        leaf: (moment, mass + 1e-300, [leaf])
        for leaf, (moment, mass) in enumerate(zip(moments.tolist(), masses.tolist(), strict=True))
    }
    for node, pair in enumerate(merges.tolist(), len(masses)):
        first, second = sorted(map(branches.pop, pair), key=lambda branch: branch[0] / branch[1])
        branches[node] = (first[0] + second[0], first[1] + second[1], first[2] + second[2])
    return np.array(branches.popitem()[1][2])
