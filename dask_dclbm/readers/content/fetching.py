"""Fetch an input's bytes from storage or the web, with few requests and with retries."""

import errno
import io
import os
from contextlib import suppress
from functools import partial
from typing import IO, Any

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError
from dask_dclbm.files.failures import http_status

# A remote file is fetched in blocks that grow from the first size to the second while it is read
# in order, so that a look at its start costs little and a pass over it takes few requests.
_FIRST_FETCH_BYTES, _LARGEST_FETCH_BYTES = 2**18, 2**23
_FETCH_GROWTH = 8
# A download may take any time, but no silence of the server may last longer than this.
SILENCE_SECONDS = 120


class ChangedError(TransientError, InputError):
    """A file changed while it was read. Running again may succeed."""

    @classmethod
    def of(cls, url: str) -> "ChangedError":
        label = files.shown(url)
        return cls(f"{label} changed while it was being read. Run this again.")


class StoredFile(io.BufferedIOBase):
    """One version of a file, which is reopened after a transient failure.

    Parsers report any error as damage to the file, so a storage error is also kept in `failure`.
    Read-ahead goes no further than `stop`.
    """

    def __init__(self, url: str) -> None:
        self.failure: Exception | None = None
        self.stop: int | None = None
        self._url = url
        self._is_remote = not files.is_local(url)
        self._file: Any = None
        self._version: object = None
        self._size = self._position = 0
        self._block, self._block_start = b"", 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END and self._file is None:
            self._fetch(0, 0)
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "a position before the start of the file")
        self._position = position
        return position

    def read(self, count: int | None = -1) -> bytes:
        start = self._position
        if count is None or count < 0:
            count = max(self.seek(0, io.SEEK_END) - start, 0)
        content = self._read_ahead(start, count) if self._is_remote else self._fetch(start, count)
        self._position = start + len(content)
        return content

    def close(self) -> None:
        self._drop()
        super().close()

    def _read_ahead(self, start: int, count: int) -> bytes:
        offset = start - self._block_start
        follows = 0 <= offset <= len(self._block)
        held = self._block[offset : offset + count] if follows else b""
        if len(held) == count:
            return held
        start, count = start + len(held), count - len(held)
        ahead = min(_FETCH_GROWTH * len(self._block) * follows, _LARGEST_FETCH_BYTES)
        ahead = ahead if self.stop is None else min(ahead, self.stop - start)
        if block := self._fetch(start, max(count, ahead, _FIRST_FETCH_BYTES)):
            self._block, self._block_start = block, start
        return held + block[:count]

    def _fetch(self, start: int, count: int) -> bytes:
        if self.failure:
            raise self.failure
        try:
            return files.retrying(self._url, partial(self._fetch_once, start, count))
        except Exception as error:
            # A read is conditional on the version that was opened.
            self.failure = ChangedError.of(self._url) if http_status(error) == 412 else error
        raise self.failure

    def _fetch_once(self, start: int, count: int) -> bytes:
        try:
            if self._file is None:
                self._open()
            if self._is_remote and not (count := max(min(count, self._size - start), 0)):
                return b""
            self._file.seek(start)
            content: bytes = self._file.read(count)
            if self._is_remote and len(content) != count:
                raise ConnectionError(f"{len(content):,} bytes came instead of {count:,}")
        except Exception:
            self._drop()
            raise
        return content

    def _open(self) -> None:
        filesystem, path = files.locate(self._url)
        self._file = filesystem.open(path, "rb", cache_type="none")
        self._file.seek(0, io.SEEK_END)
        self._size = self._file.tell()
        version: object = self._size, entity_tag(getattr(self._file, "details", {}))
        if not self._is_remote:  # A local log may grow meanwhile.
            with suppress(AttributeError, io.UnsupportedOperation):
                version = os.fstat(self._file.fileno()).st_ino
        if self._version not in (None, version):
            raise ChangedError.of(self._url)
        self._version = version

    def _drop(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        self._file = None


def entity_tag(details: dict[str, Any]) -> str | None:
    """Return the ETag, by which object storage identifies a version, from fsspec's details."""
    return details.get("ETag") or details.get("etag")


def download(url: str, target: IO[bytes]) -> None:
    """Write what is at an HTTP URL to the empty file `target`, however long that takes."""
    filesystem, path = files.locate(url)  # Names the extra to install, where aiohttp is missing.
    import aiohttp

    patient = aiohttp.ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
    options = {"client_kwargs": {"timeout": patient, **filesystem.client_kwargs}}
    filesystem = type(filesystem)(**{**filesystem.storage_options, **options})

    def attempt() -> None:
        target.seek(0)
        target.truncate()
        filesystem.get_file(path, target)

    files.retrying(url, attempt)
