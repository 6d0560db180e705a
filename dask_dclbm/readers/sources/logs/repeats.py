"""Detect known events in different bytes: files that were concatenated, converted or rewritten.

These checks cannot tell which of a file's events are new, so they stop the read or warn.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.edges import EDGE_EVENTS, Edges, Signature
from dask_dclbm.readers.notes import Notes, name_files
from dask_dclbm.readers.sources.logs.ledger import Entry, Ledger

_MIN_SHARED_EVENTS = 3  # Consecutive distinct events. Fewer can match by chance.
_ADVICE = (
    "Give --rebuild to build the store from the files that are there now, or --rotated if "
    "these are new events"
)
# Named as Spark, Dask, Arrow, DuckDB and Hive name their files, or in a folder like `day=3`.
_BATCH_OUTPUT_NAME = re.compile(r"/(part[-.]\d|data_\d|\d{6}_\d|\w+=\d[^/]*/)[^/]*$")


def check_rewritten_folders(
    ledger: Ledger, new: Mapping[Entry, InputFile], notes: Notes, rotated: bool
) -> None:
    """Refuse a partition whose known files were all replaced by new ones. Warn for a folder."""
    by_folder: dict[str, list[Entry]] = defaultdict(list)
    for entry in ledger.entries:
        if not entry.is_text or _BATCH_OUTPUT_NAME.search(entry.name):  # Other logs are rotated.
            by_folder[files.parent(entry.name)].append(entry)
    for folder, entries in by_folder.items():
        added = [new[entry] for entry in entries if entry in new and new[entry].stamp]
        old = [entry for entry in entries if entry not in new]
        if rotated or not added or not old or any(entry.stamp for entry in old):
            continue
        gone = [entry for entry in old if ledger.is_lost(entry)]
        change = (
            f"{name_files([printable(entry.name) for entry in gone or old])} made way for "
            f"{name_files([file.label for file in added])}"
        )
        if gone and re.search(r"/\w+=[^/]*$", folder):
            raise InputError(
                f"The partition {printable(folder)} was written again: {change}, so its events "
                f"would count twice. {_ADVICE}."
            )
        if added[0].partition or _BATCH_OUTPUT_NAME.search(added[0].name):
            advice = "Both count: if the same events were written again, give --rebuild."
            notes.warn(printable(folder), f"{change}. {advice}")


class _Shared(NamedTuple):
    """A known file of `n_events`, and the hashes of its first or last ones that a new file has."""

    entry: Entry
    n_events: int
    run: set[int]


class RepeatFinder:
    """Compares the first and the last events of new files with those of the known ones."""

    def __init__(self, ledger: Ledger, notes: Notes) -> None:
        self._ledger, self._notes = ledger, notes
        self._order = {entry: place for place, entry in enumerate(ledger.entries)}
        self._by_run: dict[tuple[str, str], list[tuple[Entry, Signature]]] = defaultdict(list)
        self._lengths: set[int] = set()
        for entry in ledger.entries:
            if signature := entry.signature:
                self._lengths.add(min(signature.n_events, EDGE_EVENTS))
                self._by_run["first", signature.first].append((entry, signature))
                self._by_run["last", signature.last].append((entry, signature))

    def check(self, entry: Entry, edges: Edges, begins_with: str | None) -> None:
        """Refuse or report a file that was just read, if it holds another's events.

        `begins_with` names a file that the bytes have already shown to be its start.
        """
        starts, ends = (list(self._sharing(entry, edges, side)) for side in ("first", "last"))
        gone = [found for found in starts + ends if self._ledger.is_lost(found.entry)]
        smallest = (sorted(side, key=lambda one: one.n_events)[:2] for side in (starts, ends))
        pairs = [
            [start, end]
            for start, end in product(*smallest)
            if start.entry is not end.entry and start.n_events + end.n_events <= edges.n_events
        ]
        smaller = [[end] for end in ends if begins_with and end.n_events < edges.n_events]
        for shared in (gone, *pairs, *smaller):
            if len(set().union(*(one.run for one in shared))) >= _MIN_SHARED_EVENTS:
                names = [begins_with] if begins_with else []
                raise _repeated(entry, [*names, *(one.entry.name for one in shared)])
        for verb, found in (("Begins", starts), ("Ends", ends)):
            for other, _, run in found:
                if len(run) > EDGE_EVENTS / 2 and self._order[other] < self._order[entry]:
                    same = f"with the same {EDGE_EVENTS} events as {printable(other.name)}"
                    note = f"{verb} {same}. Both count: check that neither repeats the other."
                    self._notes.warn(printable(entry.name), note)
                    return

    def _sharing(self, entry: Entry, edges: Edges, side: str) -> Iterator[_Shared]:
        """Yield each other file that has the same events at one end."""
        for length in sorted(self._lengths, reverse=True):
            run = edges.first[:length] if side == "first" else edges.last[-length:]
            for other, signature in self._by_run.get((side, Signature.digest(run)), ()):
                is_whole_run = len(run) == length == min(signature.n_events, EDGE_EVENTS)
                if is_whole_run and other is not entry and other.shares_scope(entry.scope):
                    yield _Shared(other, signature.n_events, set(run))


def _repeated(entry: Entry, others: Sequence[str]) -> InputError:
    labels = list({printable(name): None for name in others})
    return InputError(
        f"{printable(entry.name)} holds events of {name_files(labels, shown=3)}, which would count "
        f"twice. Keep them in only one place among the sources. {_ADVICE}."
    )
