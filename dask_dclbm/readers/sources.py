"""From what the user names (paths, globs, folders, URLs, streams, tables) to a list of files."""

import glob
import os
import re
import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import IO, Any
from urllib.parse import unquote

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.content import BLOCK_BYTES, InputFile
from dask_dclbm.readers.events import counted

# Found beside logs, in folders and by globs. A file that is named outright is always read.
_NOT_A_LOG = re.compile(
    r"(^|/)[._]|(^|/)~\$|\.zarr/|_\$folder\$$|~$"
    r"|(^|/)(readme|license|licence)(\.\w+)?$|(^|/)(success|thumbs\.db|desktop\.ini)$"
    r"|\.(crc|md5|sha\d+|done|lock|tmp|temp|part|partial|crdownload|inprogress|swp|bak|orig"
    r"|md|rst|toml|ya?ml|html|pdf|png|jpe?g|py|ipynb|sh)$",
    re.IGNORECASE,
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Spool:
    """A folder for copies of what can be read only once. It goes when the plan does."""

    def __init__(self, scratch: str | None) -> None:
        parent = files.absolute(scratch or tempfile.gettempdir())
        self._folder = files.join(parent, f"dclbm-input-{uuid.uuid4().hex}")
        self._remove: weakref.finalize | None = None

    def new_url(self) -> str:
        """Return where one more copy can be written."""
        if self._remove is None:
            self._remove = weakref.finalize(self, files.remove, self._folder)
            if files.is_local(self._folder):
                os.makedirs(files.locate(self._folder)[1], exist_ok=True)
        return files.join(self._folder, uuid.uuid4().hex)

    def copy(self, stream: IO[bytes], name: str) -> InputFile:
        """Return a file that holds the rest of `stream`."""
        url = self.new_url()
        filesystem, path = files.locate(url)
        with filesystem.open(path, "wb") as copy:
            shutil.copyfileobj(stream, copy, BLOCK_BYTES)
        return InputFile(url, name, filesystem.size(path))

    def clear(self) -> None:
        """Delete the copies."""
        if self._remove is not None:
            self._remove()


def list_inputs(
    sources: Any, spool: Spool, known: Collection[str], may_be_empty: bool
) -> tuple[list[InputFile], list[str]]:
    """Return the files of `sources`, each once, and notes. Paths in `known` may be missing."""
    found: dict[str, InputFile] = {}
    notes: list[str] = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if not isinstance(source, str | os.PathLike):
            from dask_dclbm.readers.frames import spool_table

            listed = spool_table(source, spool)
        elif source == "-":
            listed = [spool.copy(sys.stdin.buffer, "standard input")]
        else:
            listed = _list_path(files.absolute(source), spool, known, notes)
            if not listed:
                name = printable(files.redact(source))
                if not may_be_empty:
                    raise InputError(f"No file to read at {name}. Check the path or the pattern.")
                notes.append(f"No file to read at {name}.")
        found.update((file.url, file) for file in listed)
    return list(found.values()), notes


def stamp_sources(sources: Sequence[files.PathLike]) -> list[tuple[str, str]] | None:
    """Return each file's name and a stamp that changes when it is written, without reading it.

    Returns None if a source is a stream, which could only be told by reading it.
    """
    urls = [files.absolute(source) for source in sources]
    if "-" in sources or any(map(_is_stream, urls)):
        return None
    return [(file.name, file.stamp) for file in list_inputs(urls, Spool(None), (), False)[0]]


def list_rotations(file: InputFile) -> list[InputFile]:
    """Return the files beside `file`, or one folder down, that rotation may have made of it."""
    filesystem, path = files.locate(file.url)
    folder, _, name = path.rpartition("/")
    stem = name.split(".")[0]
    return [
        _describe(_url_of(file.url, folder, other), details)
        for other, details in sorted(filesystem.find(folder, maxdepth=2, detail=True).items())
        if other != path
        and other.rpartition("/")[2].startswith(stem)
        and details["type"] == "file"
        and not _NOT_A_LOG.search(other[len(folder) :])
    ]


def _list_path(url: str, spool: Spool, known: Collection[str], notes: list[str]) -> list[InputFile]:
    filesystem, path = files.locate(url)
    name = files.redact(url)
    try:
        if _is_stream(url):
            local = files.is_local(url)
            with open(path, "rb") if local else filesystem.open(path, block_size=0) as stream:
                return [spool.copy(stream, name)]
        if not filesystem.exists(path):
            if glob.has_magic(path) or name in known:
                return _list_pattern(url, notes) if glob.has_magic(path) else []
            raise FileNotFoundError(path)
        if filesystem.isdir(path):
            return _keep_logs(url, path, filesystem.find(path, detail=True), notes)
        return [_describe(url, _details(url, filesystem.info(path)))]
    except FileNotFoundError:
        raise InputError(f"No such file or folder: {printable(name)}. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # Each remote file system has errors of its own.
        if files.is_local(url) and not isinstance(error, PermissionError):
            raise
        cause = printable(files.redact(error), 200)
        raise InputError(f"Cannot read {printable(name)}: {cause}") from None


def _is_stream(url: str) -> bool:
    if "://" in url:
        return url.startswith(("http://", "https://"))  # Not every server can send a range.
    special = os.path.exists(url) and not (os.path.isfile(url) or os.path.isdir(url))
    return special or url.startswith(("/dev/fd/", "/dev/stdin"))


def _list_pattern(url: str, notes: list[str]) -> list[InputFile]:
    filesystem, pattern = files.locate(url)
    root = re.split(r"[*?\[]", pattern)[0].rpartition("/")[0]
    found: dict[str, Any] = {}
    for path, details in filesystem.glob(pattern, detail=True).items():
        found.update(filesystem.find(path, detail=True) if _is_folder(details) else {path: details})
    return _keep_logs(url, root, found, notes)


def _keep_logs(url: str, root: str, found: dict[str, Any], notes: list[str]) -> list[InputFile]:
    kept, passed_over = [], []
    for path, listed in sorted(found.items()):
        member = _url_of(url, root, path)
        details = _details(member, listed)
        # Partition folders may begin with an underscore.
        below = re.sub(r"/[^/]*=[^/]*(?=/)", "", path[len(root) :])
        if details["type"] == "file" and not _NOT_A_LOG.search(below):
            kept.append(_describe(member, details))
        elif not path.endswith("/"):
            passed_over.append(below.lstrip("/"))
    if passed_over:
        names = printable(", ".join(passed_over[:5]), 200) + ", …" * (len(passed_over) > 5)
        notes.append(f"Passed over {counted(len(passed_over), 'file')} by name: {names}.")
    return kept


def _is_folder(details: dict[str, Any]) -> bool:
    return bool(details["type"] == "directory")


def _details(url: str, listed: dict[str, Any]) -> dict[str, Any]:
    """Return the details of a file, or of the file that it links to."""
    filesystem, path = files.locate(url) if listed.get("islink") else (None, "")
    if filesystem is None or not os.path.exists(path):
        return listed
    if os.path.isdir(path):
        raise InputError(
            f"{printable(path)} is a link to a folder, which is not followed. "
            "Name it as a source of its own."
        )
    return dict(filesystem.info(os.path.realpath(path)))


def _url_of(url: str, root: str, path: str) -> str:
    """Return the URL of `path`, with the protocol and login by which `url` reaches `root`."""
    if "://" not in url:
        return path
    protocol, _, rest = url.rpartition("://")
    if root and root in rest:
        return f"{protocol}://{rest[: rest.index(root)]}{path}"
    return str(files.locate(url)[0].unstrip_protocol(path))


def _describe(url: str, details: dict[str, Any]) -> InputFile:
    keys = ("mtime", "LastModified", "last_modified", "updated", "created")
    moment = next((details[key] for key in keys if details.get(key)), 0.0)
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    marks = [details.get(key) for key in ("size", "ETag", "etag", "ino", *keys)]
    folders = [part.partition("=") for part in url.split("/")[:-1] if re.match(r"\w+=", part)]
    return InputFile(
        url=url,
        name=files.redact(url),
        size=details["size"],
        stamp=" ".join(str(mark) for mark in marks if mark is not None),
        modified=moment.timestamp() if isinstance(moment, datetime) else float(moment),
        partition=tuple((key, unquote(value.replace(_HIVE_NULL, ""))) for key, _, value in folders),
        scope="/".join(map("".join, folders)),
    )
