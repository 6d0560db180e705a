"""The time that ages are measured from. An event dated in the future does not set it."""

from collections.abc import Iterable, Iterator

from dask_dclbm.readers.fields.times import horizon
from dask_dclbm.store.manifest import Manifest
from dask_dclbm.store.periods import PERIOD_SECONDS


def present(
    root: str, manifest: Manifest, candidates: Iterable[int | None] | None = None
) -> int | None:
    """Return the time of the newest event that is not in the future, in epoch seconds.

    Where the manifest's newest event is in the future, the answer is among the `candidates`, or
    without those is looked up in the chunks, to the hour. A log that lies wholly in the future,
    such as a simulated one, keeps its newest event.
    """
    limit = horizon()
    if manifest.newest_event is None or manifest.newest_event <= limit:
        return manifest.newest_event
    times = _newest_hours(root, manifest, limit) if candidates is None else candidates
    past = (time for time in times if time is not None and time <= limit)
    return max(past, default=manifest.newest_event)


def _newest_hours(root: str, manifest: Manifest, limit: int) -> Iterator[int]:
    for segment in manifest.segments:
        if "periods" in segment.arrays:
            periods = segment.read(root, "periods")
            if len(past := periods[periods <= limit // PERIOD_SECONDS]):
                yield int(past.max()) * PERIOD_SECONDS
