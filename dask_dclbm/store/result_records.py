"""Where the results that were fitted on a store are, so that forgetting an id can find them."""

import json
import os
from dataclasses import dataclass

from dask_dclbm import files
from dask_dclbm.chunks import token_of
from dask_dclbm.errors import TransientError
from dask_dclbm.store.segments import damaged

FOLDER = ".results"


@dataclass(frozen=True)
class ResultRecord:
    """A result with the time `created` in its summary, or with None the output folder of a job."""

    path: str
    created: str | None = None


def record_result(root: str, record: ResultRecord) -> None:
    """Note a result in the store at `root`, if this process may write there."""
    content = {"path": files.redact(record.path), "created": record.created}
    if "://" not in root + record.path:  # The two may be moved together, or mounted elsewhere.
        content["relative"] = os.path.relpath(record.path, root)
    url = files.join(root, FOLDER, f"{token_of(content)}.json")
    try:
        files.write_atomically(url, json.dumps(content).encode())
    except TransientError:
        raise
    except Exception:
        pass  # A store must be readable where it is not writable. Each driver refuses its way.


def recorded_results(root: str) -> list[ResultRecord]:
    """Return what was noted in the store at `root`. Some of it may have been deleted since."""
    records = []
    for name in files.names(files.join(root, FOLDER)):
        if not name.endswith(".json") or name.startswith("."):
            continue
        try:
            content = json.loads(files.read_bytes(files.join(root, FOLDER, name)))
            path, created = content["path"], content["created"]
        except (ValueError, KeyError, TypeError):
            advice = "Delete it, and give the result that it named as --results."
            raise damaged(root, f"{FOLDER}/{name} cannot be read", advice) from None
        if "relative" in content and "://" not in root:
            beside = os.path.normpath(os.path.join(root, content["relative"]))
            path = beside if files.exists(beside) else path
        records.append(ResultRecord(path, created))
    return list(dict.fromkeys(records))
