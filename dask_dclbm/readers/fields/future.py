"""Warn of events dated in the future, which come from wrong clocks or placeholder dates."""

from collections.abc import Sequence
from datetime import date, timedelta

from dask_dclbm.readers.events import Tally, counted


def future_warnings(tallies: Sequence[tuple[str, Tally]]) -> list[str]:
    """Return a warning about the events that are dated in the future, if there are any."""
    future = [(tally.latest, label) for label, tally in tallies if tally.n_future]
    if not future:
        return []
    latest, label = max(future)
    events = counted(sum(tally.n_future for _, tally in tallies), "event")
    return [describe_future("The input", events, latest, f" in {label}")]


def describe_future(holder: str, events: str, latest: int, where: str = "") -> str:
    """Return the warning about events that are dated in the future, up to the time `latest`."""
    day = date(1970, 1, 1) + timedelta(seconds=latest)
    return (
        f"{holder} has {events} dated in the future, up to {day}{where}. Such events are kept, "
        "but windows and half-lives end at the newest of the others, if there are any."
    )
