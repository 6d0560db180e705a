"""Time in a store: the periods that events fall in, and views that drop or fade old ones."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from dask_dclbm.errors import InputError

PERIOD_SECONDS = 3600
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_PERIOD = timedelta(seconds=PERIOD_SECONDS)
# Older events would weigh so little that single precision could not tell them from nothing.
_MAX_HALVINGS = 64


@dataclass(frozen=True)
class Span:
    """The periods that count, both ends included, and the half-life in periods."""

    oldest: int = -(2**31)
    newest: int = 2**31 - 1
    half_life: float | None = None


@dataclass(frozen=True)
class TimeView:
    """Which events count, and how much. Ages are whole hours, by the clock in UTC.

    Attributes:
        window: Events of this age or more are dropped.
        half_life: An event's weight halves with each `half_life` of age.
        as_of: The time of age 0 (UTC if it has no zone); later hours are dropped. By default,
            the time of the newest event.
    """

    window: timedelta | None = None
    half_life: timedelta | None = None
    as_of: datetime | None = None

    def __post_init__(self) -> None:
        for name, length in (("window", self.window), ("half_life", self.half_life)):
            if length is not None and length < _PERIOD:
                raise InputError(
                    f"The {name} is {length}, but a store keeps times to the hour. Give 1h or more."
                )

    def span(self, newest_event: datetime) -> Span:
        """Return the periods that count in a store whose newest event is `newest_event`."""
        if self == ALL_EVENTS:
            return Span()
        now = self.as_of or newest_event
        newest = (now.replace(tzinfo=now.tzinfo or UTC) - EPOCH) // _PERIOD
        half_life = self.half_life / _PERIOD if self.half_life else None
        kept = min(
            self.window / _PERIOD if self.window else math.inf,
            _MAX_HALVINGS * half_life if half_life else math.inf,
            newest - Span.oldest,
        )
        return Span(newest - math.ceil(kept) + 1, newest, half_life)


ALL_EVENTS = TimeView()
