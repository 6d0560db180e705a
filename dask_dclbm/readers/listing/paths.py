"""From what the user names (paths, globs, folders, URLs, streams, frames) to files and tables."""

import errno
import glob
import os
import re
import shutil
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import unquote

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.files.paths import is_s3
from dask_dclbm.readers.content.fetching import download
from dask_dclbm.readers.content.input_files import BLOCK_BYTES, InputFile
from dask_dclbm.readers.content.spool import Spool
from dask_dclbm.readers.events import counted
from dask_dclbm.readers.listing.searching import (
    TIME_KEYS,
    Details,
    FileSearch,
    list_folder,
    may_be_log,
    modified_at,
)
from dask_dclbm.readers.listing.spark_sinks import LOG_FOLDER, SparkSinks
from dask_dclbm.readers.listing.table_folders import (
    TablePlace,
    may_belong_to_table,
    table_around,
    table_at,
    table_of_metadata,
)

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_WEB = ("http://", "https://")  # Read as streams, since not every server can send a range.
_UNCOMMITTED = (
    f"Spark does not list it as committed in {LOG_FOLDER}, so it may be unfinished or repeat the "
    "events of other files."
)

Found = InputFile | TablePlace


class Listing:
    """The plain `files` and the `tables` of some sources, each once, and what to say of them.

    A source whose name is among the `known` files or the `known_tables` may be missing.
    """

    def __init__(
        self,
        sources: Any,
        spool: Spool,
        known: Collection[str] = (),
        known_tables: Collection[str] = (),
        may_be_empty: bool = False,
        first_rules: bool = False,
    ) -> None:
        self._first_rules = first_rules  # As in `Conventions`.
        self.notes: list[str] = []
        self.warnings: list[tuple[str, str]] = []  # Each with the label of its file.
        self._sinks = SparkSinks()
        self._spool, self._known, self._known_tables = spool, known, known_tables
        self._searches: list[FileSearch] = []
        self._missing: set[str] = set()
        self._logins: dict[str, str] = {}  # Each remote host or bucket, as the sources spell it.
        self._names: dict[str, set[str]] = {}  # In each remote folder that was looked into.
        self._outside_tables: set[str] = set()  # Folders that are known to be in no table.
        found: list[Found] = []
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            found += self._list_source(source, may_be_empty)
        self.files = list({one.url: one for one in found if isinstance(one, InputFile)}.values())
        self.tables = list({one: None for one in found if isinstance(one, TablePlace)})
        for table in self.tables:
            table.require_readable()

    def shows_gone(self, name: str) -> bool:
        """Tell whether the file `name`, if it is not among `files`, is known not to exist."""
        for search in self._searches:
            folder = files.join(files.redact(search.folder), "")
            if name.startswith(folder) and search.takes(name[len(folder) :]):
                return True
        return name in self._missing

    def finds_gone(self, name: str) -> bool:
        """Tell the same by asking the storage. A file that may not be asked about is not gone."""
        with suppress(PermissionError):
            if "://" not in name:
                return not files.exists(name)
            if (host := _host(name)) in self._logins:
                folder, _, last = (self._logins[host] + name[len(host) :]).rpartition("/")
                if folder not in self._names:
                    self._names[folder] = set(files.names(folder))
                return last not in self._names[folder]
        return False

    def _list_source(self, source: Any, may_be_empty: bool) -> Sequence[Found]:
        if not isinstance(source, str | os.PathLike):
            from dask_dclbm.readers.sources.frames import spool_table

            return spool_table(source, self._spool, self._first_rules)
        if source == "-":
            copy = partial(shutil.copyfileobj, sys.stdin.buffer, length=BLOCK_BYTES)
            return [self._spool.copy(copy, "standard input")]
        url = files.absolute(source)
        name, n_warnings = printable(files.redact(url)), len(self.warnings)
        try:
            listed = self._list_url(url)
        except FileNotFoundError:
            raise InputError(f"No such file or folder: {name}. Check the path.") from None
        except (InputError, TransientError):
            raise
        except Exception as error:  # Each remote file system has errors of its own.
            is_here = files.is_local(url) or getattr(error, "errno", None) == errno.ENOSPC
            if is_here and not isinstance(error, PermissionError):
                raise
            cause = printable(files.redact(error), 200) or type(error).__name__
            raise InputError(f"Cannot read {name}: {cause}") from None
        if not listed and len(self.warnings) == n_warnings:  # A warning would give the cause.
            nothing = f"No file to read at {printable(files.redact(source))}."
            if not may_be_empty:
                raise InputError(f"{nothing} Check the path or the pattern.")
            self.notes.append(nothing)
        return listed

    def _list_url(self, url: str) -> Sequence[Found]:
        name = files.redact(url)
        if url.startswith(_WEB):
            return [self._spool.copy(partial(download, url), name)]
        filesystem, path = files.locate(url)
        if _is_stream(url):
            with open(path, "rb") as stream:
                copy = partial(shutil.copyfileobj, stream, length=BLOCK_BYTES)
                return [self._spool.copy(copy, name)]
        if "://" in url:
            self._logins[_host(name)] = _host(url)
        # This spares listing a table's files. On remote storage it costs requests of its own.
        likely = "://" not in url or name in self._known_tables
        if likely and (table := table_at(url)):
            return [table]
        if is_s3(filesystem):  # Try the likelier reading first, which saves two requests.
            if "*" in path and "[" not in path:
                return self._search(FileSearch.by_glob(url))
            if not re.search(r"[*?\[]|\.[^/]*$", path):
                with suppress(PermissionError):
                    if found := self._search(FileSearch(url)):
                        return found
        if details := files.info(url):
            if details["type"] == "directory":
                return self._search(FileSearch(url))
            if table := table_of_metadata(url):
                return [table]
            file = _describe(url, _followed(url, details))
            self._refuse_inside_table(url, [file])
            return self._committed([file], is_named=True)
        if glob.has_magic(path):
            return self._search(FileSearch.by_glob(url))
        if name not in self._known and name not in self._known_tables:
            raise FileNotFoundError(path)
        self._missing.add(name)
        return []

    def _search(self, search: FileSearch) -> list[Found]:
        kept, passed_over = [], []
        found = dict(search.run())
        only = files.join(search.folder, *found) if search.pattern and len(found) == 1 else ""
        if table := table_of_metadata(only):
            return [table]
        tables = _tables_among(search, found)
        for path, listed in sorted(found.items()):
            if path.startswith(tuple(tables)):
                continue
            url = files.join(search.folder, path)
            if may_be_log(path) and (details := _followed(url, listed))["type"] == "file":
                kept.append(_describe(url, details))
            else:
                passed_over.append(path)
        if passed_over:
            names = printable(", ".join(passed_over[:5]), 200) + ", …" * (len(passed_over) > 5)
            note = f"Passed over {counted(len(passed_over), 'file')} by name: {names}."
            self.notes += [note] * (note not in self.notes)
        self._searches.append(search)
        self._refuse_inside_table(search.folder, kept)
        return [*tables.values(), *self._committed(kept, is_named=False)]

    def _committed(self, listed: list[InputFile], is_named: bool) -> list[InputFile]:
        """Return `listed` without the files that a Spark stream wrote and never committed."""
        kept = []
        for file in listed:
            is_known = file.name in self._known
            # With nothing new, no request is spent on a remote folder's log.
            if (is_known and "://" in file.url) or not self._sinks.is_uncommitted(file):
                kept.append(file)
                continue
            if is_known:
                outcome = "It was counted before. If a failed task left it, give --rebuild."
            elif is_named:
                outcome = "It is read because it is named: give the folder to leave it out."
            else:
                outcome = "It is passed over, as Spark itself would."
            self.warnings.append((file.label, f"{_UNCOMMITTED} {outcome}"))
            kept += [file] * (is_known or is_named)
        return kept

    def _refuse_inside_table(self, url: str, listed: Sequence[InputFile]) -> None:
        """Look above a file or a folder for a table that its files belong to."""
        is_remote = "://" in url
        doubtful = (file for file in listed if not (is_remote and file.name in self._known))
        if any(may_belong_to_table(file.name) for file in doubtful):
            folder = files.parent(url if is_remote else os.path.realpath(url))
            if table := table_around(folder, self._outside_tables):
                raise table.refuse_part(url)


def stamp_sources(sources: Sequence[files.PathLike]) -> list[tuple[str, str]] | None:
    """Return the names of the files and of the tables' logs, with stamps that change on writing.

    Returns None if a source is a stream, which could only be told by reading it.
    """
    urls = [files.absolute(source) for source in sources]
    if "-" in sources or any(map(_is_stream, urls)):
        return None
    listing = Listing(urls, Spool(None))
    stamps = [(file.name, file.stamp) for file in listing.files]
    for table in listing.tables:
        log = sorted(list_folder(table.log_folder, f"{table.name}/").items())
        stamps += [(name, _stamp(details)) for name, details in log]
        stamps.append((table.name, files.redact(table.metadata_file or "")))
    return stamps


def list_rotations(file: InputFile, refused: list[str]) -> Iterator[InputFile]:
    """Yield the files beside `file`, then one folder down, that rotation may have made of it.

    The folders that may not be listed are added to `refused`.
    """
    folder, _, name = file.url.rpartition("/")
    stem, subfolders = name.split(".")[0], [""]
    for subfolder in subfolders:
        url = files.join(folder, subfolder)
        try:
            listed = list_folder(url, subfolder)
        except PermissionError:
            refused.append(printable(files.redact(url)))
            continue
        for path in filter(may_be_log, sorted(listed)):
            is_alike = path != name and path[len(subfolder) :].startswith(stem)
            if path.endswith("/"):
                subfolders += [] if subfolder else [path]
            elif is_alike and listed[path]["type"] == "file":
                yield _describe(files.join(folder, path), listed[path])


def _tables_among(search: FileSearch, found: Collection[str]) -> dict[str, TablePlace]:
    """Return the tables that a search takes, by their path. Refuse one that it takes a part of."""
    tables: dict[str, TablePlace] = {}
    for folder in sorted(search.likely_tables):
        is_whole = search.takes_all_in(folder)
        inside = (path for path in found if path.startswith(folder) and may_be_log(path))
        is_touched = is_whole or any(may_belong_to_table(f"/{path}") for path in inside)
        url = files.join(search.folder, folder).rstrip("/")
        if is_touched and not folder.startswith(tuple(tables)) and (table := table_at(url)):
            if not is_whole:
                raise table.refuse_part(files.join(search.folder, *search.pattern))
            tables[folder] = table
    return tables


def _is_stream(url: str) -> bool:
    if "://" in url:
        return url.startswith(_WEB)
    return url.startswith(("/dev/fd/", "/dev/stdin")) or files.kind(url) == "other"


def _host(url: str) -> str:
    """Return a URL up to the end of its host or bucket."""
    protocol, _, rest = url.rpartition("://")
    return f"{protocol}://{rest.partition('/')[0]}"


def _followed(url: str, listed: Details) -> Details:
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


def _stamp(details: Details) -> str:
    marks = [details.get(key) for key in ("size", "ETag", "etag", "ino", *TIME_KEYS)]
    return " ".join(str(mark) for mark in marks if mark is not None)


def _describe(url: str, details: Details) -> InputFile:
    folders = [part.partition("=") for part in url.split("/")[:-1] if re.match(r"\w+=", part)]
    return InputFile(
        url=url,
        name=files.redact(url),
        size=details["size"],
        stamp=_stamp(details),
        modified=modified_at(details),
        partition=tuple((key, unquote(value.replace(_HIVE_NULL, ""))) for key, _, value in folders),
        scope="/".join(map("".join, folders)),
    )
