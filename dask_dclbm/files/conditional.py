"""Replace a file only if nobody else has, so that two writers cannot both win."""

from typing import Any

from dask_dclbm.errors import InputError
from dask_dclbm.files.failures import http_status, retrying
from dask_dclbm.files.paths import is_local, is_s3, locate, shown
from dask_dclbm.files.reading import info, read_if_present
from dask_dclbm.files.writing import write_once


class ConflictError(InputError):
    """Another writer has changed the file since it was read."""


def replace_if_unchanged(url: str, expected: bytes | None, content: bytes) -> None:
    """Write `content` at `url`, provided that it holds `expected`. None means no file.

    S3 checks and writes in one step, as do other services when they create a file. Elsewhere the
    check comes just before the write. Raises `ConflictError` if the file holds something else.
    """
    filesystem, _ = locate(url)

    def attempt() -> None:
        # The tag is taken first. If the file changes after that, one of the two checks fails.
        details = info(url) if expected is not None and is_s3(filesystem) else None
        found = read_if_present(url)
        if found == expected:
            if _write_conditionally(url, content, expected is None, (details or {}).get("ETag")):
                return
            found = read_if_present(url)
            if found == expected:
                raise OSError("the service refused a conditional write")
        # A write can succeed and still report a failure. The retry then finds its own content.
        if found != content:
            raise ConflictError(
                f"Another run has changed {shown(url)} since this one read it, so "
                "this one has not replaced it. Try again when the other has finished."
            )

    retrying(url, attempt)


def _write_conditionally(url: str, content: bytes, is_new: bool, tag: str | None) -> bool:
    """Return whether the service accepted the write."""
    filesystem, path = locate(url)
    if is_local(url) or not (is_new or tag):
        write_once(url, content)
        return True
    condition: dict[str, Any] = {"mode": "create"} if is_new else {"IfMatch": tag}
    if is_s3(filesystem):
        condition["chunksize"] = len(content) + 1  # s3fs drops IfMatch from an upload in parts.
    try:
        filesystem.pipe_file(path, content, **condition)
    except Exception as error:
        status = http_status(error)
        if isinstance(error, FileExistsError) or status == 412 or (tag and status == 404):
            return False
        if status != 501 and not isinstance(error, NotImplementedError):
            raise
        write_once(url, content)  # The service has no conditional writes.
    return True
