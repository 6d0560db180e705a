"""A batch of lines as Arrow arrays, and the filter that drops and counts its unusable lines."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import EMPTY_ID, Events, Fault, Tally
from dask_dclbm.readers.fields.ids import Ids
from dask_dclbm.readers.fields.weights import (
    unusable,
    weight_problem,
)


@dataclass(frozen=True)
class Batch:
    """Some lines of a table: the wanted fields by index, and each line's position in the file."""

    fields: Mapping[int, pa.Array]
    position: Callable[[int], int]

    def __len__(self) -> int:
        return len(next(iter(self.fields.values())))

    def where(self, kept: np.ndarray) -> "Batch":
        """Return the lines in the mask `kept`."""
        if kept.all():
            return self
        mask = arrays.from_numpy(kept)
        fields = {index: values.filter(mask) for index, values in self.fields.items()}
        return Batch(fields, lambda i: self.position(int(np.flatnonzero(kept)[i])))


class LineFilter:
    """A mask of the lines of a batch that are still kept. Each dropped line is counted once."""

    def __init__(self, size: int, position: Callable[[int], int], tally: Tally) -> None:
        self.kept = np.ones(size, bool)
        self._position = position
        self._tally = tally

    def skip(self, lines: np.ndarray, reason: str) -> None:
        """Drop the lines in the mask `lines`, and count them under `reason`. This is no error."""
        if count := int(np.count_nonzero(lines & self.kept)):
            self._tally.skipped[reason] += count
            self.kept &= ~lines

    def exclude(self, lines: np.ndarray) -> None:
        """Drop the lines in the mask `lines` because they do not meet the user's condition."""
        self._tally.n_excluded += int(np.count_nonzero(lines & self.kept))
        self.kept &= ~lines

    def reject(self, lines: np.ndarray, problem: Callable[[int], str]) -> None:
        """Drop the lines in the mask `lines` as bad. `problem` describes one by its index."""
        bad = lines & self.kept
        if count := int(np.count_nonzero(bad)):
            first = int(bad.argmax())
            self._tally.reject(count, problem(first), lambda: self._position(first))
            self.kept &= ~lines

    def check_ids(self, ids: Ids) -> None:
        """Drop the lines whose id is empty or bad."""
        self.skip(ids.empty, EMPTY_ID)
        self.reject(
            ids.bad,
            lambda i: f"the id '{printable(arrays.value_at(ids.values, i), 40)}' {ids.problem}",
        )

    def check_weights(self, written: pa.Array, weights: np.ndarray) -> None:
        """Drop the lines whose weight is bad."""
        self.reject(
            unusable(weights), lambda i: weight_problem(arrays.value_at(written, i), weights[i])
        )

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Turn the index that a `Fault` carries into a position in the file."""
        try:
            yield
        except Fault as fault:
            raise Fault(self._position(fault.position), fault.problem) from None

    def select(self, events: Events) -> Events:
        """Return the events of the kept lines. `events` has one event for each line."""
        if self.kept.all():
            return events
        mask = arrays.from_numpy(self.kept)
        weights, times = (a if a is None else a[self.kept] for a in (events.weights, events.times))
        return Events(events.rows.filter(mask), events.columns.filter(mask), weights, times)
