"""A job's output folder: `runs/<run>/` for each result, and `latest.json` for the one to use."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from dask_dclbm import files
from dask_dclbm.inputs.time_views import timestamp
from dask_dclbm.results.format.file_names import SUMMARY
from dask_dclbm.results.format.summary import read_summary
from dask_dclbm.results.reading.published_runs import LATEST, RUN_NAME, RUNS, run_named_by
from dask_dclbm.store.locks.locking import Hold

# This file lists the runs to delete. The published run is deleted once another has replaced it.
WITHDRAWN = "withdrawn.txt"


@dataclass(frozen=True)
class Pointer:
    """The run that `latest.json` names, and the bytes of that file. Both are None without one."""

    run: str | None
    content: bytes | None


@dataclass(frozen=True)
class RunFolder:
    """The runs of one job. Whoever changes them holds the lock on `path`."""

    path: str

    @classmethod
    def holding(cls, result: str) -> "RunFolder | None":
        """Return the folder of the job that the result at an absolute path is a run of, if any."""
        runs, _, name = result.rpartition("/")
        is_run = runs.endswith(f"/{RUNS}") and RUN_NAME.fullmatch(name)
        return cls(files.parent(runs)) if is_run else None

    @property
    def _pointer(self) -> str:
        return files.join(self.path, LATEST)

    def path_of(self, name: str) -> str:
        """Return the result folder of a run."""
        return files.join(self.path, RUNS, name)

    def latest(self) -> Pointer:
        """Return what `latest.json` says now."""
        content = files.read_if_present(self._pointer)
        return Pointer(None if content is None else run_named_by(content, self.path), content)

    def summary(self, name: str) -> dict[str, Any]:
        """Return the summary of a finished run."""
        return read_summary(self.path_of(name))

    def finished_since(self, latest: str | None) -> list[str]:
        """Return the names of the published run and of later finished ones, oldest first."""
        later = _after(latest, self._names())
        return [*([latest] if latest else []), *filter(self._is_finished, later)]

    def unfinished(self) -> list[str]:
        """Return the names of the runs that are half written or half deleted."""
        return [name for name in self._names() if not self._is_finished(name)]

    def next_name(self) -> str:
        """Return a name that sorts after every run's."""
        count = max(map(_count, self._names()), default=0) + 1
        return f"{count:06d}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"

    def publish(self, name: str, replaced: Pointer) -> None:
        """Point `latest.json` at a finished run, in one step, unless it is no longer `replaced`."""
        summary = self.summary(name)
        pointer = {
            "run": name,
            "path": f"runs/{name}",
            "previous": summary["run"]["previous"],
            "published": timestamp(datetime.now(UTC)),
            "n_row_clusters": summary["n_row_clusters"],
            "n_column_clusters": summary["n_column_clusters"],
        }
        content = json.dumps(pointer, indent=2).encode() + b"\n"
        files.replace_if_unchanged(self._pointer, replaced.content, content)

    def prune(self, keep: int | None, published: str | None, since: str | None, hold: Hold) -> None:
        """Delete unfinished runs after `since`, and all but the newest `keep` and the `published`.

        An earlier call has checked the runs up to `since`, so they are not looked up again.
        """
        names = self._names()
        unfinished = {name for name in _after(since, names) if not self._is_finished(name)}
        finished = [name for name in names if name not in unfinished]
        kept = {*(finished if keep is None else finished[-keep:]), published}
        for name in names:
            if name not in kept:
                self._remove(name, hold)

    def withdraw(self, names: list[str], published: str | None, hold: Hold) -> list[str]:
        """Delete these runs and any withdrawn earlier, except the `published` one.

        Returns that run if it is waiting to be deleted. The names are written to a file first, so
        that the next call can finish the work after a kill.
        """
        listing = files.join(self.path, WITHDRAWN)
        earlier = (files.read_if_present(listing) or b"").decode(errors="replace").split()
        wanted = sorted(filter(RUN_NAME.fullmatch, {*names, *earlier}))
        if names:
            hold()
            files.write_atomically(listing, "".join(f"{name}\n" for name in wanted).encode())
        for name in wanted:
            if name != published:
                self._remove(name, hold)
        if published in wanted:
            return [published]
        files.remove_file(listing)
        return []

    def _remove(self, name: str, hold: Hold) -> None:
        # Confirming the lock after the listing proves that no later writer's run was listed.
        hold()
        # The summary goes first, so that a half-deleted run is no longer a result.
        files.remove_file(files.join(self.path_of(name), SUMMARY))
        files.remove(self.path_of(name))

    def _is_finished(self, name: str) -> bool:
        return files.exists(files.join(self.path_of(name), SUMMARY))

    def _names(self) -> list[str]:
        names = files.names(files.join(self.path, RUNS))
        return sorted(filter(RUN_NAME.fullmatch, names), key=_count)


def _after(run: str | None, names: list[str]) -> list[str]:
    return names[names.index(run) + 1 :] if run in names else names


def _count(name: str) -> int:
    return int(name.partition("-")[0])
