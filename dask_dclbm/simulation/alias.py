"""Walker's alias method: a draw from any finite distribution in constant time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_dclbm.compiling import kernel


class AliasTables(NamedTuple):
    """Several distributions, concatenated. Distribution g has the slots `bounds[g]:bounds[g + 1]`.

    A draw picks one of its slots uniformly, then takes `outcomes[slot, 0]` with probability
    `keep[slot]`, and `outcomes[slot, 1]` otherwise.
    """

    bounds: np.ndarray
    keep: np.ndarray
    outcomes: np.ndarray


def alias_tables(weights: np.ndarray, outcomes: np.ndarray, bounds: np.ndarray) -> AliasTables:
    """Build a table for each run of `weights` and `outcomes` between consecutive `bounds`."""
    keep = np.ones(len(weights))
    other = np.arange(len(weights))
    for start, stop in pairwise(bounds):
        run = weights[start:stop]
        keep[start:stop], partners = _pair_up(run / run.mean())
        other[start:stop] = start + partners
    pairs = np.column_stack([outcomes, outcomes[other]]).astype(np.int32)
    return AliasTables(np.asarray(bounds, dtype=np.int64), keep, pairs)


@kernel
def _pair_up(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill each slot lower than 1 from a higher one. `heights` has mean 1 and is overwritten."""
    keep, partners = np.ones(len(heights)), np.arange(len(heights))
    low, high = np.flatnonzero(heights < 1), np.flatnonzero(heights >= 1)
    n_low, n_high = len(low), len(high)
    while n_low and n_high:
        slot, donor = low[n_low - 1], high[n_high - 1]
        keep[slot], partners[slot] = heights[slot], donor
        heights[donor] -= 1 - heights[slot]
        if heights[donor] < 1:
            low[n_low - 1] = donor
            n_high -= 1
        else:
            n_low -= 1
    return keep, partners


@kernel
def draw_from(tables: AliasTables, which: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draw from distribution `which[i]` for each i, using `uniforms[i]`, which is in [0, 1)."""
    bounds, keep, outcomes = tables
    drawn = np.empty(len(which), np.int32)
    for i in range(len(which)):
        start = bounds[which[i]]
        point = uniforms[i] * (bounds[which[i] + 1] - start)
        slot = start + int(point)
        drawn[i] = outcomes[slot, int(point - int(point) >= keep[slot])]
    return drawn
