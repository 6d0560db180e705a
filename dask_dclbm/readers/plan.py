"""Planning a read: which bytes are new, how they are parsed, and what to tell the user."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.progress import Note, Progress
from dask_dclbm.readers.events import EMPTY_ID, counted
from dask_dclbm.readers.fields.roles import Precedent, Request
from dask_dclbm.readers.formats.detection import inspect
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.readers.pieces import FilePart, PartReport, Piece, PieceReport, gather
from dask_dclbm.readers.sources.content import Content, DamagedError, InputFile
from dask_dclbm.readers.sources.ledger import Entry, Ledger, Match
from dask_dclbm.readers.sources.listing import Listing, list_rotations
from dask_dclbm.readers.sources.spool import Spool

# A buffered writer can rest in the middle of a line for hours.
STILL_SECONDS = 24 * 3600

_MOST_NOTES = 40


@dataclass(frozen=True)
class ReadReport:
    """The outcome of a read."""

    seen: list[dict[str, Any]]  # For the next `plan_reading`; it replaces the earlier list.
    notes: list[str]  # Safe to print.
    warnings: list[str]  # Those of the notes that are about skipped lines or weak guesses.
    n_events: int
    n_skipped: int  # Lines that were bad or had an empty id.

    def tell(self, progress: Progress) -> None:
        """Pass on each note."""
        for note in self.notes:
            progress(Note(note, warning=note in self.warnings))


class ReadPlan:
    """The pieces to read, and what turns their reports into one. Made by `plan_reading`."""

    def __init__(
        self, options: ReadOptions, seen: Sequence[dict[str, Any]], live: bool, spool: Spool
    ) -> None:
        self.pieces: list[Piece] = []
        self._options = options
        self._live = live
        self._must_have_events = not (seen or live)
        self._spool = spool
        self._ledger = Ledger(seen)
        self._parts: list[tuple[FilePart, Entry]] = []
        self._general_notes: list[str] = []
        self._notes: dict[str, dict[str, None]] = {}  # The files that each note is about.
        self._precedent: Precedent | None = None
        for entry in self._ledger.entries:
            self._follow(entry.precedent)

    @property
    def estimated_events(self) -> int:
        """About how many events the pieces hold."""
        return sum(piece.estimated_events for piece in self.pieces)

    @property
    def urls(self) -> list[str]:
        """The files that workers must be able to read."""
        return list(dict.fromkeys(part.file.url for part, _ in self._parts))

    def finish(self, piece_reports: Sequence[PieceReport]) -> ReadReport:
        """Return the outcome, given a report for each piece in order."""
        reports = [report for piece in piece_reports for report in piece.parts]
        skipped: Counter[str] = Counter()
        remarks: dict[str, str] = {}
        for (part, entry), report in zip(self._parts, reports, strict=True):
            entry.taken = report.taken or entry.taken
            skipped += report.tally.skipped
            for kind, remark in report.tally.remarks.items():
                remarks.setdefault(kind, f"{part.file.label}: {remark}")
        skips = [f"Skipped {counted(count, 'line')} {why}." for why, count in skipped.items()]
        skips += self._describe_bad_lines(reports)
        self._spool.clear()
        n_events = sum(report.tally.n_events for report in reports)
        if n_events == 0 and self._must_have_events:
            labels = {label: None for labels in self._notes.values() for label in labels}
            found = f"Found no events in {_files(list(labels)) if labels else 'the input'}."
            raise InputError(" ".join([found, *skips, "Check that it is the right input."]))
        warnings = [*remarks.values(), *skips]
        notes = [*self._general_notes, *self._file_notes(), *warnings]
        n_skipped = skipped[EMPTY_ID] + sum(report.tally.n_bad for report in reports)
        return ReadReport(self._ledger.records(), notes, warnings, n_events, n_skipped)

    def _add_sources(self, sources: Any) -> None:
        ledger = self._ledger
        known = {entry.name for entry in ledger.entries}
        listing = Listing(sources, self._spool, known, may_be_empty=not self._must_have_events)
        self._general_notes = listing.notes
        changed = ledger.survey(listing)
        if n_known := len(listing.files) - len(changed):
            self._general_notes.append(f"Nothing new in {counted(n_known, 'file')} read before.")
        unknown = []
        for content in changed:
            match = ledger.match(content)
            if match is None and content.file.name in ledger.displaced:
                unknown.append(content)
            else:
                self._add_file(content, match)
        for content in unknown:
            self._find_rotated(content.file)
            if self._add_file(content, ledger.match(content)):
                ledger.check_replacement(content, self._options.rotated)
                self._note(content.file, "A new log under a known name; the old events stay.")
        self.pieces = gather([part for part, _ in self._parts])

    def _find_rotated(self, file: InputFile) -> None:
        """Look outside the sources for the log that was at this path: it may have grown since."""
        old = self._ledger.displaced[file.name]
        refused: list[str] = []
        for other in list_rotations(file, refused) if self._ledger.is_lost(old) else []:
            content = Content(other)
            try:
                found = self._ledger.continues(content, old)
            except DamagedError:  # Not one of the sources, so its damage is no concern here.
                continue
            except TransientError:
                raise
            except InputError:
                refused.append(other.label)
                continue
            if found:
                if other.name not in self._ledger.at_path:
                    self._add_file(content, self._ledger.match(content))
                self._ledger.note_found(old)
                return
        if refused:
            self._note(file, f"Could not look for its old log in {_files(refused)}.")

    def _add_file(self, content: Content, match: Match | None) -> bool:
        """Plan to read what is new in a file. Return whether it holds any events."""
        file, start = content.file, match.length if match else 0
        if match and match.is_all:
            self._ledger.note_copy(content, match)
            same = file.stamp and file.name == match.entry.name
            other = "what was read before" if same else printable(match.entry.name)
            self._note(file, f"Not counted again: its content is in {other}.")
            return True
        hold = self._may_be_growing(content, known=match is not None)
        reader = inspect(content, self._request(file, match, hold))
        if reader is None:
            self._note(file, "No events on a finished line yet." if hold else "No events.")
            return False
        end = reader.finished_length(content, start) if hold else content.end
        if end != content.end:
            self._note(file, "The last line is unfinished, and waits for a later run.")
        spans = reader.spans(content, start, end)
        if not spans:
            if match:
                self._ledger.note_read(content, match, reader, end).taken = content.fingerprint(end)
            return match is not None
        if match:
            moved = "" if file.name == match.entry.name else f" as {printable(match.entry.name)}"
            self._note(file, f"Read before{moved}: only the new lines are taken.")
        elif alike := self._ledger.find_alike(content):
            self._note(file, f"Begins as {printable(alike.name)} does, then differs: both count.")
        for note in reader.notes:
            self._note(file, note)
        self._follow(reader.precedent)
        entry = self._ledger.note_read(content, match, reader, end)
        skip = self._options.skip_bad_lines
        for span in spans:
            part = FilePart(file, reader, span, entry.opening, end, span is spans[0], skip)
            self._parts.append((part, entry))
        return True

    def _request(self, file: InputFile, match: Match | None, hold: bool) -> Request:
        """Return what to inspect a file with. One that has grown is read as it was before."""
        if match is None:
            return Request(file, self._options, self._precedent, hold)
        habits = match.entry.habits
        unset = {key: value for key, value in habits.items() if getattr(self._options, key) is None}
        return Request(file, replace(self._options, **unset), match.entry.precedent, hold)

    def _follow(self, precedent: Precedent | None) -> None:
        """Let the first file that names its fields guide the others."""
        if precedent and not (self._precedent and self._precedent.row):
            self._precedent = precedent

    def _may_be_growing(self, content: Content, known: bool) -> bool:
        file = content.file
        still = file.modified and time.time() - file.modified > STILL_SECONDS
        return bool((self._live or known) and file.stamp and not content.compressed and not still)

    def _note(self, file: InputFile, note: str) -> None:
        self._notes.setdefault(note, {})[file.label] = None

    def _file_notes(self) -> list[str]:
        by_files: dict[str, list[str]] = {}
        for note, labels in self._notes.items():
            by_files.setdefault(_files(list(labels)), []).append(note)
        lines = [f"{files}: {' '.join(notes)}" for files, notes in by_files.items()]
        more = len(lines) - _MOST_NOTES
        return lines[:_MOST_NOTES] + [f"And {counted(more, 'more such note')}."] * (more > 0)

    def _describe_bad_lines(self, reports: list[PartReport]) -> list[str]:
        count = counted(sum(report.tally.n_bad for report in reports), "bad line")
        for (part, _), report in zip(self._parts, reports, strict=True):
            if report.tally.first_bad:
                return [f"Skipped {count}. The first: {part.describe(report.tally.first_bad)}."]
        return []


def plan_reading(
    sources: Any,
    options: ReadOptions,
    *,
    seen: Sequence[dict[str, Any]] = (),
    live: bool = False,
    scratch: str | None = None,
) -> ReadPlan:
    """Return the plan for reading what `sources` hold beyond the `seen` records.

    `sources` is one or a list of paths, globs, folders, URLs, "-" for standard input, and
    pandas, Dask or Arrow tables. With `live`, files may still be being written. Streams and
    tables are copied below `scratch`, a folder that workers can see.
    """
    spool = Spool(scratch)
    plan = ReadPlan(options, seen, live, spool)
    try:
        plan._add_sources(sources)
    except BaseException:
        spool.clear()
        raise
    return plan


def _files(labels: list[str]) -> str:
    others = f" and {counted(len(labels) - 1, 'more file')}" if len(labels) > 1 else ""
    return labels[0] + others
