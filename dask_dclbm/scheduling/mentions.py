"""Find the results that name forgotten ids, and remove them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.progress import Note
from dask_dclbm.results import file_names, load_result
from dask_dclbm.results.checksums import damaged, read_listing, shown
from dask_dclbm.results.drafts import is_result, remove_result
from dask_dclbm.runtime import Runtime
from dask_dclbm.scheduling.runs import RunFolder
from dask_dclbm.store.blocklist import Blocklist, Side
from dask_dclbm.store.locking import exclusive
from dask_dclbm.store.result_records import ResultRecord

# Whatever else in a result names a member, one of these tables does too.
_TABLES: dict[str, Side] = {
    file_names.ROWS: "rows",
    file_names.ROW_CHANGES: "rows",
    file_names.COLUMNS: "columns",
    file_names.COLUMN_CHANGES: "columns",
}


@dataclass(frozen=True)
class Candidate:
    """A result that may name an id. `job` is the output folder that it is a run of, if any."""

    path: str
    created: str | None = None
    job: str | None = None


def candidates_at(path: files.PathLike) -> list[Candidate]:
    """Return the result at `path`, or the runs of the job whose output folder it is."""
    folder = files.absolute(path)
    if is_result(folder):
        job = RunFolder.holding(folder)
        return [Candidate(folder, job=job.path if job else None)]
    if not {"runs", "latest.json"} & set(files.names(folder)):
        raise InputError(
            f"{shown(path)} is neither a result nor the output folder of a job. Give one of those "
            "as --results."
        )
    return _runs_of(folder)


def recorded_candidates(records: Sequence[ResultRecord]) -> list[Candidate]:
    """Return those of a store's recorded results that are still there."""
    found = []
    for record in records:
        if record.created is None:
            found += _runs_of(record.path)
        elif is_result(record.path):
            found.append(Candidate(record.path, record.created))
    return found


def find_mentions(
    candidates: Sequence[Candidate], blocklist: Blocklist, runtime: Runtime
) -> list[Candidate]:
    """Return the results that name an id of `blocklist`. One that cannot be read is a warning."""
    found: dict[str, Candidate] = {}
    is_one_sided = False
    for candidate in dict.fromkeys(candidates):
        if candidate.path in found:
            continue
        try:
            result = load_result(candidate.path)
            if candidate.created not in (None, result.summary["created"]):
                continue  # Another fit has replaced it, perhaps of other data.
            sought = blocklist.on_both_sides() if result.summary.get("directed") else blocklist
            is_one_sided |= len(sought) > len(blocklist)
            parts = [name for name in read_listing(result.path) if name.split("/")[0] in _TABLES]
            if any(runtime.map_in_driver(_Search(result.path, sought), parts)):
                found[candidate.path] = candidate
        except (InputError, PermissionError) as error:
            text = f"{shown(candidate.path)} could not be searched, and stays as it is: {error}"
            runtime.progress(Note(text, warning=True))
    if is_one_sided:
        text = (
            "The store is fitted as a network, where an id is both a row and a column. To forget "
            "a node, give it in both --rows and --columns."
        )
        runtime.progress(Note(text, warning=True))
    return sorted(found.values(), key=lambda candidate: candidate.path)


def remove_results(results: Sequence[Candidate]) -> list[str]:
    """Remove `results`, and return the published runs that stay until their job's next run."""
    waiting: list[str] = []
    for job in dict.fromkeys(result.job for result in results if result.job):
        names = [result.path.rpartition("/")[2] for result in results if result.job == job]
        runs = RunFolder(job)
        with exclusive(job) as hold:
            waiting += map(runs.path_of, runs.withdraw(names, runs.latest().run, hold))
    for result in results:
        if result.job is None:
            remove_result(result.path, last=_TABLES)
    return waiting


def _runs_of(folder: str) -> list[Candidate]:
    runs = RunFolder(folder)
    return [Candidate(runs.path_of(name), job=folder) for name in runs.finished_since(None)]


@dataclass(frozen=True)
class _Search:
    """Tells whether a table of the result in `folder` names an id of `blocklist`."""

    folder: str
    blocklist: Blocklist

    def __call__(self, name: str) -> bool:
        content = files.read_if_present(files.join(self.folder, name))
        if content is None:  # A removal was cut short.
            return False
        side = _TABLES[name.split("/", maxsplit=1)[0]]
        try:
            batches = pq.ParquetFile(pa.BufferReader(content)).iter_batches(columns=["id"])
            return any(self.blocklist.holds(side, batch["id"]).any() for batch in batches)
        except (pa.ArrowException, OSError, KeyError):
            raise damaged(self.folder, name, "cannot be read") from None
