"""Find the latest run in a job's output folder, which `latest.json` names."""

import json
import re

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.results.format.drafts import is_result
from dask_dclbm.results.format.file_names import SUMMARY

LATEST = "latest.json"
RUNS = "runs"
# The count orders the runs even where clocks disagree. Other names are left alone.
RUN_NAME = re.compile(r"(\d{6,})-\d{8}T\d{6}Z")


def is_job_output(folder: files.PathLike) -> bool:
    """Tell whether a job has published or begun a run in `folder`."""
    entries = files.names(folder)
    runs = files.names(files.join(folder, RUNS)) if RUNS in entries else []
    return any(map(RUN_NAME.fullmatch, runs))


def run_named_by(content: bytes, folder: str) -> str:
    """Return the finished run that `content`, the `latest.json` of `folder`, names."""
    try:
        name = json.loads(content)["run"]
    except (ValueError, KeyError, TypeError):
        name = None
    is_name = isinstance(name, str) and RUN_NAME.fullmatch(name)
    if not (is_name and files.exists(files.join(folder, RUNS, name, SUMMARY))):
        raise InputError(
            f"{files.shown(files.join(folder, LATEST))} does not name a finished run. Set its "
            '"run" to a folder of runs/, or delete it to number the clusters afresh.'
        )
    return str(name)


def published_run(path: files.PathLike) -> str | None:
    """Return the folder of the latest run, or None if `path` is no job's output folder.

    A folder that itself holds a result is not taken as a job's output.
    """
    folder = files.absolute(path)
    if not is_job_output(folder) or is_result(folder):
        return None
    content = files.read_if_present(files.join(folder, LATEST))
    if content is None:
        raise InputError(
            f"{files.shown(path)} is the output folder of a job, but has no {LATEST}, so no run is "
            "published. Run the job, or give one of the folders in its runs/."
        )
    return files.join(folder, RUNS, run_named_by(content, folder))
