"""Folders that Spark Structured Streaming writes, where only the committed files are data.

Spark leaves the files of failed tasks beside the others, and writes their events again. It lists
the files of each finished batch in `_spark_metadata/N`, and now and then all of them in
`_spark_metadata/N.compact`.
"""

import json
import re
from contextlib import suppress
from functools import partial
from typing import IO
from urllib.parse import unquote

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.input_files import InputFile

LOG_FOLDER = "_spark_metadata"

_BATCH_NAME = re.compile(r"([0-9]+)(\.compact)?")
_REMEDY = (
    f"Restore it. To read every file, though failed tasks may have repeated events, move "
    f"{LOG_FOLDER} out of the folder"
)


class SparkSinks:
    """Tells which files Spark has not committed. It looks at each folder once."""

    def __init__(self) -> None:
        self._logs: dict[str, _CommitLog | None] = {}

    def is_uncommitted(self, file: InputFile) -> bool:
        """Tell whether `file` is in a streaming folder, or a partition of one, that omits it."""
        folder, _, path = file.url.rpartition("/")
        # On remote storage each look costs a request, so it is spent only on Spark's own names.
        if "://" in folder and not path.startswith("part-"):
            return False
        while folder and not folder.endswith(":/"):
            if folder not in self._logs:
                self._logs[folder] = _CommitLog(folder) if _has_log(folder) else None
            if log := self._logs[folder]:
                return not log.lists(path)
            folder, _, name = folder.rpartition("/")
            if "=" not in name:
                break
            path = f"{name}/{path}"
        return False


class _CommitLog:
    """The files that the finished batches of one streaming folder have added."""

    def __init__(self, folder: str) -> None:
        self._url = files.join(folder, LOG_FOLDER)
        found = filter(None, map(_BATCH_NAME.fullmatch, files.names(self._url)))
        names = {int(match[1]): match[0] for match in found}
        first = max((number for number in names if names[number].endswith("compact")), default=0)
        numbers = sorted(number for number in names if number >= first)
        self._missing = next((n for n, number in enumerate(numbers, first) if n != number), None)
        self._paths: dict[str, set[str]] = {}  # By the name of the file.
        for number in numbers:
            url = files.join(self._url, names[number])
            files.read_with(url, partial(self._add_batch, url))

    def lists(self, path: str) -> bool:
        """Tell whether the file at `path` within the folder is committed."""
        # The log has absolute addresses, and the folder may have been copied since.
        logged = self._paths.get(path.rpartition("/")[2], ())
        if any(f"/{address}".endswith(f"/{path}") for address in logged):
            return True
        if self._missing is not None:
            raise InputError(
                f"{printable(files.redact(self._url))} lacks batch {self._missing}, so it cannot "
                f"show whether Spark committed {printable(path)}. {_REMEDY}."
            )
        return False

    def _add_batch(self, url: str, batch: IO[bytes]) -> None:
        try:
            if batch.readline().strip() != b"v1":
                raise ValueError("its first line is not 'v1'")
            for entry in map(json.loads, filter(bytes.strip, batch)):
                address = unquote(entry["path"])
                named_alike = self._paths.setdefault(address.rpartition("/")[2], set())
                if entry.get("action") == "delete":
                    named_alike.discard(address)
                else:
                    named_alike.add(address)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read {files.shown(url)}, which lists the files that Spark "
                f"committed: it is damaged or of a later version ({printable(error, 100)}). "
                f"{_REMEDY}."
            ) from None


def _has_log(folder: str) -> bool:
    with suppress(PermissionError):  # Rights may cover a file or a partition and nothing above.
        return files.kind(files.join(folder, LOG_FOLDER)) == "directory"
    return False
