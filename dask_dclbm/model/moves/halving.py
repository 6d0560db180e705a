"""Split clusters in two, along the direction in which their members differ most.

The functions speak of rows; give them the transpose for columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.kernels import directions as kernels
from dask_dclbm.model.kernels.padding import float_cells

# In a standardised direction, this many events are added to each degree to damp the noise.
_FEW_EVENTS = 10


@dataclass(frozen=True)
class Direction:
    """How to find the line along which a cluster is cut: by power iterations on its own cells.

    Attributes
    ----------
    features : (n,) the group of each column, or None for the columns themselves. Groups work best
        where the other side is well clustered. Single columns can also separate rows that differ
        only within a cluster of the other side.
    standardised : measure members in standard deviations, so that those of low degree count too
    """

    iterations: int
    seed: int
    features: np.ndarray | None = None
    standardised: bool = False


def members_of(labels: np.ndarray, clusters: np.ndarray) -> list[np.ndarray]:
    """Return the members of each of some clusters, in order, from uint16 labels."""
    order = np.argsort(labels, kind="stable").astype(np.int32)
    starts = np.cumsum([0, *np.bincount(labels, minlength=clusters.max(initial=0) + 1)])
    return [order[starts[cluster] : starts[cluster + 1]] for cluster in clusters]


def upper_halves(
    chunk: Chunk, clusters: Sequence[np.ndarray], direction: Direction
) -> list[np.ndarray]:
    """Return the members that leave each cluster. Each has two members or more, all with events."""
    cells, lengths = float_cells(chunk), np.diff(chunk.indptr)
    given = np.arange(chunk.n_columns) if direction.features is None else direction.features
    features, places = given.astype(np.int32), np.full(chunk.n_columns, -1, np.int32)
    used, halves = np.empty(chunk.n_columns + 1, np.int32), []
    starting_positions = np.random.default_rng(direction.seed).random(chunk.n_rows, np.float32)
    for members in clusters:
        count, n_cells = len(members), lengths[members].sum()
        starts, columns = np.empty(count + 1, np.uint32), np.empty(n_cells, np.uint32)
        amounts, degrees = np.empty(n_cells, np.float32), np.empty(count, np.float32)
        column_degrees, workspace = np.zeros((2, min(n_cells, chunk.n_columns)), np.float32)
        copy = starts, columns, amounts, degrees
        n_used = kernels.copy_rows(*cells, members, features, places, used, *copy, column_degrees)
        total = float(degrees.sum())
        damping = np.float32(_FEW_EVENTS if direction.standardised else total / count)
        how, positions = (total, damping, direction.iterations), starting_positions[members]
        kernels.place_rows(*copy, column_degrees[:n_used], *how, workspace, positions)
        if direction.standardised:
            positions *= np.sqrt(degrees + damping)
        halves.append(members[_upper_part(positions)])
    return halves


def _upper_part(positions: np.ndarray) -> np.ndarray:
    """Cut where two means fit best, which sets a small, distant group apart from a large one."""
    ordered, count = np.sort(positions).astype(np.float64), len(positions)
    below = np.arange(1, count)
    sums = ordered.cumsum()
    moments = sums[:-1] - below * (sums[-1] / count)
    upper = positions > ordered[(moments**2 / (below * (count - below))).argmax()]
    return upper if upper.any() else np.arange(count) % 2 == 1
