"""A tree over one side's clusters, which can be cut at any number of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dask_dclbm.model.parameters import ranks


@dataclass(frozen=True)
class Level:
    """The public number of each cluster of a cut, and the next number that was never used."""

    numbers: tuple[int, ...]
    next_number: int

    @classmethod
    def default(cls, size: int) -> Level:
        return cls(tuple(range(size)), size)


@dataclass(frozen=True, eq=False)
class Tree:
    """Merges of K clusters into one. Node k is the cluster at position k in `mu`.

    Attributes
    ----------
    merges : (K − 1, 2) the nodes that merge i joins into node K + i, as in SciPy's linkage
    losses : (K − 1,) the nats of log-likelihood that each merge gives up
    weights : (K,) the events of each cluster
    levels : the suggested cuts by their size, with K among them
    names : by the size of a cut, the name of each of its clusters or None. If the result has no
        names on either side, this is None
    """

    merges: np.ndarray
    losses: np.ndarray
    weights: np.ndarray
    levels: Mapping[int, Level]
    names: Mapping[int, tuple[str | None, ...]] | None = None

    @property
    def n_leaves(self) -> int:
        return len(self.weights)

    def groups(self, size: int) -> np.ndarray:
        """Return (K,) each cluster's position in the cut into `size`, the most events first.

        The cut at full size keeps the order of `mu`.
        """
        return cut_groups(self.merges, self.weights, size)

    def level(self, size: int) -> Level:
        """Return the numbers of a cut. Only suggested cuts have any but their positions."""
        return self.levels.get(size) or Level.default(size)

    def numbers(self, size: int) -> tuple[int, ...]:
        """Return the public number of each cluster of the cut into `size`."""
        return self.level(size).numbers

    def names_at(self, size: int) -> tuple[str | None, ...]:
        """Return the name of each cluster of a cut. A group may take those of all its parts."""
        given = self.names or {}
        own = given.get(size, (None,) * size)
        if size == self.n_leaves or self.n_leaves not in given:
            return own
        finest, groups = np.array(given[self.n_leaves], object), self.groups(size)
        parts = (finest[groups == group].tolist() for group in range(size))
        joined = (" + ".join(names) if all(names) else None for names in parts)
        return tuple(name or of_parts for name, of_parts in zip(own, joined, strict=True))

    def renumbering(self, size: int) -> np.ndarray:
        """Return a table from the finest public numbers to the cut's, in which −1 finds −1."""
        finest = self.numbers(self.n_leaves)
        table = np.full(max(finest) + 2, -1, np.int32)
        table[list(finest)] = np.array(self.numbers(size))[self.groups(size)]
        return table

    def meetings(self) -> np.ndarray:
        """Return (K, K) which of the merges above cluster j, from 1 up, joins it to cluster k."""
        count = self.n_leaves
        meetings, depths = np.zeros((count, count), np.int16), np.zeros(count, np.int16)
        below = [[leaf] for leaf in range(count)]
        for first, second in self.merges.tolist():
            below.append(below[first] + below[second])
            depths[below[-1]] += 1
            for own, other in ((first, second), (second, first)):
                meetings[np.ix_(below[own], below[other])] = depths[below[own], None]
        return meetings

    def merges_above(self, size: int) -> np.ndarray:
        """Return (K,) how many of the merges above each cluster the cut into `size` has made."""
        groups = self.groups(size)
        return (self.meetings() * (groups[:, None] == groups)).max(1)

    def with_level(self, level: Level) -> Tree:
        """Return the tree with these numbers for the cut of their size."""
        return replace(self, levels={**self.levels, len(level.numbers): level})

    def with_sizes(self, published: Collection[int], named: Collection[int]) -> Tree:
        """Return the tree with the `published` and `named` cuts among its levels.

        Other levels give way to the published ones, unless they are at least twice as fine.
        """
        published = {size for size in published if size < self.n_leaves}
        finer = {size for size in self.levels if size >= 2 * max(published, default=0)}
        sizes = {*published, *finer, *named, self.n_leaves}
        return replace(self, levels={n: self.level(n) for n in sorted(sizes) if n <= self.n_leaves})

    def above(self, size: int) -> Tree:
        """Return the tree whose leaves are the clusters of the cut into `size`."""
        groups, n_made = self.groups(size), self.n_leaves - size
        nodes = np.concatenate([groups, np.zeros(n_made, int), size + np.arange(size - 1)])
        for number, (first, _) in enumerate(self.merges[:n_made]):
            nodes[self.n_leaves + number] = nodes[first]
        coarser = {count: level for count, level in self.levels.items() if count < size}
        names = {
            count: self.names_at(count) for count in (*(self.names or ()), size) if count <= size
        }
        return Tree(
            nodes[self.merges[n_made:]],
            self.losses[n_made:],
            np.bincount(groups, self.weights),
            coarser | {size: self.level(size)},
            None if self.names is None else names,
        )

    def in_order_of_numbers(self) -> Tree:
        """Return the same tree for a `mu` whose clusters are sorted by their numbers."""
        finest = self.level(self.n_leaves)
        order = np.argsort(finest.numbers)
        nodes = np.concatenate([np.argsort(order), self.n_leaves + np.arange(len(self.merges))])
        tree = replace(self, merges=nodes[self.merges], weights=self.weights[order])
        if self.names and self.n_leaves in self.names:
            finest_names = tuple(self.names[self.n_leaves][leaf] for leaf in order)
            tree = replace(tree, names={**self.names, self.n_leaves: finest_names})
        return tree.with_level(replace(finest, numbers=tuple(sorted(finest.numbers))))


def cut_groups(merges: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return `Tree.groups` of a tree with these merges and weights."""
    count = len(weights)
    if size == count:
        return np.arange(count)
    tops = list(range(2 * count - size))
    for node, (first, second) in reversed(list(enumerate(merges[: count - size].tolist(), count))):
        tops[first] = tops[second] = tops[node]
    groups = np.unique(tops[:count], return_inverse=True)[1]
    # Rounded, so that clusters of equal weight keep their order however they were summed.
    totals = np.bincount(groups, weights).astype(np.float32)
    return ranks(-totals)[groups]
