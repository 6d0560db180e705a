"""Plan a read: find the new events of each source, and report on them once they are read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dask_dclbm.errors import InputError, printable
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.progress import Note, Progress
from dask_dclbm.readers.content.spool import Spool
from dask_dclbm.readers.events import EMPTY_ID, counted
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.readers.fields.future import future_warnings
from dask_dclbm.readers.fields.id_forms import mixed_id_forms
from dask_dclbm.readers.fields.weights import zero_weight_warnings
from dask_dclbm.readers.notes import Notes, name_files
from dask_dclbm.readers.pieces import PartReport, PieceReport, group_parts
from dask_dclbm.readers.source_protocol import Bookmark, Planning, Source
from dask_dclbm.readers.sources.kinds import open_sources, start_listing


@dataclass(frozen=True)
class ReadReport:
    """The outcome of a read."""

    seen: list[Bookmark]  # For the next `plan_reading`; it replaces the earlier list.
    notes: list[str]  # Safe to print.
    warnings: list[str]  # Those of the notes that are about skipped lines or weak guesses.
    n_events: int
    n_skipped: int  # Lines that were bad or had an empty id.
    n_excluded: int  # Lines that did not meet the condition of --where.
    conventions: Conventions  # For the next `plan_reading` too.
    starts_over: bool  # The events replace those that were read before.

    def tell(self, progress: Progress) -> None:
        """Send each note to `progress`."""
        for note in self.notes:
            progress(Note(note, warning=note in self.warnings))


class ReadPlan:
    """The pieces to read. `finish` combines their reports. Made by `plan_reading`.

    If `starts_over` is set, the pieces hold all the events and replace those read before.
    """

    def __init__(
        self, sources: Sequence[Source], planning: Planning, must_have_events: bool
    ) -> None:
        self._planning, self._notes = planning, planning.notes
        self._must_have_events = must_have_events
        self.starts_over = _start_over_if_needed(sources, planning.notes)
        self._planned = [(source, source.plan()) for source in sources]
        self._parts = [part for _, parts in self._planned for part in parts]
        self.pieces = group_parts(self._parts)

    @property
    def estimated_events(self) -> int:
        """About how many events the pieces hold."""
        return sum(piece.estimated_events for piece in self.pieces)

    @property
    def urls(self) -> list[str]:
        """The files that workers must be able to read."""
        return list(dict.fromkeys(part.file.url for part in self._parts))

    def finish(self, piece_reports: Sequence[PieceReport]) -> ReadReport:
        """Return the outcome, given a report for each piece in order."""
        reports = [report for piece in piece_reports for report in piece]
        skipped: Counter[str] = Counter()
        guesses: dict[str, str] = {}
        for part, report in zip(self._parts, reports, strict=True):
            skipped += report.tally.skipped
            for kind, warning in report.tally.warnings.items():
                guesses.setdefault(kind, f"{part.file.label}: {warning}")
        skips = [f"Skipped {counted(count, 'line')} {why}." for why, count in skipped.items()]
        skips += self._describe_bad_lines(reports)
        seen, remaining = [], iter(reports)
        for source, parts in self._planned:
            seen += source.finish(list(islice(remaining, len(parts))))
        self._planning.spool.clear()
        n_events = sum(report.tally.n_events for report in reports)
        n_excluded, excluded = sum(report.tally.n_excluded for report in reports), []
        if reports and (where := self._planning.options.where) is not None:
            excluded = [
                f"Left out {counted(n_excluded, 'line')} by the condition {printable(where, 200)}."
            ]
        if n_events == 0 and self._must_have_events:
            labels = self._notes.labels
            found = f"Found no events in {name_files(labels) if labels else 'the input'}."
            causes = [*self._notes.lines(warnings=True), *excluded, *skips]
            raise InputError(" ".join([found, *causes, "Check that it is the right input."]))
        tallies = [(p.file.label, r.tally) for p, r in zip(self._parts, reports, strict=True)]
        conventions, mixed = mixed_id_forms(self._planning.conventions, tallies)
        cautions = [
            *guesses.values(),
            *mixed,
            *future_warnings(tallies),
            *zero_weight_warnings(tallies),
        ]
        warnings = [*self._notes.lines(warnings=True), *cautions, *skips]
        notes = [*self._notes.general, *self._notes.lines(warnings=False), *excluded, *warnings]
        n_skipped = skipped[EMPTY_ID] + sum(report.tally.n_bad for report in reports)
        return ReadReport(
            seen, notes, warnings, n_events, n_skipped, n_excluded, conventions, self.starts_over
        )

    def _describe_bad_lines(self, reports: list[PartReport]) -> list[str]:
        count = counted(sum(report.tally.n_bad for report in reports), "bad line")
        for part, report in zip(self._parts, reports, strict=True):
            if report.tally.first_bad:
                return [f"Skipped {count}. The first: {part.describe(report.tally.first_bad)}."]
        return []


def plan_reading(
    sources: Any,
    options: ReadOptions,
    *,
    seen: Sequence[Bookmark] = (),
    conventions: Conventions | None = None,
    live: bool = False,
    scratch: str | None = None,
    may_have_no_events: bool = False,
) -> ReadPlan:
    """Return the plan for reading what `sources` hold beyond the `seen` bookmarks.

    `sources` is one or a list of paths, globs, folders, URLs, Delta or Iceberg tables, "-" for
    standard input, and data frames. With `live`, files may still be being written. Streams and
    data frames are copied below `scratch`, a folder that workers can see.
    """
    if options.where is not None:
        from dask_dclbm.readers.fields.sql import mentions  # This loads DuckDB.

        mentions(options.where)  # A bad condition is refused before any stream is used up.
    notes, is_first = Notes(), not (seen or live)
    listing, spool = start_listing(seen, notes), Spool(scratch)
    planning = Planning(options, live, conventions or Conventions(), notes, listing, spool)
    try:
        arguments = sources if isinstance(sources, list | tuple) else [sources]
        opened = open_sources(arguments, seen, planning, may_be_empty=not is_first)
        return ReadPlan(opened, planning, must_have_events=is_first and not may_have_no_events)
    except BaseException:
        spool.clear()
        raise


def _start_over_if_needed(sources: Sequence[Source], notes: Notes) -> bool:
    """Restart all sources if one has withdrawn events, since a store cannot subtract them."""
    withdrawal = next(filter(None, (source.find_withdrawal() for source in sources)), None)
    if withdrawal is None:
        return False
    if missing := [label for source in sources for label in source.start_over()]:
        raise InputError(
            f"{withdrawal}, so the store must be built again. That would lose the events of "
            f"{name_files(missing, shown=3)}, which the sources no longer hold. Give those too, "
            "or give --rebuild to keep only what the sources hold now."
        )
    notes.general.append(f"{withdrawal}, so everything is read again.")
    return True
