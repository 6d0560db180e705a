"""Hashes of a file's first and last events, which identify the same events in another format."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xxhash

from dask_dclbm.readers.events import Events

EDGE_EVENTS = 32


@dataclass(frozen=True)
class Signature:
    """The stored form of `Edges`: a digest of the first events and of the last. It shows no id."""

    n_events: int
    first: str
    last: str

    @staticmethod
    def digest(run: Sequence[int]) -> str:
        """Return one digest for a sequence of event hashes."""
        return xxhash.xxh3_64_hexdigest(np.array(run, "<u8").tobytes())


@dataclass(frozen=True)
class Edges:
    """The length of a sequence of events, and the hashes of its first and last `EDGE_EVENTS`."""

    n_events: int = 0
    first: tuple[int, ...] = ()
    last: tuple[int, ...] = ()

    @classmethod
    def of(cls, events: Events) -> "Edges":
        """Return the edges of one batch."""
        size, length = len(events), min(len(events), EDGE_EVENTS)
        return cls(size, _hashes(events, 0, length), _hashes(events, size - length, size))

    def then(self, later: "Edges") -> "Edges":
        """Return the edges of these events followed by the `later` ones."""
        first, last = self.first + later.first, self.last + later.last
        return Edges(self.n_events + later.n_events, first[:EDGE_EVENTS], last[-EDGE_EVENTS:])

    @property
    def signature(self) -> Signature:
        return Signature(self.n_events, Signature.digest(self.first), Signature.digest(self.last))


def _hashes(events: Events, start: int, stop: int) -> tuple[int, ...]:
    rows, columns = (ids[start:stop].to_pylist() for ids in (events.rows, events.columns))
    weights, times = (
        [1] * len(rows) if values is None else values[start:stop].tolist()
        for values in (events.weights, events.times)
    )
    return tuple(
        xxhash.xxh3_64_intdigest(f"{row}\0{column}\0{float(weight)}\0{time}".encode())
        for row, column, weight, time in zip(rows, columns, weights, times, strict=True)
    )
