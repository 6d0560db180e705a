"""Retention: which events an append deletes as too old, and which it moves to the archive."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.store.format.manifest import Manifest
from dask_dclbm.store.format.periods import ALL_EVENTS, EPOCH, PERIOD_SECONDS, TimeView
from dask_dclbm.store.ingest.building import WriteTarget
from dask_dclbm.store.removal.pruning import Removal, prune
from dask_dclbm.store.removal.source_records import without_expired_logs

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime

# If new events would expire all the old ones and leave less than this share of the nonzeros, their
# dates are probably wrong.
_MIN_SHARE_LEFT = 0.01


@dataclass(frozen=True)
class Retention:
    """Events of age `retain` or more are removed. Those too old for `view` go to the archive.

    Ages are from the newest event, or for `retain` from the view's `as_of` if that is earlier.
    """

    retain: timedelta | None = None
    view: TimeView = ALL_EVENTS

    def __post_init__(self) -> None:
        if self.retain is None:
            return
        if self.retain < timedelta(seconds=PERIOD_SECONDS):
            raise InputError(
                f"--retain is {self.retain}, but a store keeps times to the hour. Give 1h or more."
            )
        if self.view.window and self.retain < self.view.window:
            days = (f"{span / timedelta(days=1):g}d" for span in (self.retain, self.view.window))
            raise InputError(
                "--retain is {}, which is shorter than the window of {}, so events would leave the "
                "disk while they still count. Give --retain at least as long.".format(*days)
            )

    def oldest_kept(self, newest_event: int | None) -> int | None:
        """Return the first period that stays on disk, or None if all do."""
        if self.retain is None or newest_event is None:
            return None
        now = EPOCH + timedelta(seconds=newest_event)
        moments = {None, self.view.as_of}
        return min(TimeView(self.retain, as_of=moment).span(now).oldest for moment in moments)

    def archive_before(self, newest_event: int | None) -> int | None:
        """Return the first period that the view uses, or None if no earlier period is retained."""
        if newest_event is None or not (self.view.window or self.view.half_life):
            return None
        first = self.view.span(EPOCH + timedelta(seconds=newest_event)).oldest
        oldest = self.oldest_kept(newest_event)
        return first if oldest is None or oldest < first else None

    def apply(
        self, target: WriteTarget, old: Manifest, new: Manifest, sources: Any, runtime: Runtime
    ) -> Manifest:
        """Return `new`, which is `old` after an append of `sources`, without what has expired."""
        if self.retain is None or not new.nnz:
            return new
        oldest = self.oldest_kept(new.newest_event)
        if oldest is None or new.newest_event is None:
            raise InputError(
                f"The events of the store {files.shown(target.root)} have no times, so "
                "--retain cannot apply. Give --time, with --rebuild if the store exists."
            )
        left = prune(target, new, Removal(oldest), runtime).manifest
        expires_all_old = (
            old.newest_event is not None and old.newest_event // PERIOD_SECONDS < oldest
        )
        if expires_all_old and left.nnz < _MIN_SHARE_LEFT * old.nnz:
            raise InputError(
                f"New events dated up to {_day(new.newest_event)} would make --retain remove all "
                f"that the store holds, which ends on {_day(old.newest_event or 0)}, and leave "
                f"{left.nnz:,} of {old.nnz:,} nonzeros. Nothing was changed. Correct their "
                "times, or if they are right, give --rebuild."
            )
        last = max((chunk.newest or 0 for chunk in left.chunks), default=0)
        now = max(new.newest_event // PERIOD_SECONDS, last)
        return without_expired_logs(left, now, oldest, sources)


def _day(seconds: int) -> str:
    return (EPOCH + timedelta(seconds=seconds)).date().isoformat()
