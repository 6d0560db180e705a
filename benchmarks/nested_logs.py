"""Nested logs, as in lifelike.py, of any size: drawn by a kernel, and written a part at a time."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from lifelike import BRANCHES

_PART, _ROW_GROUP = 16_000_000, 1_000_000


class NestedLog:
    """Users and items of 8 themes, 48 topics and 240 niches. `row_niches` are the home niches.

    In a `network`, user j is item j, and is at home in that item's niche.
    """

    def __init__(self, m, n, seed=0, network=False):
        rng, share = np.random.default_rng(seed), np.ones(1)
        for count in BRANCHES:
            share = (share[:, None] * rng.dirichlet(np.full(count, 4.0), len(share))).ravel()
        niche = np.repeat(np.arange(len(share)), rng.multinomial(n, share))
        self._items = _ladder(rng.lognormal(0, 1.5, n))
        self._edges = self._items[0][np.searchsorted(niche, np.arange(len(share) + 1))]
        self._users = _ladder(rng.lognormal(0, 1, m))
        interests = rng.choice(len(share), (m, 2), p=share)
        self._tastes = np.column_stack([interests, rng.beta(6, 2, m) * 255 + 0.5]).astype(np.uint8)
        self._names, self._seed = rng.permutation(n).astype(np.int32), seed
        self.row_niches, self.column_niches = self._tastes[:, 0], np.empty(n, np.uint8)
        self.column_niches[self._names] = niche
        if network:
            self.row_niches[:] = self.column_niches

    def write(self, folder, n_events, name=0):
        """Write `n_events` events as Parquet files. Each `name`, a number, gives other events."""
        Path(folder).mkdir(parents=True, exist_ok=True)

        def write_part(start):
            rng = np.random.default_rng([self._seed, name, start])
            url, schema = Path(folder, f"{name}-{start // _PART:04}.parquet"), _SCHEMA
            with pq.ParquetWriter(url, schema, use_dictionary=False) as writer:
                for at in range(start, min(start + _PART, n_events), _ROW_GROUP):
                    writer.write_table(self._draw(rng, min(_ROW_GROUP, n_events - at)))

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write_part, range(0, n_events, _PART)))

    def _draw(self, rng, count):
        users = _climb(*self._users, rng.random(count))
        tastes, spans = self._tastes[users], np.repeat([240, 30, 5, 1], [5, 5, 4, 6])
        interest = np.where(rng.random(count) * 255 < tastes[:, 2], tastes[:, 0], tastes[:, 1])
        span = spans[rng.integers(len(spans), size=count)]
        first = interest // span * span
        places = rng.uniform(self._edges[first], self._edges[first + span])
        items = self._names[_climb(*self._items, places)]
        again = np.flatnonzero(rng.random(count - 1) < 0.08)
        users[again + 1], items[again + 1] = users[again], items[again]
        return pa.table([users, items], schema=_SCHEMA)


_SCHEMA = pa.schema({"user": pa.int32(), "item": pa.int32()})


def _ladder(weights):
    """Return the running shares of some weights from 0, and where even steps fall among them."""
    shares = np.concatenate([[0], np.cumsum(weights)]) / weights.sum()
    steps = np.searchsorted(shares, np.arange(len(weights) + 1) / len(weights), "right") - 1
    return shares, steps.clip(max=len(weights) - 1).astype(np.int32)


@numba.njit(nogil=True)
def _climb(shares, steps, places):
    """Return the member whose share holds each place from 0 to 1."""
    found = steps[(places * (len(steps) - 1)).astype(np.int32)]
    above = shares[found + 1]  # A loop of its own, so that these reads from memory overlap.
    for at in range(len(found)):
        while above[at] <= places[at] and found[at] < len(shares) - 2:
            found[at] += 1
            above[at] = shares[found[at] + 1]
    return found
