"""What a store must not keep in its record of the logs that it has read.

The record has digests of each log's bytes, but none of the bytes. It does have the log's path.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.store.blocklist import Blocklist, Side
from dask_dclbm.store.manifest import Manifest

_FORGOTTEN_LOG = "a log that was named after a forgotten id"


def without_expired_logs(manifest: Manifest, now: int, oldest: int, sources: Any) -> Manifest:
    """Drop the records of logs that were already gone before the period `oldest`.

    All their events have expired, so reading them again would add nothing. A log is dated by the
    period `now` at which it is first found gone. One that `sources` name stays, or its absence
    would be an error.
    """
    listed = sources if isinstance(sources, list | tuple) else [sources]
    paths = (source for source in listed if isinstance(source, str | os.PathLike))
    named = {files.redact(files.absolute(path)).rpartition("/")[2] for path in paths}
    seen, departed = [], {}
    for record in manifest.seen:
        if record.get("stamp") == "" and record["name"].rpartition("/")[2] not in named:
            digest = record["taken"]["digest"]
            if (period := manifest.departed.get(digest, now)) < oldest:
                continue
            departed[digest] = period
        seen.append(record)
    return replace(manifest, seen=tuple(seen), departed=departed)


def without_forgotten_names(manifest: Manifest, blocklist: Blocklist) -> Manifest:
    """Take forgotten ids out of the paths of logs, as far as the logs can still be told apart.

    A partition such as `user=ann/` has no other events, so it need not be remembered at all. A log
    such as `ann.csv` may have others, and is known by its path for as long as it is there.
    """
    if not len(blocklist):
        return manifest
    conventions, of_ids = manifest.conventions, _partitions_of_ids(manifest, blocklist)
    origins = [record["precedent"]["origin"] for record in manifest.seen if _has_origin(record)]
    origins += [conventions.precedent.origin] if conventions.precedent else []
    named = _named_after_ids([*origins, *(record["name"] for record in manifest.seen)], blocklist)
    named |= of_ids
    seen = []
    for record in manifest.seen:
        if record["name"] in of_ids:
            continue
        changes: dict[str, Any] = {}
        if record.get("stamp") == "" and record["name"] in named:
            changes["name"] = _FORGOTTEN_LOG
        if _has_origin(record) and record["precedent"]["origin"] in named:
            changes["precedent"] = record["precedent"] | {"origin": _FORGOTTEN_LOG}
        seen.append(record | changes)
    if conventions.precedent and conventions.precedent.origin in named:
        precedent = replace(conventions.precedent, origin=_FORGOTTEN_LOG)
        conventions = replace(conventions, precedent=precedent)
    return replace(manifest, seen=tuple(seen), conventions=conventions)


def logs_named_after_ids(manifest: Manifest, blocklist: Blocklist) -> list[str]:
    """Return the paths that the store still needs, though their file is named by a forgotten id."""
    return sorted(_named_after_ids((record["name"] for record in manifest.seen), blocklist))


def drops_forgotten_names(root: str, old: Manifest, new: Manifest) -> bool:
    """Tell whether `old` knows a log by a forgotten id, and `new` no longer does."""
    names = {record["name"] for record in old.seen} - {record["name"] for record in new.seen}
    return bool(
        names and new.forgotten and _named_after_ids(names, Blocklist.read(root, new.forgotten))
    )


def _has_origin(record: Mapping[str, Any]) -> bool:
    return "origin" in (record.get("precedent") or {})


def _named_after_ids(paths: Iterable[str], blocklist: Blocklist) -> set[str]:
    """Return the paths whose file name is an id and some endings. A number may be anything else."""
    names = ((path, path.rpartition("/")[2]) for path in set(paths))
    stems = [
        (path, name[: dot.start()]) for path, name in names for dot in re.finditer(r"\.|$", name)
    ]
    return _holding([pair for pair in stems if not pair[1].isdecimal()], blocklist.on_both_sides())


def _partitions_of_ids(manifest: Manifest, blocklist: Blocklist) -> set[str]:
    """Return the paths of files whose folder gives them a forgotten row or column."""
    values: dict[Side, list[tuple[str, str]]] = {"rows": [], "columns": []}
    for record in manifest.seen:
        fields = record.get("precedent") or {}
        folders = dict(re.findall(r"/(\w+)=([^/]*)(?=/)", record["name"]))
        for side, found in values.items():
            if (key := fields.get(side[:-1])) in folders and key not in fields["names"]:
                found.append((record["name"], unquote(folders[key])))
    return set().union(*(_holding(found, blocklist, side) for side, found in values.items()))


def _holding(pairs: list[tuple[str, str]], blocklist: Blocklist, side: Side = "rows") -> set[str]:
    """Return the paths of those (path, id) pairs whose id is forgotten."""
    texts = [text.encode(errors="replace") for _, text in pairs]
    held = blocklist.holds(side, pa.array(texts, pa.large_string()))
    return {path for (path, _), is_held in zip(pairs, held, strict=True) if is_held}
