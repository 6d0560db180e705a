"""Notice clusters that the model cannot tell apart.

Degree parameters absorb any factor between two rows (or two columns) of μ. Where they are
proportional, every way of sharing the members between the two clusters fits equally well.
"""

import numpy as np

from dask_dclbm.model.parameters import Model

# Two clusters are alike if moving less than this share of one's events would make them equal.
ALIKE = 0.03
_PAIRS_NAMED = 3


def identifiability_warnings(model: Model) -> list[str]:
    """Return a warning for each side on which μ has nearly proportional rows or columns.

    Without degree correction a factor does tell clusters apart, so only equal ones count. With
    tied labels, two clusters must be alike on both sides. They are named by position in μ.
    """
    rows = _alike_pairs(model.blocks, model.row_exposure)
    columns = _alike_pairs(model.blocks.T, model.column_exposure)
    sides = [("rows", "-k", rows), ("columns", "-l", columns)]
    if model.tied:
        sides = [("rows, and the same columns,", "-k", sorted(set(rows) & set(columns)))]
    likeness = "proportional" if model.degree_corrected else "equal"
    return [
        f"Some {lines} of μ are nearly {likeness} (positions {_listed(pairs)}). The model is not "
        "identifiable there, so the split between those clusters is arbitrary. Try fewer "
        f"clusters ({flag})."
        for lines, flag, pairs in sides
        if pairs
    ]


def _listed(pairs: list[tuple[int, int]]) -> str:
    named = "; ".join(f"{first} and {second}" for first, second in pairs[:_PAIRS_NAMED])
    return named + (f"; and {len(pairs) - _PAIRS_NAMED} more" if len(pairs) > _PAIRS_NAMED else "")


def _alike_pairs(blocks: np.ndarray, exposure: np.ndarray) -> list[tuple[int, int]]:
    """List the pairs of clusters whose expected events, for one unit of degree, nearly agree."""
    used = np.flatnonzero(exposure > 0)
    profiles = blocks[used] / exposure[used, None]
    totals, roots = profiles.sum(1), np.sqrt(profiles)
    both = totals[:, None] + totals
    # Σ(√a − √b)² is at most Σ|a − b|, so one product of matrices rules out nearly all pairs.
    candidates = np.argwhere(np.triu(both - 2 * roots @ roots.T < ALIKE * both, 1))
    return [
        (int(used[first]), int(used[second]))
        for first, second in candidates
        if np.abs(profiles[first] - profiles[second]).sum() < ALIKE * both[first, second]
    ]
