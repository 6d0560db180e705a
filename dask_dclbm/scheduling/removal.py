"""Remove the outputs that name forgotten ids, each under the lock that its writer takes."""

from collections.abc import Sequence
from contextlib import nullcontext

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.results.format.drafts import remove_result
from dask_dclbm.scheduling.mentions import ID_TABLES
from dask_dclbm.scheduling.outputs import Output
from dask_dclbm.scheduling.runs import RunFolder
from dask_dclbm.store.format.result_records import ResultRecord
from dask_dclbm.store.locks.locking import Hold, exclusive


class OutputRemoval:
    """The paths that are `removed` so far, and the published runs `waiting` for the next run."""

    def __init__(self, outputs: Sequence[Output], records: Sequence[ResultRecord]) -> None:
        self._outputs, self._records = outputs, records
        self.removed: list[str] = []
        self.waiting: list[str] = []

    @property
    def remaining(self) -> list[str]:
        """The paths that are still there, whether waiting or not."""
        return [output.path for output in self._outputs if output.path not in self.removed]

    def carry_out(self) -> None:
        """Remove all that can be removed, and then raise the first failure, if there was one."""
        groups: dict[str, list[Output]] = {}
        for output in reversed(self._outputs):  # A cut may lie inside its result's folder.
            groups.setdefault(output.lock_folder or output.path, []).append(output)
        failures = []
        for group in groups.values():
            try:
                with (
                    exclusive(group[0].lock_folder)
                    if group[0].lock_folder
                    else nullcontext(Hold()) as hold
                ):
                    self._remove(group, hold)
            except (InputError, OSError) as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _remove(self, outputs: Sequence[Output], hold: Hold) -> None:
        if runs := [output for output in outputs if output.job]:
            job = RunFolder(str(runs[0].job))
            names = [run.path.rpartition("/")[2] for run in runs]
            self.waiting += map(job.path_of, job.withdraw(names, job.latest().run, hold))
            self.removed += [run.path for run in runs if run.path not in self.waiting]
        for output in (output for output in outputs if not output.job):
            hold()
            if output.kind == "result":
                remove_result(output.path, last=ID_TABLES)
            else:
                files.remove(output.path)
            self.removed.append(output.path)
            for record in self._records:  # Its path may hold the id too.
                is_job = record.created is None and record.fingerprint is None
                if record.url and record.path == output.path and not is_job:
                    files.remove_file(record.url)
