"""Logs with planted clusters and power-law degrees, drawn in independent parts."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_dclbm.errors import InputError
from dask_dclbm.simulation.alias import AliasTables, alias_tables, draw_from
from dask_dclbm.simulation.truth import Simulated, cluster_shares, require_whole

PATTERNS = ("diagonal", "overlapping", "none")
BLOCK_ROWS = 65_536
PART_EVENTS = 4_000_000
SECONDS_A_DAY = 86_400

_ROW_TAIL, _COLUMN_TAIL = 2.0, 1.5
_TASTE_SHAPE = 0.4
# Each use of the seed has a stream of its own, so that any part can be drawn alone.
_COLUMNS, _TASTES, _ROWS, _EVENTS = range(4)


class Part(NamedTuple):
    """One of `n_parts` equal shares of the events of a block of rows."""

    block: int
    number: int
    n_parts: int


@dataclass(frozen=True)
class PlantedLog:
    """The recipe for a log. The same recipe gives the same events, in memory or on disk.

    Rows are active, and columns popular, by Pareto laws of index 2 and 1.5. An event picks a row,
    then a column cluster by the taste of the row's cluster, then a column by popularity.

    Attributes:
        n_events: The expected number of events. Repeated pairs make the nonzeros fewer.
        pattern: `diagonal`: each row cluster has a favourite column cluster. `overlapping`:
            random tastes for all of them. `none`: degrees and no clusters; every label is 0.
        noise: The share of events that ignore taste, from 0 to 1.
        row_shares, column_shares: The clusters' relative sizes. Equal by default.
        day: Draw the events of this day, with times, from the same clusters and degrees.
    """

    n_rows: int = 10_000
    n_columns: int = 2_000
    n_row_clusters: int = 4
    n_column_clusters: int = 5
    n_events: int = 300_000
    pattern: str = "diagonal"
    noise: float = 0.5
    seed: int = 0
    row_shares: Sequence[float] | None = None
    column_shares: Sequence[float] | None = None
    day: datetime.date | None = None

    def __post_init__(self) -> None:
        require_whole("The number of events", self.n_events, 1)
        require_whole("The seed", self.seed, 0)
        for side, size, n_clusters, shares in (
            ("row", self.n_rows, self.n_row_clusters, self.row_shares),
            ("column", self.n_columns, self.n_column_clusters, self.column_shares),
        ):
            require_whole(f"The number of {side} clusters", n_clusters, 1)
            require_whole(f"The number of {side}s", size, n_clusters)
            cluster_shares(f"The list of {side} shares", shares, n_clusters)
        if self.pattern not in PATTERNS:
            raise InputError(f"The pattern is {self.pattern!r}. Use one of {', '.join(PATTERNS)}.")
        if not 0 <= self.noise <= 1:
            raise InputError(f"The noise is {self.noise}. Give a share from 0 to 1.")

    def draw(self) -> Simulated:
        """Draw the whole log in memory, as counts. Its ids are the positions in the matrix."""
        sampler = Sampler(self)
        blocks: dict[int, sp.csr_matrix] = {}
        for part in sampler.parts():
            rows, columns, _ = sampler.events(part)
            span = sampler.span(part.block)
            counts = sp.csr_matrix(
                (np.ones(len(rows), np.int32), (rows - span.start, columns)),
                shape=(len(span), self.n_columns),
            )
            blocks[part.block] = blocks[part.block] + counts if part.number else counts
        matrix = sp.vstack(list(blocks.values()), format="csr")
        return Simulated(matrix, self.row_labels(), self.column_labels())

    def row_labels(self) -> np.ndarray:
        """Return the true cluster of each row: (n_rows,)."""
        sampler = Sampler(self)
        return np.concatenate([sampler.rows(block)[0] for block in sampler.blocks()])

    def column_labels(self) -> np.ndarray:
        """Return the true cluster of each column: (n_columns,)."""
        return Sampler(self).columns()[0]


@dataclass(frozen=True)
class Sampler:
    """Draws any part of a planted log, in any process and any order."""

    log: PlantedLog

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.log.seed, spawn_key=stream))

    def blocks(self) -> range:
        """Return the numbers of the blocks of rows."""
        return range(-(-self.log.n_rows // BLOCK_ROWS))

    def span(self, block: int) -> range:
        """Return the rows of a block."""
        return range(block * BLOCK_ROWS, min((block + 1) * BLOCK_ROWS, self.log.n_rows))

    def _expected_events(self, block: int) -> float:
        return self.log.n_events * len(self.span(block)) / self.log.n_rows

    def parts(self) -> list[Part]:
        """Return all the parts, none of more than about `PART_EVENTS` events."""
        counts = [int(self._expected_events(block) // PART_EVENTS) + 1 for block in self.blocks()]
        return [Part(block, i, count) for block, count in enumerate(counts) for i in range(count)]

    def _labels(
        self, random: np.random.Generator, size: int, n_clusters: int, shares: Sequence | None
    ) -> np.ndarray:
        if self.log.pattern == "none":
            return np.zeros(size, np.int32)
        chances = cluster_shares("shares", shares, n_clusters)
        return random.choice(n_clusters, size, p=chances).astype(np.int32)

    def rows(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels and the activity of a block's rows."""
        random, size = self._random(_ROWS, block), len(self.span(block))
        labels = self._labels(random, size, self.log.n_row_clusters, self.log.row_shares)
        return labels, 1 + random.pareto(_ROW_TAIL, size)

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the labels and the popularity of the columns."""
        random, n_clusters = self._random(_COLUMNS), self.log.n_column_clusters
        labels = self._labels(random, self.log.n_columns, n_clusters, self.log.column_shares)
        if self.log.pattern != "none" and len(np.unique(labels)) < n_clusters:
            # Events are sent to every cluster, so each needs a column.
            labels[random.choice(self.log.n_columns, n_clusters, replace=False)] = range(n_clusters)
        return labels, 1 + random.pareto(_COLUMN_TAIL, self.log.n_columns)

    def _tastes(self) -> np.ndarray:
        """Return the share of each row cluster's events that goes to each column cluster."""
        if self.log.pattern == "none":
            return np.ones((1, 1))
        random = self._random(_TASTES)
        shape = n_rows, n_columns = self.log.n_row_clusters, self.log.n_column_clusters
        if self.log.pattern == "overlapping":
            tastes = random.gamma(_TASTE_SHAPE, size=shape)
        else:
            tastes = _diagonal_tastes(n_rows, n_columns, random)
        tastes /= tastes.sum(axis=1, keepdims=True)
        return self.log.noise / n_columns + (1 - self.log.noise) * tastes

    @cached_property
    def _tables(self) -> tuple[AliasTables, AliasTables]:
        """Tables to draw a column cluster given a row cluster, and a column given its cluster."""
        tastes = self._tastes()
        clusters = np.indices(tastes.shape)[1].ravel()
        by_taste = alias_tables(
            tastes.ravel(), clusters, np.arange(0, tastes.size + 1, tastes.shape[1])
        )
        labels, popularity = self.columns()
        order = np.argsort(labels, kind="stable")
        bounds = np.concatenate([[0], np.cumsum(np.bincount(labels))])
        return by_taste, alias_tables(popularity[order], order, bounds)

    def events(self, part: Part) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return a part's rows, columns and times, in random order."""
        day = self.log.day.toordinal() if self.log.day else 0
        random = self._random(_EVENTS, part.block, part.number, day)
        size = random.poisson(self._expected_events(part.block) / part.n_parts)
        labels, activity = self.rows(part.block)
        by_activity = alias_tables(activity, np.arange(len(labels)), np.array([0, len(labels)]))
        by_taste, by_popularity = self._tables
        rows = draw_from(by_activity, np.zeros(size, np.int32), random.random(size))
        clusters = draw_from(by_taste, labels[rows], random.random(size))
        columns = draw_from(by_popularity, clusters, random.random(size))
        times = None
        if self.log.day:
            times = np.datetime64(self.log.day, "s") + random.integers(SECONDS_A_DAY, size=size)
        return rows.astype(np.int64) + self.span(part.block).start, columns, times


def _diagonal_tastes(n_rows: int, n_columns: int, random: np.random.Generator) -> np.ndarray:
    """Give each row cluster a favourite column cluster, and each spare one to two of them.

    With more row clusters than column clusters, the favourites are used again in turn.
    """
    tastes = np.zeros((n_rows, n_columns))
    tastes[np.arange(n_rows), np.arange(n_rows) % n_columns] = 1
    for spare in range(n_rows, n_columns):
        tastes[random.choice(n_rows, min(2, n_rows), replace=False), spare] = 0.5
    return tastes
