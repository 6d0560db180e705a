"""A store's list of what was written from it, so that forgetting an id can find all of that.

Each entry is made before the first id is written. A result's summary points back at its store, so
that whatever is made from the result is listed too.
"""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from dask_dclbm import files
from dask_dclbm.chunks import token_of
from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.progress import Note, Progress
from dask_dclbm.store.format.manifest import is_store
from dask_dclbm.store.format.segments import checksum, damaged

FOLDER = ".results"
# In place of a result's time or a table's fingerprint, while that is not known yet.
BEGUN = ""

_FINGERPRINT_BYTES = 2**16


@dataclass(frozen=True)
class ResultRecord:
    """A result with the time `created` in its summary, or a table file with its `fingerprint`.

    With neither it is the output folder of a job. `url` is the record's own file, once it is read.
    """

    path: str
    created: str | None = None
    fingerprint: str | None = None
    url: str | None = field(default=None, compare=False)


def record_result(root: str, record: ResultRecord) -> None:
    """Note a result in the store at `root`, if this process may write there."""
    content = _place(record.path, root) | {"created": record.created}
    url = files.join(root, FOLDER, f"{token_of(content)}.json")
    if record.fingerprint is not None:  # A later table at that path takes over the same record.
        content["fingerprint"] = record.fingerprint
    try:
        files.write_atomically(url, json.dumps(content).encode())
    except TransientError:
        raise
    except Exception:
        pass  # A store must be readable where it is not writable. Each driver refuses its way.


def begin_result(
    folder: str, store: str | None, other: str | None = None, version: str | None = None
) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
    """Note that a result of `store` is to be written, which may also name ids of `other`.

    Returns the function that completes the note from the result's summary, and gives the entry to
    add to that summary. A cut keeps the `version` of its fit.
    """
    roots = {root for root in (store, other) if root}
    for root in roots:
        record_result(root, ResultRecord(folder, BEGUN))

    def complete(summary: Mapping[str, Any]) -> dict[str, Any]:
        for root in roots:
            record_result(root, ResultRecord(folder, summary["created"]))
        fitted = version or summary.get("store", {}).get("version")
        return pointing_at(store, fitted, folder) if store else {}

    return complete


@contextmanager
def recording_tables(urls: Iterable[str], stores: Iterable[str | None]) -> Iterator[None]:
    """Note in each of `stores` the table files that the block writes."""
    pairs = list(product({root for root in stores if root}, set(urls)))
    for root, url in pairs:
        record_result(root, ResultRecord(url, fingerprint=BEGUN))
    yield
    for root, url in pairs:
        record_result(root, ResultRecord(url, fingerprint=fingerprint_of(url)))


def fingerprint_of(url: str) -> str:
    """Return what tells a table file from another that has taken its place, if it may be read."""
    try:
        size = (files.info(url) or {"size": 0})["size"]
        return f"{size} {checksum(files.read_bytes(url, max(size - _FINGERPRINT_BYTES, 0), size))}"
    except (PermissionError, InputError):
        return BEGUN


def pointing_at(store: str, version: str | None, folder: str) -> dict[str, Any]:
    """Return the summary's entry for the result in `folder`. `version` is the store's token."""
    return {"store": _place(store, folder) | {"version": version}}


def store_places(folder: str, summary: Mapping[str, Any]) -> list[str]:
    """Return where the store of the result in `folder` may be now, the likelier place first."""
    return _places(summary["store"], folder) if "store" in summary else []


def find_store(places: Sequence[str], progress: Progress) -> str | None:
    """Return the first of `places` that holds a store. Work on a result goes on without one."""
    try:
        if found := next(filter(is_store, places), None):
            return found
        problem, warning = "is no longer there", False
    except (OSError, InputError):
        problem, warning = "cannot be reached", True
    if places:
        text = (
            f"The store '{printable(files.redact(places[-1]))}' of this fit {problem}, so `dclbm "
            "forget` will search what is written now only if it is told where that is."
        )
        progress(Note(text, warning=warning))
    return None


def recorded_results(root: str) -> list[ResultRecord]:
    """Return what was noted in the store at `root`. Some of it may have been deleted since."""
    records = []
    for name in files.names(files.join(root, FOLDER)):
        if not name.endswith(".json") or name.startswith("."):
            continue
        url = files.join(root, FOLDER, name)
        try:
            content = json.loads(files.read_bytes(url))
            (*nearer, path), created = _places(content, root), content["created"]
        except (ValueError, KeyError, TypeError):
            advice = "Delete it, and give the result that it named as --results."
            raise damaged(root, f"{FOLDER}/{name} cannot be read", advice) from None
        path = next(filter(_may_exist, nearer), path)
        records.append(ResultRecord(path, created, content.get("fingerprint"), url))
    return records


def _may_exist(path: str) -> bool:
    try:
        return files.exists(path)
    except PermissionError:
        return True


def _place(path: str, start: str) -> dict[str, Any]:
    """Say where `path` is, also as seen from `start`, since the two may be moved together."""
    place = {"path": files.redact(path)}
    return place if "://" in start + path else place | {"relative": os.path.relpath(path, start)}


def _places(place: Mapping[str, Any], start: str) -> list[str]:
    if "relative" not in place or "://" in start:
        return [place["path"]]
    return [os.path.normpath(os.path.join(start, place["relative"])), place["path"]]
