"""The record of the bytes that earlier reads consumed, which keeps an event from counting twice."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.digests import EDGE_BYTES, Digest, Fingerprint
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.edges import Signature
from dask_dclbm.readers.fields.conventions import Precedent
from dask_dclbm.readers.formats.base.reader import Reader
from dask_dclbm.readers.listing.paths import Listing
from dask_dclbm.readers.masked_paths import MASK

_REBUILD = (
    "Its old events are in the store and cannot be taken out. Put the file back as it was, or "
    "give --rebuild to build the store again from the files that are there now"
)


@dataclass(eq=False)
class Entry:
    """The bytes that were consumed from one file. Stores keep these attributes by name, as JSON."""

    name: str
    stamp: str  # Of the file at `name`. Empty once no path is known to hold the content.
    scope: str
    opening: Fingerprint  # Of the header and the first events. Entries are indexed by it.
    taken: Fingerprint | None  # Of all the consumed bytes. None until a worker has read them.
    is_text: bool
    is_long: bool  # Too long for another log to begin with the same events by chance.
    waiting: bool = False  # An unfinished line follows what was taken.
    precedent: Precedent | None = None
    habits: dict[str, Any] = field(default_factory=dict)  # See `Reader.detected_options`.
    signature: Signature | None = None  # Of the events that the last read took.

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Entry":
        """Return the entry that was saved as `record`."""
        prints = {key: Fingerprint(**record[key]) for key in ("opening", "taken")}
        precedent = record["precedent"] and Precedent(**record["precedent"])
        signature = Signature(**record["signature"]) if record.get("signature") else None
        return cls(**{**record, **prints, "precedent": precedent, "signature": signature})

    def shares_scope(self, scope: str) -> bool:
        """Tell whether equal content in `scope` would be the same data."""
        return self.scope == scope or not (self.scope and scope)


@dataclass(frozen=True)
class Match:
    """An entry whose bytes are the first `length` of a file. `is_all` if the file has no more."""

    entry: Entry
    length: int
    is_all: bool


class Ledger:
    """The entries of earlier reads, brought up to date with the files that are listed now."""

    def __init__(self, records: Sequence[dict[str, Any]]) -> None:
        self.entries: dict[Entry, None] = {}  # An ordered set.
        self.at_path: dict[str, Entry] = {}
        self.displaced: dict[str, Entry] = {}  # By the path that now holds something else.
        self._lost: set[Entry] = set()  # No longer at their path, and not yet found elsewhere.
        self._by_opening: dict[int, dict[str, list[Entry]]] = defaultdict(dict)
        self._contents: dict[Entry, tuple[Content, int | None]] = {}
        for record in records:
            self._add(Entry.from_record(record))

    def records(self) -> list[dict[str, Any]]:
        """Return the entries as JSON."""
        return [asdict(entry) for entry in self.entries]

    def find_changed(self, listing: Listing) -> list[Content]:
        """Record which known files are gone, renamed or rewritten. Return the changed files."""
        contents = [Content(file) for file in listing.files]
        listed = {content.file.name: content for content in contents if content.file.stamp}
        has_news = not all(self._is_unchanged(file) for file in listing.files)
        for name, entry in list(self.at_path.items()):
            content = listed.get(name)
            if content is None:
                # With nothing new, no request is spent on files outside the sources.
                # A masked path is not the file's own, so storage cannot be asked about it.
                worth_asking = (has_news or "://" not in name) and not MASK.search(name)
                if listing.is_known_gone(name) or (worth_asking and listing.check_gone(name)):
                    self._lose(entry)
            elif entry.stamp == content.file.stamp or content.starts_with(self.taken(entry)):
                self._contents[entry] = (content, None)
            else:
                self._lose(entry)
                self.displaced[name] = entry
        changed = [content for content in contents if not self._is_unchanged(content.file)]
        # Plain renames go first, so that a longer file cannot pass for the renamed one grown.
        for content in changed if self._lost else []:
            match = None if content.file.name in self.at_path else self._best(content)
            if match and match.is_all and match.entry in self._lost:
                self.note_copy(content, match)
        changed = [content for content in changed if not self._is_unchanged(content.file)]
        return sorted(changed, key=lambda content: content.file.name in self.displaced)

    def match(self, content: Content) -> Match | None:
        """Return how much of a file was read before. Refuse the file if that part has changed."""
        match = self._best(content)
        if match is None:
            return self._match_shorter(content)
        if not match.is_all and not self.taken(match.entry).ends_line:
            following = content.read(match.length, match.length + 4).lstrip(b"\0")
            # A JSON object ends at its brace, and the next may follow at once.
            around = content.read(match.length - 1, match.length + 8)
            if following[:1] not in b"\r\n" and not re.match(rb"\}[ \t]*(\{|$)", around):
                raise InputError(
                    f"{content.file.label}: its last line had no line end when it was read, and "
                    "has grown since, so a part of a line was counted as an event. Give --rebuild "
                    "to build the store again. `dclbm run` always waits for the end of a line."
                )
        return match

    def find_alike(self, content: Content) -> Entry | None:
        """Return a long log that begins as `content` does."""
        return next((e for e in self._candidates(content) if e.is_text and e.is_long), None)

    @property
    def longest_opening(self) -> int:
        """How many bytes `logs_beginning` may need."""
        return max(self._by_opening, default=0)

    def logs_beginning(self, text: bytes, scope: str) -> Iterator[Entry]:
        """Yield the text logs whose opening is the start of `text`."""
        digest = Digest()
        for length in sorted(length for length in self._by_opening if length <= len(text)):
            digest.update(text[digest.length : length])
            alike = self._by_opening[length].get(digest.fingerprint().digest, ())
            yield from (entry for entry in alike if entry.is_text and entry.shares_scope(scope))

    def taken(self, entry: Entry) -> Fingerprint:
        """Return the fingerprint of an entry's bytes, reading its file if no worker has yet."""
        if entry.taken is None:
            content, end = self._contents[entry]
            entry.taken = content.fingerprint(end)
        return entry.taken

    def is_lost(self, entry: Entry) -> bool:
        """Tell whether the content of `entry` left its path and has not been found again."""
        return entry in self._lost

    def continues(self, content: Content, entry: Entry) -> bool:
        """Tell whether `content` begins with all the bytes of `entry`."""
        return content.starts_with(entry.opening) and content.starts_with(self.taken(entry))

    def prefixes_of(self, content: Content) -> list[Entry]:
        """Return the entries whose bytes a file begins with, the longest first."""
        file = content.file
        found = [
            entry
            for entry in self._candidates(content)
            if (entry.stamp and (entry.name, entry.stamp) == (file.name, file.stamp))
            or (
                (entry.is_text or content.ends_at(self.taken(entry).length))
                and content.starts_with(self.taken(entry))
            )
        ]
        return sorted(found, key=lambda entry: -self.taken(entry).length)

    def contained_in(self, content: Content, known: Collection[Entry] = ()) -> list[Entry]:
        """Return the entries of `prefixes_of` whose events the file really holds.

        Another log may begin like a short one by chance. So a short log counts only if it is among
        `known`, if the file has had its name (perhaps before rotation added a suffix), or if it has
        just left its path and is the longest that fits.
        """
        starts, names = self.prefixes_of(content), {content.file.label}
        held: set[Fingerprint] = set()
        for entry in starts:
            taken, name = self.taken(entry), printable(entry.name)
            if (
                entry.is_long
                or entry in known
                or (entry in self._lost and not held)
                or content.ends_at(taken.length)
                or any(own.startswith(name) for own in names)
            ):
                held.add(taken)
                names |= {name, entry.precedent.origin if entry.precedent else name}
        return [entry for entry in starts if self.taken(entry) in held]  # With their copies.

    def note_found(self, entry: Entry) -> None:
        """Record that the content of a lost `entry` was found in another file."""
        self._lost.discard(entry)

    def check_replacement(self, content: Content, rotated: bool) -> None:
        """Refuse new content at a known path, unless the old log was rotated away."""
        old = self.displaced[content.file.name]
        same_end = (
            old.is_text
            and old.is_long
            and content.fingerprint(content.end).tail == self.taken(old).tail
        )
        if same_end or (self.is_lost(old) and not rotated):
            hint = "" if same_end else ". If it is a new log under the old name, give --rotated"
            raise InputError(
                f"{content.file.label} has changed since it was read. {_REBUILD}{hint}."
            )

    def note_copy(self, content: Content, match: Match) -> None:
        """Record that a file holds nothing new, so that the next run need not open it."""
        file, entry = content.file, match.entry
        if file.stamp:
            taken = content.fingerprint(match.length)
            copy = replace(entry, name=file.name, stamp=file.stamp, taken=taken, waiting=False)
            self._supersede(content, entry, keep=False)
            self._add(copy)
            self._contents[copy] = (content, None)

    def note_read(
        self, content: Content, match: Match | None, reader: Reader, end: int | None, joined: bool
    ) -> Entry:
        """Record that a file is read up to `end`. The caller fills in `taken`.

        `joined` says that other known logs follow `match` in it.
        """
        file, wanted = content.file, (reader.body or 0) + EDGE_BYTES
        opening = content.fingerprint(wanted if end is None else min(wanted, end))
        entry = Entry(
            name=file.name,
            stamp=file.stamp,
            scope=file.scope,
            opening=opening,
            taken=None,
            is_text=reader.body is not None,
            is_long=opening.length == wanted,
            waiting=end != content.end,
            precedent=reader.precedent,
            habits=reader.detected_options,
        )
        if match:
            # Keep the earlier entry of a short log, since only an exact match identifies its
            # copies. Keep it too if other logs were appended, so that they can be found again.
            keep = end != match.length and (joined or not match.entry.is_long)
            self._supersede(content, match.entry, keep)
        self._add(entry)
        self._contents[entry] = (content, end)
        return entry

    def _add(self, entry: Entry) -> None:
        self.entries[entry] = None
        self._by_opening[entry.opening.length].setdefault(entry.opening.digest, []).append(entry)
        if entry.stamp:
            if entry.name in self.at_path:
                self.at_path[entry.name].stamp = ""
            self.at_path[entry.name] = entry

    def _lose(self, entry: Entry) -> None:
        del self.at_path[entry.name]
        entry.stamp = ""
        self._lost.add(entry)

    def _supersede(self, content: Content, entry: Entry, keep: bool) -> None:
        """Mark `entry` as continued by `content`, and remove it unless `keep` is set."""
        if entry in self._lost or self.at_path.get(content.file.name) is entry:
            self._lost.discard(entry)
            old_name = entry.name
            for earlier in self._candidates(content) if old_name != content.file.name else ():
                if earlier.name == old_name and not earlier.stamp and not earlier.is_long:
                    earlier.name = content.file.name  # A log's earlier lengths move with it.
            if not keep:
                del self.entries[entry]
                self._by_opening[entry.opening.length][entry.opening.digest].remove(entry)

    def _is_unchanged(self, file: InputFile) -> bool:
        entry = self.at_path.get(file.name)
        return entry is not None and entry.stamp == file.stamp and not entry.waiting

    def _candidates(self, content: Content) -> Iterator[Entry]:
        """Yield the entries whose opening bytes `content` begins with."""
        scope = content.file.scope
        for length, by_digest in self._by_opening.items():
            if content.end is None or length <= content.end:
                for entry in by_digest.get(content.fingerprint(length).digest, ()):
                    if entry.shares_scope(scope):
                        yield entry

    def _best(self, content: Content) -> Match | None:
        """Return the longest match, preferring the entry of the same path and then a lost one."""
        own, matches = self.at_path.get(content.file.name), []
        for entry in self._candidates(content):
            if own is not None and entry is not own and not entry.is_long:
                continue
            if not entry.is_text and self._differs_in_size(content, entry):
                continue
            taken = self.taken(entry)
            may_grow = entry.is_text and (entry is own or entry.is_long or entry in self._lost)
            if (may_grow or content.ends_at(taken.length)) and content.starts_with(taken):
                matches.append(Match(entry, taken.length, content.ends_at(taken.length)))
        return max(
            matches, key=lambda m: (m.length, m.entry is own, m.entry in self._lost), default=None
        )

    def _differs_in_size(self, content: Content, entry: Entry) -> bool:
        """Tell two files apart without reading them, where their sizes allow it."""
        size = entry.taken.length if entry.taken else self._contents[entry][1]
        return None not in (size, content.end) and size != content.end

    def _match_shorter(self, content: Content) -> Match | None:
        """Match a file that is a shorter copy of a long known log. Refuse one that was edited."""
        for entry in self._candidates(content):
            if not (entry.is_text and entry.is_long):
                continue
            holder, _ = self._contents.get(entry, (None, None))
            if holder is None or self.displaced.get(content.file.name) is entry:
                other = printable(entry.name)
                what = "" if entry.name == content.file.name else f" begins as {other} did, but"
                raise InputError(
                    f"{content.file.label}{what} has changed since it was read. {_REBUILD}."
                )
            whole = content.fingerprint(content.end)
            if whole.length <= self.taken(entry).length and holder.starts_with(whole):
                return Match(entry, whole.length, True)
        return None
