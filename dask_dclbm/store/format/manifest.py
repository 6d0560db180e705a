"""The manifest: the file that lists what a store holds. Each change replaces it atomically."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import Any

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.fields.conventions import Conventions
from dask_dclbm.store.format.segments import (
    FORMAT,
    MANIFEST,
    ArrayRecord,
    Segment,
    checksum,
    damaged,
)

FORMAT_VERSION = 3  # The newest that this release reads.
# This marker file distinguishes an unfinished first ingest from a store that has lost its manifest.
UNFINISHED = ".unfinished"
PREVIOUS = "manifest.previous.json"
DROP_PREVIOUS = f"The current version is not affected: delete {PREVIOUS} to give up the one before."
_RESTORE_MANIFEST = (
    f"Restore it from a copy, or copy {PREVIOUS} over it to go back by one append. "
    "--rebuild starts again from the logs that are still there."
)

# Sizes are measured in entries. These convert the text of ids, and rows, into that unit.
BYTES_PER_ENTRY = 32
ENTRIES_PER_ROW = 2

_LAYERS = ("base", "delta", "archive")


class NewerFormatError(InputError):
    """A later release wrote the store. It is not damaged, and must not be replaced."""


@dataclass(frozen=True)
class ChunkRecord:
    """The manifest's record of the chunk whose rows have the slots `start..stop - 1`.

    A chunk with no rows has no base. Its archive has the entries of periods before
    `archived_before`. `oldest` and `newest` are its first and last period, where they are known.
    """

    start: int
    stop: int
    n_rows: int = 0
    nnz: int = 0
    total_weight: float = 0.0
    base: Segment | None = None
    delta: Segment | None = None
    archive: Segment | None = None
    archived_before: int | None = None
    oldest: int | None = None
    newest: int | None = None

    @property
    def slots(self) -> range:
        return range(self.start, self.stop)

    @property
    def segments(self) -> list[Segment]:
        return [segment for segment in (self.base, self.delta, self.archive) if segment]

    @property
    def size(self) -> int:
        """The chunk's size in entries, which is a measure of both its work and its memory."""
        entries = sum(segment.arrays["indices"].length for segment in self.segments)
        text = sum(part.arrays["id_text"].length for part in (self.base, self.delta) if part)
        return ENTRIES_PER_ROW * self.n_rows + entries + text // BYTES_PER_ENTRY


@dataclass(frozen=True)
class Manifest:
    """One version of a store. The field names are the keys of the stored JSON.

    `columns` are the pages of the column dictionary, and `seen` records the logs that have been
    read. `newest_event` is in epoch seconds, and None if events have no times.
    """

    chunks: tuple[ChunkRecord, ...] = ()
    columns: tuple[Segment, ...] = ()
    n_events: int = 0
    n_appends: int = 0
    newest_event: int | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    seen: tuple[dict[str, Any], ...] = ()
    written_by: str = ""
    conventions: Conventions = field(default_factory=Conventions)
    forgotten: Segment | None = None  # The blocklist.
    # For each deleted log, by the digest of its content, the period when it was first found
    # missing.
    departed: Mapping[str, int] = field(default_factory=dict)
    n_excluded: int = 0  # The lines that did not meet the condition in `fields["where"]`.
    format_version: int = field(default=2, compare=False)  # As it was found on disk.

    @property
    def format_needed(self) -> int:
        """The format to write. Only a condition needs 3, so earlier releases open other stores."""
        return 3 if "where" in self.fields else 2

    @property
    def n_rows(self) -> int:
        return sum(chunk.n_rows for chunk in self.chunks)

    @property
    def n_columns(self) -> int:
        return sum(page.arrays["id_lengths"].length for page in self.columns)

    @property
    def nnz(self) -> int:
        return sum(chunk.nnz for chunk in self.chunks)

    @property
    def total_weight(self) -> float:
        try:
            return math.fsum(chunk.total_weight for chunk in self.chunks)
        except OverflowError:
            return math.inf

    @property
    def segments(self) -> list[Segment]:
        of_chunks = (segment for chunk in self.chunks for segment in chunk.segments)
        return [*of_chunks, *self.columns, *filter(None, [self.forgotten])]

    def without_events(self) -> Manifest:
        """Return a version with the same settings and history, but no rows and no columns."""
        return replace(self, chunks=(), columns=(), n_events=0, n_excluded=0, newest_event=None)


def is_store(path: files.PathLike) -> bool:
    """Tell whether `path` is a store, even a damaged one."""
    # Other programs write files of these names too, so their first bytes decide.
    return _starts_with_format_name(files.join(path, MANIFEST)) or (
        _starts_with_format_name(files.join(path, "zarr.json"))
        and not files.exists(files.join(path, UNFINISHED))
    )


def _starts_with_format_name(url: str) -> bool:
    return FORMAT.encode() in (files.read_if_present(url, stop=64) or b"")[:64]


def write_manifest(
    root: str, manifest: Manifest, replaced: bytes | EllipsisType | None = ...
) -> None:
    """Publish `manifest`, provided that the manifest file still has the content `replaced`.

    `replaced` is None for a store that has no manifest yet. By default it is the current content.
    """
    url = files.join(root, MANIFEST)
    expected = files.read_if_present(url) if replaced is ... else replaced
    files.replace_if_unchanged(url, expected, encode_manifest(manifest))


def encode_manifest(manifest: Manifest) -> bytes:
    """Return the content of a manifest's file."""
    version = manifest.format_needed
    unwritten = {"format_version", *["n_excluded"] * (version < 3)}
    record = {key: value for key, value in vars(manifest).items() if key not in unwritten}
    return _with_header(json.dumps(record, default=vars, separators=(",", ":")), version)


def read_manifest(root: str) -> Manifest:
    """Return the current version of the store at `root`."""
    stored = files.read_if_present(files.join(root, MANIFEST))
    if FORMAT.encode() not in (stored or b"")[:64] and not is_store(root):
        found = f"it has no {MANIFEST} of one" if files.exists(root) else "there is nothing there"
        raise InputError(
            f"{files.shown(root)} is not a store: {found}. Build one with `dclbm ingest`."
        )
    return decode_manifest(root, stored)


def read_previous(root: str) -> Manifest | None:
    """Return the version before the current one, if the store at `root` has kept one."""
    stored = files.read_if_present(files.join(root, PREVIOUS))
    return None if stored is None else decode_manifest(root, stored, PREVIOUS)


def decode_manifest(root: str, stored: bytes | None, name: str = MANIFEST) -> Manifest:
    """Decode `stored`, the content of the file `name`, or raise an error that names the damage."""
    shown = files.shown(root)
    advice = _RESTORE_MANIFEST if name == MANIFEST else DROP_PREVIOUS
    if stored is None:
        raise damaged(root, f"{name} is missing", advice)
    try:
        document = json.loads(stored)
        version, content = document["format_version"], document["content"]
    except (ValueError, KeyError, TypeError):
        raise damaged(root, f"{name} cannot be read", advice) from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise NewerFormatError(
            f"The store {shown} has format version {printable(version, 20)}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade dask-dclbm."
        )
    if stored != _with_header(json.dumps(content, separators=(",", ":")), version):
        raise damaged(root, f"{name} was altered (its checksum is wrong)", advice)
    chunks = tuple(
        ChunkRecord(**chunk | {part: _segment(chunk.get(part)) for part in _LAYERS})
        for chunk in content["chunks"]
    )
    pages = [content["columns"]] if version == 1 else content["columns"]
    columns, seen = tuple(map(_segment, pages)), tuple(content["seen"])
    conventions = (
        Conventions.of_first_store(seen, content["fields"])
        if version == 1
        else Conventions.from_record(content["conventions"])
    )
    decoded = {"chunks": chunks, "columns": columns, "seen": seen, "conventions": conventions}
    decoded["forgotten"] = _segment(content.get("forgotten"))
    return Manifest(**content | decoded, format_version=version)


def _with_header(content: str, version: int) -> bytes:
    head = f'"format": "{FORMAT}", "format_version": {version}'
    return (
        f'{{{head}, "checksum": "{checksum(content.encode())}",\n"content": {content}}}\n'.encode()
    )


def _segment(record: dict[str, Any] | None) -> Segment | None:
    if record is None:
        return None
    arrays = {name: ArrayRecord(**array) for name, array in record["arrays"].items()}
    return Segment(record["name"], arrays)
