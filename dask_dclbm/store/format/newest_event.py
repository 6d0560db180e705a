"""Find the time of a store's newest event, from which the ages of events are measured.

An event dated in the future does not count, unless the store holds no others.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from dask_dclbm.readers.fields.times import horizon
from dask_dclbm.store.format.manifest import ChunkRecord, Manifest
from dask_dclbm.store.format.periods import PERIOD_SECONDS

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime


def newest_until(times: Iterable[int | None], limit: int) -> int | None:
    """Return the newest of `times` that is not after `limit`. If all are, return the newest."""
    known = [time for time in times if time is not None]
    return max([time for time in known if time <= limit] or known, default=None)


def find_newest_event(root: str, manifest: Manifest, runtime: Runtime | None = None) -> int | None:
    """Return the time of the newest event in the chunks of `manifest`, in epoch seconds.

    Chunks keep only hours. The time that the manifest records supplies the seconds if it is in the
    right hour, and is otherwise ignored, since its event may have been removed.
    """
    recorded = manifest.newest_event
    if recorded is None:
        return None
    limit, recorded_hour = horizon(), recorded // PERIOD_SECONDS
    last_past_hour = limit // PERIOD_SECONDS - 1
    if recorded <= limit:
        last_past_hour = max(last_past_hour, recorded_hour)
    hours, undecided = [], []
    for chunk in (chunk for chunk in manifest.chunks if chunk.nnz):
        if chunk.oldest is None or chunk.oldest <= last_past_hour < (chunk.newest or 0):
            undecided.append(chunk)
        else:
            hours.append(chunk.newest)
    shared = root, last_past_hour
    if runtime and undecided:
        hours += runtime.map("find newest", _newest_hour, undecided, shared)
    else:
        hours += [_newest_hour(chunk, shared) for chunk in undecided]
    hour = newest_until(hours, last_past_hour)
    if hour is None:
        return None
    return recorded if hour == recorded_hour else hour * PERIOD_SECONDS


def _newest_hour(chunk: ChunkRecord, shared: tuple[str, int]) -> int | None:
    root, last_past_hour = shared
    hours = []
    for segment in chunk.segments:
        if "periods" in segment.arrays:
            periods = segment.read(root, "periods")
            past = periods[periods <= last_past_hour]
            hours.append(int((past if len(past) else periods).max()))
    return newest_until(hours, last_past_hour)
