"""One label for each row and each column, as the search holds them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

T = TypeVar("T")

ROWS, COLUMNS = 0, 1
SIDES = (ROWS, COLUMNS)


@dataclass(frozen=True)
class Partition:
    """The uint16 labels of the rows (m,) and the columns (n,), and each block's events (K, L).

    `features` give each side's weight and smoothing. Their counts are not kept up to date.
    """

    row_labels: np.ndarray
    column_labels: np.ndarray
    blocks: np.ndarray
    features: tuple[Any, Any] = (None, None)

    @property
    def shape(self) -> tuple[int, int]:
        """(K, L)."""
        return self.blocks.shape[ROWS], self.blocks.shape[COLUMNS]

    @property
    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.row_labels, self.column_labels

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The members of each row cluster (K,) and of each column cluster (L,)."""
        return self.sizes_of(ROWS), self.sizes_of(COLUMNS)

    def sizes_of(self, side: int) -> np.ndarray:
        return np.bincount(self.labels[side], minlength=self.shape[side]).astype(np.float64)

    def with_labels(self, side: int, labels: np.ndarray, blocks: np.ndarray) -> Partition:
        """Return the partition with other labels on one side, whose clusters are `blocks`' rows."""
        if side == ROWS:
            return replace(self, row_labels=labels, blocks=blocks)
        return replace(self, column_labels=labels, blocks=blocks.T)

    def with_features(self, side: int, features: Any) -> Partition:
        return replace(self, features=with_side(self.features, side, features))

    def regrouped(self, side: int, groups: np.ndarray) -> Partition:
        """Return the partition with cluster k of one side renamed `groups[k]`."""
        blocks = sum_by_group(oriented(self.blocks, side), groups)
        return self.with_labels(side, groups.astype(np.uint16)[self.labels[side]], blocks)

    def without_empty_clusters(self) -> Partition:
        partition = self
        for side, sizes in enumerate(self.sizes):
            if not sizes.all():
                partition = partition.regrouped(side, np.maximum(np.cumsum(sizes > 0) - 1, 0))
        return partition


def with_side(pair: tuple[T, T], side: int, value: T) -> tuple[T, T]:
    """Return a pair for the rows and the columns, with another value for one side."""
    return (value, pair[COLUMNS]) if side == ROWS else (pair[ROWS], value)


def oriented(blocks: np.ndarray, side: int) -> np.ndarray:
    """Return a table (K, L) or its transpose, so that its rows are one side's clusters."""
    return blocks if side == ROWS else blocks.T


def renumbered(labels: np.ndarray, numbers: ArrayLike) -> np.ndarray:
    """Return int32 labels in which cluster k is called `numbers[k]`; −1 stays −1."""
    return np.append(numbers, -1).astype(np.int32)[labels]


def ranks_within(groups: np.ndarray) -> np.ndarray:
    """Return for each entry of `groups` how many earlier entries are in the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


def sum_by_group(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Add up the rows of `values` that are in the same group."""
    members = sp.csc_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
    return members @ np.asarray(values, np.float64)
