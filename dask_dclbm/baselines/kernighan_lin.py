"""The profile likelihood of a biclustering, and its compiled Kernighan-Lin search.

With S the sum and N the number of a block's cells, and f(x) = x log x, a block adds

    Poisson      f(S) − S log N − S
    Bernoulli    f(S) + f(N − S) − f(N)
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from dask_dclbm.compiling import inlined, kernel, lean_kernel

_LARGEST_TABLE = 1 << 22
_RELATIVE_TOLERANCE = 1e-10


class Side(NamedTuple):
    """The rows, or the columns as rows of the transpose, under the present labels.

    `sums[i, l]` is member i's weight in cluster l of the other side, `blocks[k, l]` that of all
    the members of cluster k, and `sizes[k]` their number.
    """

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    sums: np.ndarray
    blocks: np.ndarray
    sizes: np.ndarray


class Family(NamedTuple):
    """The distribution, and f(x) for every x that can occur (empty if it must be computed)."""

    bernoulli: bool
    table: np.ndarray


class KernighanLin:
    """Local searches on one matrix (m, n), from any labels. Threads may share it."""

    def __init__(self, matrix: sp.csr_matrix, n_clusters: tuple[int, int], bernoulli: bool):
        self._cells = [
            (side.indptr.astype(np.int64), side.indices.astype(np.int32), side.data.astype(float))
            for side in (matrix, matrix.T.tocsr())
        ]
        self._n_clusters = n_clusters
        weights = self._cells[0][2]
        largest = matrix.shape[0] * matrix.shape[1] if bernoulli else weights.sum()
        largest = max(largest, *matrix.shape)
        tabled = largest < _LARGEST_TABLE and np.array_equal(weights, np.rint(weights))
        arguments = np.arange(largest + 2 if tabled else 0, dtype=float)
        self.family = Family(bernoulli, xlogy(arguments, arguments))
        self._tolerance = _RELATIVE_TOLERANCE * weights.sum()

    def sides(self, row_labels: np.ndarray, column_labels: np.ndarray) -> tuple[Side, Side]:
        """Return the state of the rows and of the columns under copies of these labels."""
        rows, columns = (
            Side(
                *cells,
                labels.astype(np.int64),
                np.zeros((len(labels), shape[1])),
                np.zeros(shape),
                np.bincount(labels, minlength=shape[0]).astype(float),
            )
            for cells, labels, shape in zip(
                self._cells,
                (row_labels, column_labels),
                (self._n_clusters, self._n_clusters[::-1]),
                strict=True,
            )
        )
        _add_up(rows, columns)
        _add_up(columns, rows)
        return rows, columns

    def climb(self, row_labels: np.ndarray, column_labels: np.ndarray) -> tuple[Side, Side]:
        """Sweep from these labels until no single move raises the likelihood."""
        rows, columns = self.sides(row_labels, column_labels)
        while sweep(rows, columns, self.family, self._tolerance) > 0:
            pass
        return rows, columns

    def log_likelihood(self, rows: Side, columns: Side) -> float:
        """Return the profile log-likelihood, without Poisson's constant −Σ log A_ij!."""
        sums, cells = np.maximum(rows.blocks, 0), np.outer(rows.sizes, columns.sizes)
        means = sums / np.maximum(cells, 1)
        rest = xlogy(cells - sums, 1 - means) if self.family.bernoulli else -sums
        return float(np.sum(xlogy(sums, means) + rest))


@lean_kernel
def _add_up(side: Side, other: Side) -> None:
    for member in range(len(side.labels)):
        for cell in range(side.indptr[member], side.indptr[member + 1]):
            side.sums[member, other.labels[side.indices[cell]]] += side.weights[cell]
        for cluster in range(len(other.sizes)):
            side.blocks[side.labels[member], cluster] += side.sums[member, cluster]


@lean_kernel
def _xlogx(x: float, table: np.ndarray) -> float:
    if len(table):
        return table[np.uint32(x)]
    return x * np.log(x) if x > 0 else 0.0


@inlined
def _value(side: Side, other: Side, family: Family, cluster: int, member: int, sign: int) -> float:
    """Return a cluster's terms with `member` added (sign 1), removed (−1) or as it is (0).

    Poisson terms that no move on this side changes are left out.
    """
    size = side.sizes[cluster] + sign
    value = total = 0.0
    for across in range(len(other.sizes)):
        weight = side.blocks[cluster, across] + sign * side.sums[member, across]
        value += _xlogx(weight, family.table)
        total += weight
        if family.bernoulli:
            cells = size * other.sizes[across]
            value += _xlogx(cells - weight, family.table) - _xlogx(cells, family.table)
    if family.bernoulli or size == 0:
        return value
    return value - total * _xlogx(size, family.table) / size


@lean_kernel
def best_moves(
    side: Side, other: Side, family: Family, targets: np.ndarray, gains: np.ndarray, now: np.ndarray
) -> None:
    """Fill in each member's best cluster with all others held, and what moving there gains.

    `now` is room for one number a cluster.
    """
    for cluster in range(len(side.sizes)):
        now[cluster] = _value(side, other, family, cluster, 0, 0)
    for member in range(len(side.labels)):
        home = side.labels[member]
        leaving = _value(side, other, family, home, member, -1) - now[home]
        targets[member], gains[member] = home, 0.0
        for cluster in range(len(side.sizes)):
            if cluster != home:
                gain = leaving + _value(side, other, family, cluster, member, 1) - now[cluster]
                if gain > gains[member]:
                    targets[member], gains[member] = cluster, gain


@lean_kernel
def move(side: Side, other: Side, family: Family, member: int, target: int) -> float:
    """Put `member` in another cluster, and return the change in the log-likelihood."""
    home = side.labels[member]
    change = 0.0
    for cluster, sign in ((home, -1), (target, 1)):
        change += _value(side, other, family, cluster, member, sign)
        change -= _value(side, other, family, cluster, member, 0)
        side.sizes[cluster] += sign
        for across in range(len(other.sizes)):
            side.blocks[cluster, across] += sign * side.sums[member, across]
            other.blocks[across, cluster] = side.blocks[cluster, across]
    for cell in range(side.indptr[member], side.indptr[member + 1]):
        neighbour, weight = np.uint32(side.indices[cell]), side.weights[cell]
        other.sums[neighbour, home] -= weight
        other.sums[neighbour, target] += weight
    side.labels[member] = target
    return change


@kernel
def sweep(rows: Side, columns: Side, family: Family, tolerance: float) -> float:
    """Make all the best moves, the most promising first, and keep the best point on the way.

    Earlier moves can spoil later ones, so the path may fall and rise again. Returns the gain.
    """
    m, both = len(rows.labels), len(rows.labels) + len(columns.labels)
    targets, gains = np.empty(both, np.int64), np.empty(both)
    best_moves(rows, columns, family, targets[:m], gains[:m], np.empty(len(rows.sizes)))
    best_moves(columns, rows, family, targets[m:], gains[m:], np.empty(len(columns.sizes)))
    movers = np.flatnonzero(gains > tolerance)
    movers = movers[np.argsort(-gains[movers])]
    homes = np.concatenate((rows.labels, columns.labels))
    gain = best = 0.0
    kept = 0
    for step, mover in enumerate(movers):
        gain += _move_either(rows, columns, family, mover, targets[mover])
        if gain > best + tolerance:
            best, kept = gain, step + 1
    for mover in movers[kept:]:
        _move_either(rows, columns, family, mover, homes[mover])
    return best


@lean_kernel
def _move_either(rows: Side, columns: Side, family: Family, mover: int, target: int) -> float:
    """Move a row or a column. The columns are numbered on from the last row."""
    if mover < len(rows.labels):
        return move(rows, columns, family, mover, target)
    return move(columns, rows, family, mover - len(rows.labels), target)
