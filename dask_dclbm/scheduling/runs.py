"""A job's output folder: `runs/<run>/` for each result, and `latest.json` for the one to use."""

import json
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.results.layout import SUMMARY
from dask_dclbm.results.summary import read_summary
from dask_dclbm.workflows.times import timestamp

# The count orders the runs even where clocks disagree. Other names are the user's and stay.
_RUN_NAME = re.compile(r"(\d{6,})-\d{8}T\d{6}Z")


@dataclass(frozen=True)
class RunFolder:
    """The runs of one job. Whoever changes them holds the lock on `path`."""

    path: str

    @property
    def _pointer(self) -> str:
        return files.join(self.path, "latest.json")

    def path_of(self, name: str) -> str:
        """Return the result folder of a run."""
        return files.join(self.path, "runs", name)

    def latest(self) -> str | None:
        """Return the name of the published run, if there is one."""
        if not files.exists(self._pointer):
            return None
        try:
            name = json.loads(files.read_bytes(self._pointer))["run"]
        except (ValueError, KeyError, TypeError):
            name = None
        if not (isinstance(name, str) and _RUN_NAME.fullmatch(name) and self._is_finished(name)):
            raise InputError(
                f"{files.redact(self._pointer)} does not name a finished run. Set its "
                '"run" to a folder of runs/, or delete it to number the clusters afresh.'
            )
        return name

    def summary(self, name: str) -> dict[str, Any]:
        """Return the summary of a finished run."""
        return read_summary(self.path_of(name))

    def finished(self) -> list[str]:
        """Return the names of the finished runs, oldest first."""
        return [name for name in self._names() if self._is_finished(name)]

    def next_name(self) -> str:
        """Return a name that sorts after every run's."""
        count = max(map(_count, self._names()), default=0) + 1
        return f"{count:06d}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"

    def publish(self, name: str) -> None:
        """Point `latest.json` at a finished run, in one step."""
        summary = self.summary(name)
        pointer = {
            "run": name,
            "path": f"runs/{name}",
            "previous": summary["run"]["previous"],
            "published": timestamp(datetime.now(UTC)),
            "n_row_clusters": summary["n_row_clusters"],
            "n_column_clusters": summary["n_column_clusters"],
        }
        files.write_atomically(self._pointer, json.dumps(pointer, indent=2).encode() + b"\n")

    def prune(self, keep: int | None) -> None:
        """Delete unfinished runs, and all but the newest `keep` and the published one."""
        finished = self.finished()
        kept = {*(finished if keep is None else finished[-keep:]), self.latest()}
        for name in self._names():
            if name not in kept:
                # The summary goes first, so that a half-deleted run is no longer a result.
                files.remove(files.join(self.path_of(name), SUMMARY))
                files.remove(self.path_of(name))

    def _is_finished(self, name: str) -> bool:
        return files.exists(files.join(self.path_of(name), SUMMARY))

    def _names(self) -> list[str]:
        filesystem, path = files.locate(files.join(self.path, "runs"))
        listed = filesystem.ls(path, detail=False) if filesystem.isdir(path) else []
        names = (name.rstrip("/").rpartition("/")[2] for name in listed)
        return sorted(filter(_RUN_NAME.fullmatch, names), key=_count)


def _count(name: str) -> int:
    return int(name.partition("-")[0])
