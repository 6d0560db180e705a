"""The table of the kinds of source, and the sorting of arguments and bookmarks among them.

To add a kind, write a module beside this one that defines a `SourceKind`, and put that at the
start of `SOURCE_KINDS`.
"""

from collections.abc import Sequence
from typing import Any

import xxhash

from dask_dclbm import files
from dask_dclbm.chunks import token_of
from dask_dclbm.readers.listing.details import list_folder, stamp_of
from dask_dclbm.readers.listing.paths import Listing
from dask_dclbm.readers.notes import Notes
from dask_dclbm.readers.source_protocol import Bookmark, Planning, Source, SourceKind
from dask_dclbm.readers.sources.frames import FRAMES
from dask_dclbm.readers.sources.logs.source import LOG_FILES
from dask_dclbm.readers.sources.streams import STREAMS
from dask_dclbm.readers.sources.tables.source import TABLES

# The first kind that accepts an argument, or that owns a bookmark, gets it. An argument that none
# accepts is a path in storage, where the listing finds tables and log files.
SOURCE_KINDS = (FRAMES, STREAMS, TABLES, LOG_FILES)


def start_listing(seen: Sequence[Bookmark], notes: Notes) -> Listing:
    """Return an empty listing that knows the files and the tables of earlier reads."""
    known = ({one["name"] for one in _owned_by(kind, seen)} for kind in (LOG_FILES, TABLES))
    return Listing(notes, *known)


def open_sources(
    arguments: Sequence[Any], seen: Sequence[Bookmark], planning: Planning, may_be_empty: bool
) -> list[Source]:
    """Return the sources that the user's `arguments` name or that the `seen` bookmarks record."""
    accepted: dict[SourceKind, list[Any]] = {kind: [] for kind in SOURCE_KINDS}
    for argument in arguments:
        if kind := _kind_of(argument):
            accepted[kind].append(argument)
            planning.listing.add(kind.copy(argument, planning))
        else:
            planning.listing.add_path(argument, may_be_empty)
    return [
        source
        for kind in SOURCE_KINDS
        for source in kind.open(accepted[kind], _owned_by(kind, seen), planning)
    ]


def stamp_sources(sources: Sequence[files.PathLike]) -> list[tuple[str, str]] | None:
    """Return the names of the files and of the tables' logs, with stamps that change on writing.

    Return None if a source is not in storage: only reading it could show whether it has changed.
    """
    if any(map(_kind_of, sources)):
        return None
    listing = Listing(Notes())
    for source in sources:
        listing.add_path(files.absolute(source))
    stamps = [(file.name, file.stamp) for file in listing.files]
    for table in listing.tables:
        log = sorted(list_folder(table.log_folder, f"{table.name}/").items())
        stamps += [(name, stamp_of(details)) for name, details in log]
        stamps.append((table.name, files.redact(table.metadata_file or "")))
    return stamps


def digest_source(path: files.PathLike) -> str:
    """Return a digest of the content of the files at a path, or of the version of a table."""
    listing, digest = Listing(Notes()), xxhash.xxh3_128()
    listing.add_path(files.absolute(path))
    if listing.tables:
        return token_of(stamp_sources([path]))
    for file in listing.files:
        digest.update(repr(file.partition).encode())
        for block in file.blocks(0, None):
            digest.update(block)
    return digest.hexdigest()


def _kind_of(argument: Any) -> SourceKind | None:
    return next((kind for kind in SOURCE_KINDS if kind.accepts(argument)), None)


def _owned_by(owner: SourceKind, seen: Sequence[Bookmark]) -> list[Bookmark]:
    return [one for one in seen if next(kind for kind in SOURCE_KINDS if kind.owns(one)) is owner]
