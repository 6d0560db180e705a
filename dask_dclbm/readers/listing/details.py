"""Interpret the details that fsspec gives about a file."""

import os
import re
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content.input_files import InputFile

Details = dict[str, Any]

_TIME_KEYS = ("mtime", "LastModified", "last_modified", "updated", "created")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def list_folder(url: str, prefix: str = "") -> dict[str, Details]:
    """Return the details of a folder's entries by `prefix` + name. Folders end in a slash."""
    listed = {}
    for details in files.entries(url):
        is_folder = details["type"] == "directory" and not details.get("islink")
        name = details["name"].rstrip("/").rpartition("/")[2]
        listed[prefix + name + "/" * is_folder] = details
    return listed


def modified_at(details: Details) -> float:
    """Return when a file was written, in seconds since 1970, or 0 if its storage does not say."""
    moment = next((details[key] for key in _TIME_KEYS if details.get(key)), 0.0)
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    return moment.timestamp() if isinstance(moment, datetime) else float(moment)


def follow_link(url: str, listed: Details) -> Details:
    """Return the details of a file, or of the file that it links to if there is one."""
    if not (listed.get("islink") and files.is_local(url)):
        return listed
    path = files.locate(url)[1]
    details = files.info(os.path.realpath(path)) or listed
    if details["type"] == "directory":
        raise InputError(
            f"{printable(path)} is a link to a folder, which is not followed. "
            "Name it as a source of its own."
        )
    return details


def stamp_of(details: Details) -> str:
    """Return a text that changes whenever the file is written."""
    marks = [details.get(key) for key in ("size", "ETag", "etag", "ino", *_TIME_KEYS)]
    return " ".join(str(mark) for mark in marks if mark is not None)


def describe_file(url: str, details: Details) -> InputFile:
    """Return the `InputFile` at `url`, with the partitions that its folders name."""
    folders = [part.partition("=") for part in url.split("/")[:-1] if re.match(r"\w+=", part)]
    return InputFile(
        url=url,
        name=files.redact(url),
        size=details["size"],
        stamp=stamp_of(details),
        modified=modified_at(details),
        partition=tuple((key, unquote(value.replace(_HIVE_NULL, ""))) for key, _, value in folders),
        scope="/".join(map("".join, folders)),
    )
