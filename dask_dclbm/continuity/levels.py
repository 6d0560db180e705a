"""Let a fit's trees follow the previous result's, so that suggested levels keep their numbers."""

from typing import Any

import numpy as np

from dask_dclbm.continuity.numbers import Succession, match_by_members
from dask_dclbm.fitting.outcome import Fit
from dask_dclbm.model.partition import sum_by_group
from dask_dclbm.model.trees.building import Ancestry
from dask_dclbm.model.trees.tree import Level, Tree
from dask_dclbm.results import Numbering
from dask_dclbm.results.format.levels import Trees, WantedSizes, numbered_trees


def following_trees(
    fit: Fit, previous: Trees, rows: Succession, columns: Succession, wanted: WantedSizes
) -> Trees:
    """Build the trees of a fit, given how its `rows` and `columns` succeed the previous."""
    previous = wanted.applied_to(previous)
    model, of_columns = fit.model, (previous[1], columns)
    sides = [of_columns if model.tied else (previous[0], rows), of_columns]
    is_in_use = bool(wanted.published or any(wanted.named))
    ancestries = [Ancestry(tree, _origins(succession), is_in_use) for tree, succession in sides]
    numbering = Numbering(rows.after, columns.after, rows.next_number, columns.next_number)
    trees = wanted.applied_to(numbered_trees(model, numbering, ancestries, fit.repeats))
    row_tree, column_tree = (
        _with_kept_numbers(tree, ancestry, succession.flows)
        for tree, ancestry, (_, succession) in zip(trees, ancestries, sides, strict=True)
    )
    return row_tree, column_tree


def _origins(succession: Succession) -> np.ndarray:
    """Return the position of the cluster that each one continues, or took most members from."""
    origins = succession.flows[:-1, :-1].argmax(0)
    positions = {number: position for position, number in enumerate(succession.before)}
    return np.array([positions.get(*pair) for pair in zip(succession.after, origins, strict=True)])


def _with_kept_numbers(tree: Tree, ancestry: Ancestry, flows: np.ndarray) -> Tree:
    earlier = ancestry.tree
    # A cluster whose members were all replaced, as sessions are, still counts for its group.
    shared = flows[:-1, :-1].astype(np.float64)
    replaced = np.flatnonzero(shared.sum(0) == 0)
    shared[ancestry.origins[replaced], replaced] = 1
    for size in sorted(tree.levels.keys() - {tree.n_leaves}):
        earlier_size = min(size, earlier.n_leaves)
        between = _between(shared, earlier.groups(earlier_size), tree.groups(size))
        between, before = np.pad(between, (0, 1)), earlier.level(earlier_size)
        after = Succession.of(
            between, match_by_members(between), before.numbers, before.next_number
        )
        tree = tree.with_level(Level(after.after, after.next_number))
    return tree


def changes_by_level(earlier: Tree, tree: Tree, flows: np.ndarray) -> dict[int, dict[str, Any]]:
    """Describe what changed at each of a side's coarser levels, given its finest `flows`."""
    changes = {}
    for size in sorted(tree.levels.keys() - {tree.n_leaves}):
        earlier_size = min(size, earlier.n_leaves)
        groups = (
            np.append(earlier.groups(earlier_size), earlier_size),
            np.append(tree.groups(size), size),
        )
        level = tree.level(size)
        changes[size] = Succession(
            _between(flows, *groups),
            earlier.numbers(earlier_size),
            level.numbers,
            level.next_number,
        ).describe()
    return changes


def _between(flows: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Add up the flows between clusters to those between their groups."""
    return sum_by_group(sum_by_group(flows, before).T, after).T
