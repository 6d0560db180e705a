"""Improve nested cuts of both sides, by moving whole fine clusters between the coarse ones.

A move is judged by the log-likelihood of the blocks, summed over the cuts that it changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_dclbm.model.partition import sum_by_group

# Finer cuts gain little from moves and take long. They change only with the coarser cuts.
_LARGEST_CUT = 64
_MOST_ROUNDS = 12
# A gain of fewer nats for each event is rounding error.
_ROUNDING = 1e-9


@dataclass
class Nesting:
    """One side's events (K, L) and exposure (K,), and cuts (K,) from the coarsest to the finest."""

    blocks: np.ndarray
    exposure: np.ndarray
    groups: list[np.ndarray]


def log_likelihoods(clusters: np.ndarray) -> np.ndarray:
    """Return each cluster's log-likelihood, up to a term that no grouping changes.

    The last axis holds a cluster's events in each block, and then its exposure.
    """
    events, exposure = clusters[..., :-1], clusters[..., -1]
    return np.vecdot(events, np.log(events + 1e-300)) - events.sum(-1) * np.log(exposure + 1e-300)


def improve(nestings: Sequence[Nesting], least_gain: float) -> None:
    """Change the cuts of both sides in place, or those of one side against the fine other.

    A move must add `least_gain` times the log-likelihood ratio of the coarsest cut.
    """
    sides = list(zip(nestings, nestings[::-1] if len(nestings) > 1 else [None], strict=True))
    for _ in range(_MOST_ROUNDS):
        moved = [_improve_side(own, other, least_gain) for own, other in sides]
        if not any(moved):
            return


def _improve_side(own: Nesting, other: Nesting | None, least_gain: float) -> bool:
    count = len(own.blocks)
    depth = sum(groups.max() < min(_LARGEST_CUT, count - 1) for groups in own.groups)
    if not depth:
        return False
    views = [
        np.column_stack(
            [
                sum_by_group(own.blocks.T, other.groups[level]).T if other else own.blocks,
                own.exposure,
            ]
        )
        for level in range(depth)
    ]
    top = sum_by_group(views[0], own.groups[0])
    ratio = log_likelihoods(top).sum() - log_likelihoods(top.sum(0))
    threshold = max(least_gain * ratio, _ROUNDING * own.blocks.sum())
    moved = False
    for level in range(depth):
        units = [*own.groups, np.arange(count)][level + 1]
        moved |= _move(views[: level + 1], own.groups, units, threshold)
    return moved


def _move(
    views: Sequence[np.ndarray], cuts: list[np.ndarray], units: np.ndarray, threshold: float
) -> bool:
    """Move `units` (K,) between the clusters of the cut of the last view. Tell whether any moved.

    Each view has the events of the finest clusters by one cut of the other side.
    """
    level = len(views) - 1
    homes = _parents(units, cuts[level])
    ancestors = [_parents(cuts[level], groups) for groups in cuts[: level + 1]]
    tables = [sum_by_group(view, units) for view in views]
    terms = list(zip(tables, ancestors, strict=True))
    scores = np.sum([_joining_gains(table, up[homes])[:, up] for table, up in terms], axis=0)
    targets = scores.argmax(1)
    gains = scores.max(1) - scores[np.arange(len(homes)), homes]
    gains[np.bincount(homes)[homes] == 1] = 0

    def fit(places: np.ndarray) -> float:
        return sum(log_likelihoods(sum_by_group(table, up[places])).sum() for table, up in terms)

    # Each gain holds for one move alone. Fewer are made at once until they gain together.
    movers, before = np.argsort(-gains, kind="stable")[: np.sum(gains > threshold)], fit(homes)
    while len(movers):
        places = homes.copy()
        places[movers] = targets[movers]
        if len(np.unique(places)) == len(ancestors[0]) and fit(places) > before:
            cuts[: level + 1] = [up[places][units] for up in ancestors]
            return True
        movers = movers[: len(movers) // 2]
    return False


def _joining_gains(units: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """Return (units, clusters) the log-likelihood that each unit adds by being in each cluster."""
    clusters = sum_by_group(units, homes)
    fits = log_likelihoods(clusters)
    gains = log_likelihoods(clusters + units[:, None]) - fits
    without = log_likelihoods(np.maximum(clusters[homes] - units, 0))
    gains[np.arange(len(homes)), homes] = fits[homes] - without
    return gains


def _parents(finer: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Return the cluster of the `coarser` cut that holds each cluster of the `finer` one."""
    parents = np.empty(finer.max() + 1, np.int64)
    parents[finer] = coarser
    return parents
