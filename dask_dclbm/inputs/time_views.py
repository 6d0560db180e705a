"""Spans of time and moments, as users write them and as results state them."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

from dask_dclbm.errors import InputError, printable
from dask_dclbm.store import TimeView

# No `m`: it could be minutes or months.
_HOURS = {"h": 1, "hour": 1, "d": 24, "day": 24, "w": 168, "week": 168, "y": 8760, "year": 8760}
_SPAN = re.compile(r"(\d+(?:\.\d+)?) *([a-z]+?)s?")


def parse_view(
    window: str | timedelta | None = None,
    half_life: str | timedelta | None = None,
    as_of: str | date | None = None,
) -> TimeView:
    """Read two spans such as `90d`, and an ISO 8601 date or time."""
    return TimeView(
        None if window is None else parse_span("window", window),
        None if half_life is None else parse_span("half-life", half_life),
        None if as_of is None else parse_moment(str(as_of)),
    )


def parse_moment(text: str) -> datetime:
    """Read an ISO 8601 time, in UTC unless it has a zone. A date alone is its first instant."""
    try:
        moment = datetime.fromisoformat(text.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"The as-of time '{printable(text, 40)}' is not ISO 8601. "
            "Write it like 2025-03-31 or 2025-03-31T23:00:00Z."
        ) from None


def timestamp(moment: datetime) -> str:
    """Write a moment that is in UTC as ISO 8601, to the second."""
    return moment.replace(tzinfo=None).isoformat(timespec="seconds") + "Z"


def describe_view(view: TimeView, newest_event: datetime | None) -> dict[str, Any]:
    """Return which events a fit counted, in JSON's types."""
    return {
        "newest_event": newest_event and timestamp(newest_event),
        "as_of": view.as_of and timestamp(view.as_of),
        "window_days": view.window and view.window / timedelta(days=1),
        "half_life_days": view.half_life and view.half_life / timedelta(days=1),
    }


def view_since(
    earlier: Mapping[str, Any] | None, view: TimeView, newest_event: datetime | None
) -> TimeView | None:
    """Return the part of `view` after an `earlier` view, as a summary describes it, or None."""
    if not (earlier and earlier["newest_event"] and newest_event):
        return None
    then = min(parse_moment(earlier[key]) for key in ("newest_event", "as_of") if earlier[key])
    last_hour = TimeView(as_of=view.as_of or newest_event).span(newest_event).newest
    since = timedelta(hours=last_hour - TimeView(as_of=then).span(then).newest)
    if newest_event <= then or since <= timedelta(0):
        return None
    return TimeView(min(since, view.window or since), None, view.as_of)


def parse_span(name: str, text: str | timedelta) -> timedelta:
    """Read a span such as `90d`. `name` is what an error message calls it."""
    if isinstance(text, timedelta):
        return text
    match = _SPAN.fullmatch(str(text).strip().lower())
    try:
        if match and match[2] in _HOURS:
            return timedelta(hours=float(match[1]) * _HOURS[match[2]])
    except OverflowError:
        pass
    raise InputError(
        f"The {name} '{printable(text, 40)}' is not a span of time. Write a number and a unit: "
        "h (hours), d (days), w (weeks) or y (365 days), as in 90d."
    )
