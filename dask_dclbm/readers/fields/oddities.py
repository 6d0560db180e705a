"""What shows only over a whole log: ids that are written in two ways, and events in the future."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

from dask_dclbm.errors import printable
from dask_dclbm.readers.events import Tally, counted
from dask_dclbm.readers.fields.conventions import Conventions

WHOLE, POINTED = "whole numbers", "whole numbers with a point"
COMPOSED, DECOMPOSED = "composed Unicode (NFC)", "decomposed Unicode (NFD)"

_RIVALS = {
    (WHOLE, POINTED): "1 and 1.0 are two ids. Write them alike; pandas adds the point to "
    "integers with gaps",
    (COMPOSED, DECOMPOSED): "two spellings that look the same are two ids. Normalise them alike",
}

Tallies = Sequence[tuple[str, Tally]]  # Each with the label of its file.


def mixed_id_forms(known: Conventions, tallies: Tallies) -> tuple[Conventions, list[str]]:
    """Add the forms of the ids that were read to those `known`, and warn where two are rivals."""
    found: dict[str, str] = {}
    for label, tally in tallies:
        for form, example in tally.id_forms.items():
            found.setdefault(form, f"'{printable(example, 40)}' in {label}")
    met, warnings = {*known.id_forms, *found}, []
    for side in ("row", "column"):
        for rivals, remedy in _RIVALS.items():
            forms = {f"{side}: {rival}": rival for rival in rivals}
            if forms.keys() <= met and forms.keys() & found.keys():
                first, second = (
                    f"{rival} ({found.get(form, 'read before')})" for form, rival in forms.items()
                )
                warnings.append(
                    f"Among the {side} ids are both {first} and {second}. Text ids stay as "
                    f"written, so {remedy}."
                )
    return replace(known, id_forms=tuple(sorted(met))), warnings


def future_events(tallies: Tallies) -> tuple[int | None, list[str]]:
    """Return the time of the newest event that is not in the future, and a warning of the rest."""
    newest = max((tally.newest for _, tally in tallies if tally.newest is not None), default=None)
    future = [(tally.latest, label) for label, tally in tallies if tally.n_future]
    if not future:
        return newest, []
    latest, label = max(future)
    events = counted(sum(tally.n_future for _, tally in tallies), "event")
    return newest, [describe_future("The input", events, latest, f" in {label}")]


def describe_future(holder: str, events: str, latest: int, where: str = "") -> str:
    """Return the warning about events that are dated in the future, up to the time `latest`."""
    day = date(1970, 1, 1) + timedelta(seconds=latest)
    return (
        f"{holder} has {events} dated in the future, up to {day}{where}. Such events are kept, "
        "but windows and half-lives end at the newest of the others, if there are any."
    )
