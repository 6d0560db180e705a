"""Remove forgotten ids and expired logs from a store's record of the logs that it has read.

The record holds only digests of each log's content. But it also holds the log's path, in which a
folder or the file may be named after an id.
"""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations, compress, islice, product
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.readers import masked_paths
from dask_dclbm.readers.fields.names import plain
from dask_dclbm.readers.source_protocol import Bookmark
from dask_dclbm.store.format.blocklist import Blocklist, Side
from dask_dclbm.store.format.manifest import Manifest

T = TypeVar("T")

_TEXTS_PER_BATCH = 100_000
# In a path, a number this short is far more likely a date or a count than an id.
_SHORT_NUMBER = re.compile(r"\d{1,4}")


def without_expired_logs(manifest: Manifest, now: int, oldest: int, sources: Any) -> Manifest:
    """Drop the records of logs that were already deleted before the period `oldest`.

    All their events have expired, so reading them again would add nothing. A deletion is dated by
    the period `now` in which it is first noticed. A log that `sources` name is kept, because a
    missing source that has no record is an error.
    """
    named = {path.rpartition("/")[2] for path in _paths_among(sources)}
    seen, departed = [], {}
    for record in manifest.seen:
        if record.get("stamp") == "" and record["name"].rpartition("/")[2] not in named:
            digest = record["taken"]["digest"]
            if (period := manifest.departed.get(digest, now)) < oldest:
                continue
            departed[digest] = period
        seen.append(record)
    return replace(manifest, seen=tuple(seen), departed=departed)


def seen_with_sources_unmasked(manifest: Manifest, sources: Any) -> tuple[Bookmark, ...]:
    """Return the records of logs, unmasking the names that appear in the paths of `sources`."""
    return tuple(masked_paths.unmasked(manifest.seen, _paths_among(sources)))


def without_forgotten_names(manifest: Manifest, blocklist: Blocklist) -> Manifest:
    """Mask the names of folders and files that contain a forgotten id, in all recorded paths.

    A file whose row or column comes from a partition folder, as in `user=ann/`, has only that id's
    events, so its record is dropped. A log such as `ann.csv` keeps its file name while it exists,
    because log rotation is followed by name.
    """
    if not len(blocklist):
        return manifest
    names = _names_holding_ids(manifest, blocklist)
    salt = hashlib.blake2b(blocklist.key).hexdigest()[: masked_paths.SALT_DIGITS]

    def hide(path: str) -> str:
        parts = path.split("/")
        return "/".join(masked_paths.mask(part, salt) if part in names else part for part in parts)

    seen, dropped = [], _partitions_of_ids(manifest, blocklist, stored_too=False)
    for record in manifest.seen:
        if record["name"] not in dropped:
            seen.append(masked_paths.with_paths(record, hide))
            folder, _, name = record["name"].rpartition("/")
            if record.get("stamp"):
                seen[-1]["name"] = f"{hide(folder)}/{name}"
    conventions = manifest.conventions
    if first := conventions.precedent:
        conventions = replace(conventions, precedent=replace(first, origin=hide(first.origin)))
    return replace(manifest, seen=tuple(seen), conventions=conventions)


def logs_named_after_ids(manifest: Manifest, blocklist: Blocklist) -> list[str]:
    """Return the recorded paths whose file name still holds a forgotten id."""
    names, paths = _names_holding_ids(manifest, blocklist), (r["name"] for r in manifest.seen)
    return sorted({path for path in paths if path.rpartition("/")[2] in names})


def drops_forgotten_names(old: Manifest, new: Manifest, blocklist: Blocklist) -> bool:
    """Tell whether a path in `old` holds a forgotten id, and `new` no longer has that name."""
    dropped = _names_in(old) - _names_in(new) if len(blocklist) else set()
    return bool(dropped and dropped & _names_holding_ids(old, blocklist))


def _paths_among(sources: Any) -> list[str]:
    listed = sources if isinstance(sources, list | tuple) else [sources]
    paths = (source for source in listed if isinstance(source, str | os.PathLike))
    return [files.redact(files.absolute(path)) for path in paths]


def _names_in(manifest: Manifest) -> set[str]:
    """Return the name of every folder and file in the paths that a manifest records."""
    paths = {path for record in manifest.seen for path in masked_paths.paths_in(record)}
    if first := manifest.conventions.precedent:
        paths.add(first.origin)
    return {name for path in paths for name in path.split("/")}


def _names_holding_ids(manifest: Manifest, blocklist: Blocklist) -> set[str]:
    """Return the names of folders and files that contain a forgotten id as complete words."""
    pairs = (
        (name, text)
        for name in _names_in(manifest)
        for text in _runs_of_words(masked_paths.split_key(name)[1])
        if not _SHORT_NUMBER.fullmatch(text)
    )
    partitions = _partitions_of_ids(manifest, blocklist, stored_too=True)
    return _holding(pairs, blocklist.on_both_sides(), "rows") | set(partitions.values())


def _runs_of_words(name: str) -> Iterator[str]:
    """Yield each piece of a name that begins and ends at punctuation or at an end of the name."""
    for text in {name, unquote(name)}:
        gaps = [-1, *(gap.start() for gap in re.finditer(r"[\W_]", text)), len(text)]
        yield from (text[a + 1 : b] for a, b in combinations(gaps, 2) if a + 1 < b)


def _partitions_of_ids(
    manifest: Manifest, blocklist: Blocklist, stored_too: bool
) -> dict[str, str]:
    """Map each file in a forgotten id's partition folder, such as `user=ann`, to that folder.

    Files that also store the id in a field are included only with `stored_too`.
    """
    values: dict[Side, list[tuple[tuple[str, str], str]]] = {"rows": [], "columns": []}
    for record in manifest.seen:
        fields = record.get("precedent") or {}
        folders = dict(re.findall(r"/(\w+)=([^/]*)(?=/)", record["name"]))
        for (side, found), (key, value) in product(values.items(), folders.items()):
            field = fields.get(side[:-1], "")
            gives_id = key == field and key not in fields["names"]
            if gives_id or (stored_too and plain(key) == plain(field)):
                found.append(((record["name"], f"{key}={value}"), unquote(value)))
    return dict(pair for side, found in values.items() for pair in _holding(found, blocklist, side))


def _holding(pairs: Iterable[tuple[T, str]], blocklist: Blocklist, side: Side) -> set[T]:
    """Return the first item of each pair whose second item is a forgotten id."""
    found: set[T] = set()
    remaining = iter(pairs)
    while batch := list(islice(remaining, _TEXTS_PER_BATCH)):
        texts = pa.array([text.encode(errors="replace") for _, text in batch], pa.large_string())
        found.update(owner for owner, _ in compress(batch, blocklist.holds(side, texts)))
    return found
