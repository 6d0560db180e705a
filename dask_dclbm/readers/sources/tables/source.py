"""A table as a source: which of its data files are new since the version that was read.

A bookmark holds a short digest of each file of that version. While all of them are still in the
table, the others are what was appended, even if the history has expired. History is needed only to
tell a compaction from a delete.
"""

import base64
import re
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib import import_module
from typing import Any

import xxhash

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.input_files import Content, InputFile
from dask_dclbm.readers.fields.conventions import ROLES, Precedent
from dask_dclbm.readers.fields.log_layout import LogLayout
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.listing.table_folders import DELTA, TablePlace, may_belong_to_table
from dask_dclbm.readers.masked_paths import unmasked
from dask_dclbm.readers.notes import name_files
from dask_dclbm.readers.pieces import Part, PartReport
from dask_dclbm.readers.source_protocol import Bookmark, Planning, Source, SourceKind
from dask_dclbm.readers.sources.tables.snapshots import DataFile, Table

_DIGEST_BYTES = 12
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

_Files = dict[bytes, Callable[[], DataFile]]  # By the digest of their key in `DataFiles`.


@dataclass(frozen=True)
class _TableBookmark:
    """The bookmark of a table. Stores keep these attributes by name."""

    table: str  # Its kind.
    name: str
    identity: str
    version: int | None
    digests: str  # Of the version's data files, concatenated, in Base64.
    precedent: dict[str, Any] | None = None
    roles: dict[str, str] = field(default_factory=dict)  # The key of each role's field.
    spellings: dict[str, str] = field(default_factory=dict)  # The field key for each flag value.


def _open_sources(
    arguments: Sequence[Any], bookmarks: Sequence[Bookmark], planning: Planning
) -> list[Source]:
    """Return a source for each listed table, and for each known one that is not listed."""
    listing = planning.listing
    paths = [place.name for place in listing.tables] + [file.name for file in listing.files]
    known = [_TableBookmark(**bookmark) for bookmark in unmasked(bookmarks, paths)]
    for bookmark in known:
        _refuse_as_plain_files(bookmark, listing.files)
    found: dict[str, TableSource] = {}
    for place in listing.tables:
        source = TableSource(place, planning)
        if (first := found.setdefault(source.table.identity, source)) is not source:
            source.require_copy_of(first)
    # A table that has moved is known by its id. One that has not and has a new id was made again.
    left = [bookmark for bookmark in known if bookmark.identity not in found]
    for identity, source in found.items():
        own = [bookmark for bookmark in known if bookmark.identity == identity]
        replaced = [bookmark for bookmark in left if bookmark.name == source.place.name]
        source.bookmark = next(iter(own + replaced), None)
        left = [bookmark for bookmark in left if bookmark is not source.bookmark]
        if source.bookmark is None:
            source.require_unread(listing.known_files)
    return [*found.values(), *map(_UnlistedTable, left)]


TABLES = SourceKind(owns=lambda bookmark: "table" in bookmark, open=_open_sources)


class TableSource:
    """The `Source` of one table."""

    def __init__(self, place: TablePlace, planning: Planning) -> None:
        self.place, self.table, self._planning = place, _open(place), planning
        self._notes, self._label = planning.notes, printable(place.name)
        self.bookmark: _TableBookmark | None = None
        if planning.options.layout not in (None, "log"):
            raise InputError(f"Cannot read {place.label} with --layout: each row is an event.")
        self._present = self._new = self._files_of(self.table.version) or {}
        self._names = {field.key: field.name for field in self.table.fields}
        self._layout: LogLayout | None = None

    def require_copy_of(self, other: "TableSource") -> None:
        """Refuse a second listing of a table, unless it has the same rows."""
        if self._present.keys() != other._present.keys():
            urls = [source.place.metadata_file or source.place.folder for source in (other, self)]
            raise InputError(
                f"{' and '.join(files.shown(url) for url in urls)} are two versions "
                f"of one {self.place.kind} table, and share events. Give only one of them."
            )
        self._notes.add(self._label, f"Not counted again: it is a copy of {other.place.label}.")

    def require_unread(self, file_names: Collection[str]) -> None:
        """Refuse a table whose data the store has read as plain files."""
        inside = _inside(self.place.name, file_names)
        # Writers put a UUID in a data file's name, which gives it away under any path.
        unique = {name.rpartition("/")[2]: name for name in file_names if _UUID.search(name)}
        for describe in self._present.values() if unique and not inside else ():
            last = describe().file.name.rpartition("/")[2]
            inside += [printable(unique[last])] if last in unique and _UUID.search(last) else []
        if inside:
            raise InputError(
                f"The store has read files of {self.place.label} as plain files, such as "
                f"{inside[0]}, so it may hold deleted or doubled events. Give --rebuild to read "
                "the table as a table."
            )

    def find_withdrawal(self) -> str | None:
        if self.bookmark is None:
            return None
        label = self.place.label[0].upper() + self.place.label[1:]
        if self.bookmark.identity != self.table.identity:
            self.bookmark = replace(self.bookmark, roles={}, spellings={})
            return f"{label} was dropped and made again since it was read"
        if not self._names.keys() >= set(self.bookmark.roles.values()):
            self.bookmark = replace(self.bookmark, roles={}, spellings={})
            return f"{label} has lost or replaced a field that was read"
        appended = self._find_appended(self.bookmark)
        if appended is None:
            return f"{label} has had rows deleted or rewritten since it was read"
        self._new = appended
        return None

    def start_over(self) -> list[str]:
        self._new = self._present
        return []

    def plan(self) -> list[Part]:
        # Imported late here and below, because Arrow's Parquet reader is slow to load.
        from dask_dclbm.readers.sources.tables.data_files import DataFileReader

        self._notes.warn(self._label, *self.table.warnings)
        new = [data for describe in self._new.values() if (data := describe()).n_rows != 0]
        version = "version" if self.place.kind == DELTA else "snapshot"
        at = "" if self.table.version is None else f" at {version} {self.table.version}"
        self._notes.add(
            self._label, f"{self.place.kind} table{at}{'' if new else ', with no new events'}."
        )
        if not new:
            return []
        self._layout = layout = self._plan_fields(new[0])
        wanted = {index: self.table.fields[index] for index in layout.wanted}
        readers = [DataFileReader(layout=layout, fields=wanted, data=data) for data in new]
        return [
            Part(reader.data.file, reader, span, self._planning.options.skip_bad_lines)
            for reader in readers
            for span in reader.spans(Content(reader.data.file), 0, None)
        ]

    def finish(self, reports: Sequence[PartReport]) -> list[Bookmark]:
        digests = base64.b64encode(b"".join(sorted(self._present))).decode()
        place, table, old = self.place, self.table, self.bookmark
        bookmark = _TableBookmark(place.kind, place.name, table.identity, table.version, digests)
        if old:
            bookmark = replace(
                bookmark, precedent=old.precedent, roles=old.roles, spellings=old.spellings
            )
        if layout := self._layout:
            roles = {role: table.fields[index].key for role, index in layout.fields.roles.items()}
            given = {role: getattr(self._planning.options, role) for role in roles}
            spellings = {str(name): roles[role] for role, name in given.items() if name is not None}
            bookmark = replace(
                bookmark,
                precedent=asdict(layout.precedent),
                roles=roles | bookmark.roles,  # A flag of one ingest does not bind the later ones.
                spellings=bookmark.spellings | spellings,
            )
        return [asdict(bookmark)]

    def _find_appended(self, bookmark: _TableBookmark) -> _Files | None:
        """Return the files of the rows appended since `bookmark`, or None if any were removed."""
        packed = base64.b64decode(bookmark.digests)
        known = {packed[at : at + _DIGEST_BYTES] for at in range(0, len(packed), _DIGEST_BYTES)}
        replaced: _Files = {}
        version, is_append = bookmark.version, known <= self._present.keys()
        # A compaction mixes old rows with new ones, so those are read from the files before it.
        for before, after in () if is_append else self.table.compactions(version):
            if before != version:
                earlier = self._files_of(before)
                if earlier is None or not known <= earlier.keys():
                    return None
                replaced |= _without(earlier, known)
            if (later := self._files_of(after)) is None:
                return None
            known, version = set(later), after
        if not known <= self._present.keys():
            return None
        old_urls = (describe().file.url for describe in _without(replaced, self._present).values())
        is_vacuumed = not all(map(files.exists, old_urls))
        return None if is_vacuumed else replaced | _without(self._present, known)

    def _files_of(self, version: int | None) -> _Files | None:
        found = self.table.data_files(version)
        if found is None:
            return None
        digests = (xxhash.xxh3_128_digest(name.encode())[:_DIGEST_BYTES] for name in found)
        return dict(zip(digests, found.values(), strict=True))

    def _plan_fields(self, first: DataFile) -> LogLayout:
        """Choose the fields. Those that were read before keep their roles under any new name."""
        from dask_dclbm.readers.sources.tables.data_files import plan_table_log

        options, conventions = self._planning.options, self._planning.conventions
        if self.bookmark and self.bookmark.precedent:
            conventions = replace(conventions, precedent=Precedent(**self.bookmark.precedent))
        if self.bookmark and self.bookmark.roles:
            pinned: dict[str, Any] = {"weight": "none"} if options.weight is None else {}
            for role in ROLES:
                given = getattr(options, role)
                keys = self.bookmark.roles if given is None else self.bookmark.spellings
                if (key := keys.get(role if given is None else str(given))) in self._names:
                    pinned[role] = self._names[key]
            options = replace(options, **pinned)
        as_file = InputFile(self.place.folder, self.place.name, 0)
        layout = plan_table_log(self.table.fields, first, Request(as_file, options, conventions))
        self._notes.add(self._label, *layout.notes)
        self._notes.warn(self._label, *layout.warnings)
        self._planning.follow(layout.precedent)
        return layout


@dataclass(frozen=True)
class _UnlistedTable:
    """The `Source` of a table that was read before, and is not among the sources now."""

    bookmark: _TableBookmark

    def find_withdrawal(self) -> None:
        """Report none: its events stay in the store, like those of a deleted file."""

    def start_over(self) -> list[str]:
        return [printable(self.bookmark.name)] if self.bookmark.digests else []

    def plan(self) -> list[Part]:
        return []

    def finish(self, reports: Sequence[PartReport]) -> list[Bookmark]:
        return [asdict(self.bookmark)]


def _open(place: TablePlace) -> Table:
    extra = place.kind.lower()
    try:
        return import_module(f"{__package__}.{extra}").open_table(place)
    except ImportError:
        raise InputError(
            f'Cannot read {place.label}: it needs the extra "{extra}". '
            f'Add it with: pip install "dask-dclbm[{extra}]"'
        ) from None


def _without(data_files: _Files, digests: Container[bytes]) -> _Files:
    return {digest: describe for digest, describe in data_files.items() if digest not in digests}


def _refuse_as_plain_files(bookmark: _TableBookmark, listed: Sequence[InputFile]) -> None:
    if inside := _inside(bookmark.name, [file.name for file in listed]):
        raise InputError(
            f"The store has read {printable(bookmark.name)} as a table, but that has lost its "
            f"metadata, so {name_files(inside)} could count twice. Restore the table, or give "
            "--rebuild to read its files as they are."
        )


def _inside(folder: str, names: Iterable[str]) -> list[str]:
    """Return the labels of those files that could be the data of a table in `folder`."""
    prefix = files.join(folder, "")
    return [printable(n) for n in names if n.startswith(prefix) and may_belong_to_table(n)]
