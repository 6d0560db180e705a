"""What every reader produces: batches of events, and a tally of skipped lines and warnings."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

BATCH_EVENTS = 2**19

EMPTY_ID = "with an empty id"
COMMENT = "of comment (--comment none reads them as events)"
REPEATED_HEADER = "repeating the header"
DASHES = "of dashes"


@dataclass(frozen=True)
class Events:
    """A batch of n events.

    Ids are strings or int64, where 7 is the same id as "7". None is null or empty. A weight of 0
    adds the two ids to the matrix without making a cell.
    """

    rows: pa.Array
    columns: pa.Array
    weights: np.ndarray | None = None  # (n,) float64, finite and not negative; None means all 1.
    times: np.ndarray | None = None  # (n,) int64 seconds since 1970, UTC.

    def __len__(self) -> int:
        return len(self.rows)


class Fault(Exception):
    """An error at a position in the input. The file's reader converts that to a line number."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(position, problem)
        self.position = position
        self.problem = problem


@dataclass
class Tally:
    """The counts, skipped lines and warnings from reading one span of a file."""

    n_events: int = 0
    n_zero_weights: int = 0  # Among the events of a log. A matrix does not count its zeros.
    n_bad: int = 0
    n_excluded: int = 0  # By the condition of --where.
    may_skip_bad: bool = True  # False once a bad line suggests that the good ones are misread.
    n_lines: int = 0  # Kept only for formats that declare how many they have.
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, str] = field(default_factory=dict)  # The first of each kind, by kind.
    id_forms: dict[str, str] = field(default_factory=dict)  # An example id for each form.
    n_future: int = 0
    latest: int = 0  # The time of the last event that is dated in the future.
    first_bad: Fault | None = None
    first_bad_is_final: bool = False  # No later batch can hold an earlier bad line.

    def reject(self, count: int, problem: str, position: Callable[[], int]) -> None:
        """Count bad lines. Finding a `position` is slow, so it is called only when needed."""
        self.n_bad += count
        if not self.first_bad_is_final:
            fault = Fault(position(), problem)
            if self.first_bad is None or fault.position < self.first_bad.position:
                self.first_bad = fault

    def note_times(self, times: np.ndarray, horizon: int) -> None:
        """Count the `times` that are after `horizon`."""
        if (newest := int(times.max())) > horizon:
            self.n_future += int(np.count_nonzero(times > horizon))
            self.latest = max(self.latest, newest)


def counted(count: int, thing: str) -> str:
    """Return a count with its noun, such as `1 line` or `1,200 lines`."""
    return f"{count:,} {thing}{'s' * (count != 1)}"
