"""Input files and their unpacked bytes, for any storage and any compression."""

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import IO, cast

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.readers import limits
from dask_dclbm.readers.content.digests import FULLY_HASHED_BYTES, Digest, Fingerprint
from dask_dclbm.readers.content.fetching import ChangedError, StoredFile, entity_tag
from dask_dclbm.readers.events import Fault

BLOCK_BYTES = 4 * 2**20
HEAD_BYTES = 2**17

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_DAMAGE = (
    OSError,
    EOFError,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
    pa.ArrowInvalid,
    NotImplementedError,
    UnicodeDecodeError,
)


class DamagedError(InputError):
    """A file could be fetched but not parsed."""


@dataclass(frozen=True)
class InputFile:
    """A file to read, as it was when it was listed."""

    url: str
    name: str  # For messages and bookmarks. It never holds credentials.
    size: int
    stamp: str = ""  # Changes when the file is written. Empty for a stream, which has no path.
    modified: float = 0.0
    partition: tuple[tuple[str, str], ...] = ()  # From folders named key=value.
    scope: str = ""  # Its partition. Equal content in two different scopes is different data.
    digest: Digest | None = field(default=None, compare=False)  # Updated as the file is read.

    @property
    def label(self) -> str:
        """The name, safe to print."""
        return printable(self.name)

    @contextmanager
    def open(self, end: int | None = None) -> Iterator[tuple[IO[bytes], bool]]:
        """Yield the unpacked content, and whether it was compressed and so cannot seek.

        `end` tells how far the caller means to read.
        """
        with StoredFile(self.url) as stored:
            try:
                with ExitStack() as stack:
                    raw = cast(IO[bytes], stored)
                    stream = _unpacked(raw, stack)
                    stored.stop = end if stream is raw else None
                    yield stream, stream is not raw
            except Exception as error:
                if stored.failure is None:
                    if isinstance(error, _DAMAGE) and not isinstance(error, TransientError):
                        raise self.damaged(error) from None
                    raise
            if isinstance(stored.failure, FileNotFoundError):
                raise InputError(f"Cannot read {self.label}: it is gone.")
            if isinstance(stored.failure, PermissionError):
                raise InputError(f"Cannot read {self.label}: permission denied.")
            if stored.failure:
                raise stored.failure

    @contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        """Yield the content for a format that is not read from start to end."""
        # Where the digest needs every byte of a remote file, one download serves both.
        at_once = self.digest and self.size <= FULLY_HASHED_BYTES and not files.is_local(self.url)
        with self.open() as (stream, compressed):
            if not (compressed or at_once):
                yield stream
                return
            copy = io.BytesIO()
            while block := self._read(stream, BLOCK_BYTES):
                copy.write(block)
                limits.check_unpacked(self.label, copy.tell())
            copy.seek(0)
            yield copy

    @contextmanager
    def open_for_library(self, *unrelated: type[Exception]) -> Iterator[IO[bytes]]:
        """Like `open_seekable`, for libraries that raise any kind of error on a damaged file.

        Errors of the `unrelated` types are not blamed on the file.
        """
        with self.open_seekable() as stream:
            try:
                yield stream
            except Exception as error:
                if isinstance(error, (InputError, Fault, *unrelated)):
                    raise
                raise self.damaged(error) from None

    def blocks(self, start: int, end: int | None) -> Iterator[bytes]:
        """Yield the content from `start` to `end`, or to its end."""
        with self.open(end) as (stream, compressed):
            if self.digest:
                self.digest.advance(stream, not compressed, start)
            position = self.digest.length if self.digest else _skip(stream, compressed, start)
            while end is None or position < end:
                wanted = BLOCK_BYTES if end is None else min(BLOCK_BYTES, end - position)
                block = self._read(stream, wanted)
                if not block:
                    if end is not None and not compressed and position < self.size:
                        raise ChangedError.of(self.name)
                    return
                position += len(block)
                yield block

    def complete(self, digest: Digest, length: int | None) -> Fingerprint:
        """Return the fingerprint of the first `length` bytes, reading what `digest` still lacks."""
        if not digest.is_at_end and digest.length != length:
            with self.open(length) as (stream, compressed):
                _skip(stream, compressed, digest.length)
                digest.advance(stream, not compressed, length)
                if compressed and not stream.read(1):  # Saves a later pass to learn the length.
                    digest.update(b"")
        return digest.fingerprint()

    def is_as_listed(self) -> bool:
        """Tell whether the file's ETag shows that it has not changed since it was listed."""
        return entity_tag(files.info(self.url) or {}) in self.stamp.split()

    def _read(self, stream: IO[bytes], count: int) -> bytes:
        block = stream.read(count)
        if self.digest:
            self.digest.update(block)
        return block

    def damaged(self, error: Exception) -> DamagedError:
        """Return the error for a file that a library could not read."""
        cause = printable(files.redact(error), 200).rstrip(".")
        return DamagedError(
            f"Cannot read {self.label}: it is damaged or cut short ({cause}). "
            "Copy or export it again; if it is still being written, wait until it is whole."
        )


class Content:
    """The unpacked content of a file, read lazily."""

    def __init__(self, file: InputFile) -> None:
        self.file = file
        self._fingerprints: dict[int | None, Fingerprint] = {}

    @property
    def head(self) -> bytes:
        """The first bytes."""
        return _opening(self)[0]

    @cached_property
    def compressed(self) -> bool:
        """Whether the file is compressed."""
        return _opening(self)[1]

    @property
    def end(self) -> int | None:
        """The length, where that is known without unpacking."""
        return None if self.compressed else self.file.size

    def read(self, start: int, end: int) -> bytes:
        """Return the bytes from `start` to `end`, or as many as there are."""
        if end <= HEAD_BYTES or len(self.head) < HEAD_BYTES:
            return self.head[start:end]
        return b"".join(self.file.blocks(start, end if self.end is None else min(end, self.end)))

    def fingerprint(self, length: int | None) -> Fingerprint:
        """Return the fingerprint of the first `length` bytes, or of all where there are fewer."""
        digest = Digest()
        if length is not None and length <= HEAD_BYTES:
            digest.update(self.head[:length])
            return digest.fingerprint()
        if length not in self._fingerprints:
            wanted = length if self.compressed else min(length or self.file.size, self.file.size)
            found = self.file.complete(digest, wanted)
            self._fingerprints[length] = self._fingerprints[found.length] = found
            if digest.is_at_end:
                self._fingerprints[None] = found
        return self._fingerprints[length]

    def ends_at(self, length: int) -> bool:
        """Tell whether the content has exactly this length, without unpacking beyond it."""
        if self.end is not None:
            return self.end == length
        if length <= HEAD_BYTES:
            return len(self.read(0, length + 1)) == length
        found = self.fingerprint(length)
        return found.length == length and found == self._fingerprints.get(None)

    def starts_with(self, known: Fingerprint) -> bool:
        """Tell whether this content begins with the bytes that `known` was taken from."""
        if self.end is not None and self.end < known.length:
            return False
        return self.fingerprint(known.length) == known


@lru_cache(maxsize=4)  # Thousands of files may be listed: keep the heads of only the last few.
def _opening(content: Content) -> tuple[bytes, bool]:
    with content.file.open(HEAD_BYTES) as (stream, compressed):
        wanted = HEAD_BYTES if compressed else min(HEAD_BYTES, content.file.size)
        return stream.read(wanted), compressed


def _unpacked(raw: IO[bytes], stack: ExitStack) -> IO[bytes]:
    magic = raw.read(10)
    raw.seek(0)
    kind = next((name for name, mark in _COMPRESSIONS.items() if re.match(mark, magic)), None)
    if kind is None:
        return raw
    if kind == "xz":
        return stack.enter_context(lzma.LZMAFile(raw))
    if kind != "zip":
        return stack.enter_context(pa.CompressedInputStream(pa.PythonFile(raw, "r"), kind))
    archive = stack.enter_context(zipfile.ZipFile(raw))
    members = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    if len(members) != 1 or members[0].endswith(".npy"):
        raw.seek(0)
        return raw  # Workbooks and .npz files are zip archives that their readers open.
    try:
        return stack.enter_context(archive.open(members[0]))
    except RuntimeError as error:  # A password, or an unknown method.
        raise zipfile.BadZipFile(error) from None


def _skip(stream: IO[bytes], compressed: bool, count: int) -> int:
    if not compressed:
        stream.seek(count, io.SEEK_CUR)
        return count
    done = 0
    while done < count and (block := stream.read(min(BLOCK_BYTES, count - done))):
        done += len(block)
    return done
