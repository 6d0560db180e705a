"""Plain files as a source: which of their bytes are new, and how those are parsed."""

import time
from collections.abc import Sequence
from dataclasses import replace

from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.readers.content.input_files import Content, DamagedError, InputFile
from dask_dclbm.readers.edges import Edges
from dask_dclbm.readers.events import counted
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.detection import inspect
from dask_dclbm.readers.listing.searching import list_rotations
from dask_dclbm.readers.masked_paths import unmasked
from dask_dclbm.readers.notes import name_files
from dask_dclbm.readers.pieces import FilePart, PartReport
from dask_dclbm.readers.source_protocol import Bookmark, Planning, SourceKind
from dask_dclbm.readers.sources.logs.joins import find_joined
from dask_dclbm.readers.sources.logs.ledger import Entry, Ledger, Match
from dask_dclbm.readers.sources.logs.repeats import RepeatFinder, check_rewritten_folders

# A file is finished after this long without a write. A buffer can hold half a line for hours.
IDLE_SECONDS = 24 * 3600


class LogFiles:
    """The `Source` of all the plain files of a read. Its bookmarks are the ledger's entries."""

    def __init__(self, bookmarks: Sequence[Bookmark], planning: Planning) -> None:
        self._listing, self._planning = planning.listing, planning
        self._ledger = Ledger(unmasked(bookmarks, (file.name for file in self._listing.files)))
        self._earlier: dict[str, Entry] = {}  # How each file was read, after `start_over`.
        self._parts: list[tuple[FilePart, Entry]] = []
        self._new: dict[Entry, InputFile] = {}  # The files with no known content.
        self._starts: dict[Entry, str] = {}  # The name of a file that each is known to begin with.

    def find_withdrawal(self) -> None:
        """Report none: a deleted file's events stay in the store, and an edited file is refused."""

    def start_over(self) -> list[str]:
        old, self._ledger = self._ledger, Ledger([])
        old.find_changed(self._listing)
        missing = set(old.entries)
        for file in self._listing.files:
            if held := old.contained_in(Content(file)):
                missing.difference_update(held)
                self._earlier[file.name] = held[0]
        for file in self._listing.files:
            if any(entry.is_text for entry in missing):
                missing -= self._joined_into(old, Content(file))
        return list({printable(entry.name): None for entry in old.entries if entry in missing})

    def plan(self) -> list[FilePart]:
        ledger = self._ledger
        changed = ledger.find_changed(self._listing)
        if n_known := len(self._listing.files) - len(changed):
            note = f"Nothing new in {counted(n_known, 'file')} read before."
            self._planning.notes.general.append(note)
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
                ledger.check_replacement(content, self._planning.options.rotated)
                self._note(content.file, "A new log under a known name; the old events stay.")
        check_rewritten_folders(
            ledger, self._new, self._planning.notes, self._planning.options.rotated
        )
        return [part for part, _ in self._parts]

    def finish(self, reports: Sequence[PartReport]) -> list[Bookmark]:
        edges: dict[Entry, Edges] = {}
        for (_, entry), report in zip(self._parts, reports, strict=True):
            entry.taken = report.taken or entry.taken
            edges[entry] = edges.get(entry, Edges()).then(report.edges)
        # A stream or a data frame has no place where it could have replaced another.
        edges = {entry: own for entry, own in edges.items() if own.n_events and entry.stamp}
        for entry, own in edges.items():
            entry.signature = own.signature
        if edges and not self._planning.options.rotated:
            finder = RepeatFinder(self._ledger, self._planning.notes)
            for entry, own in edges.items():
                finder.check(entry, own, self._starts.get(entry))
        return self._ledger.records()

    def _joined_into(self, old: Ledger, content: Content) -> set[Entry]:
        """Return the logs of `old` that a file was joined from, at any time since."""
        starts = [entry for entry in old.prefixes_of(content) if entry.is_text]
        request = self._request(content.file, self._earlier.get(content.file.name), hold=False)
        reader = inspect(content, request) if starts else None
        found: set[Entry] = set()
        if reader is None or reader.body is None:
            return found
        for start in starts:
            match = Match(start, old.taken(start).length, is_all=False)
            if joined := find_joined(old, content, reader.body, match):
                found.update(old.contained_in(content, [start]), *(one.lengths for one in joined))
        return found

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
            self._note(file, f"Could not look for its old log in {name_files(refused)}.")

    def _add_file(self, content: Content, match: Match | None) -> bool:
        """Plan to read what is new in a file. Return whether it holds any events."""
        file, start = content.file, match.length if match else 0
        old_name = match.entry.name if match else file.name
        if match and match.is_all:
            self._ledger.note_copy(content, match)
            if match.length < self._ledger.taken(match.entry).length:
                self._starts[match.entry] = file.name
            same = file.stamp and file.name == old_name
            other = "what was read before" if same else printable(old_name)
            self._note(file, f"Not counted again: its content is in {other}.")
            return True
        earlier = match.entry if match else self._earlier.get(file.name)
        hold = self._may_be_growing(content, known=bool(match or (earlier and earlier.waiting)))
        reader = inspect(content, self._request(file, earlier, hold))
        if reader is None:
            self._note(file, "No events on a finished line yet." if hold else "No events.")
            return False
        after = self._skip_joined(content, reader.body, match)
        start, is_known = after or start, bool(match or after)
        end = reader.finished_length(content, start) if hold else content.end
        if end != content.end:
            self._note(file, "The last line is unfinished, and waits for a later run.")
        spans = reader.spans(content, start, end)
        if not spans:
            if is_known:
                entry = self._ledger.note_read(content, match, reader, end, bool(after))
                entry.taken = content.fingerprint(end)
            return is_known
        if match:
            moved = "" if file.name == old_name else f" as {printable(old_name)}"
            self._note(file, f"Read before{moved}: only the new lines are taken.")
        elif not is_known and (alike := self._ledger.find_alike(content)):
            self._note(file, f"Begins as {printable(alike.name)} does, then differs: both count.")
        self._planning.notes.add(file.label, *reader.notes)
        self._planning.notes.warn(file.label, *reader.warnings)
        self._planning.follow(reader.precedent)
        entry = self._ledger.note_read(content, match, reader, end, bool(after))
        if not is_known:
            self._new[entry] = file
        elif old_name != file.name:
            self._starts[entry] = old_name
        skip = self._planning.options.skip_bad_lines
        for span in spans:
            part = FilePart(file, reader, span, skip, entry.opening, end, span is spans[0])
            self._parts.append((part, entry))
        return True

    def _skip_joined(self, content: Content, body: int | None, match: Match | None) -> int | None:
        """If a text file concatenates known logs, return the offset at which they end."""
        joined = [] if body is None else find_joined(self._ledger, content, body, match)
        if not joined:
            return None
        names = name_files([printable(one.entry.name) for one in joined], shown=3)
        note = f"Not counted again: the lines that it shares with {names}."
        notes, is_sure = self._planning.notes, any(one.entry.is_long for one in joined)
        (notes.add if is_sure else notes.warn)(content.file.label, note)
        for one in joined:
            self._ledger.note_found(one.entry)
        return joined[-1].stop

    def _request(self, file: InputFile, earlier: Entry | None, hold: bool) -> Request:
        """Return the request to inspect a file. One that was read before keeps its options."""
        options, conventions = self._planning.options, self._planning.conventions
        if earlier is None:
            return Request(file, options, conventions, hold)
        unset = {key: old for key, old in earlier.habits.items() if getattr(options, key) is None}
        own = replace(conventions, precedent=earlier.precedent)
        return Request(file, replace(options, **unset), own, hold)

    def _may_be_growing(self, content: Content, known: bool) -> bool:
        file = content.file
        still = file.modified and time.time() - file.modified > IDLE_SECONDS
        return bool(
            (self._planning.live or known) and file.stamp and not content.compressed and not still
        )

    def _note(self, file: InputFile, note: str) -> None:
        self._planning.notes.add(file.label, note)


# A file's bookmark has no key that marks it, so this kind takes all that the others leave.
LOG_FILES = SourceKind(
    owns=lambda bookmark: True, open=lambda _, bookmarks, planning: [LogFiles(bookmarks, planning)]
)
