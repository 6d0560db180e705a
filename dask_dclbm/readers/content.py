"""The bytes of an input file, whatever holds or compresses them, and their fingerprint."""

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import IO

import pyarrow as pa
import xxhash

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import limits

BLOCK_BYTES = 4 * 2**20
HEAD_BYTES = 2**17
EDGE_BYTES = 1024

# A digest covers the start of a file whole and a sample of the rest, so that recognising a
# huge log that has grown costs a small share of reading it. Stores keep these digests.
_PAGE_BYTES = 2**18
_WHOLE_BYTES = 2**26
_SAMPLE_EVERY = 2**24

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


@dataclass(frozen=True)
class InputFile:
    """A file to read, as it was when it was listed."""

    url: str
    name: str  # What messages and records call it: never with credentials.
    size: int
    stamp: str = ""  # Changes when the file is written. Empty for a stream, which has no path.
    modified: float = 0.0
    partition: tuple[tuple[str, str], ...] = ()  # From folders named key=value.
    scope: str = ""  # Equal content in two different scopes is not the same data.

    @property
    def label(self) -> str:
        """The name, safe to print."""
        return printable(self.name)

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], bool]]:
        """Yield the unpacked content, and whether it was compressed and so cannot seek."""
        filesystem, path = files.locate(self.url)
        try:
            with ExitStack() as stack:
                raw = stack.enter_context(filesystem.open(path, "rb", cache_type="none"))
                stream = _unpacked(raw, stack)
                yield stream, stream is not raw
        except (FileNotFoundError, PermissionError) as error:
            cause = "it is gone" if isinstance(error, FileNotFoundError) else "permission denied"
            raise InputError(f"Cannot read {self.label}: {cause}.") from None
        except _DAMAGE as error:
            raise self.damaged(error) from None

    @contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        """Yield the content for a format that is not read from start to end."""
        with self.open() as (stream, compressed):
            if not compressed:
                yield stream
                return
            copy = io.BytesIO()
            while block := stream.read(BLOCK_BYTES):
                copy.write(block)
                limits.check_unpacked(self.label, copy.tell())
            copy.seek(0)
            yield copy

    def blocks(self, start: int, end: int | None) -> Iterator[bytes]:
        """Yield the content from `start` to `end`, or to its end."""
        with self.open() as (stream, compressed):
            position = _skip(stream, compressed, start)
            while end is None or position < end:
                wanted = BLOCK_BYTES if end is None else min(BLOCK_BYTES, end - position)
                block = stream.read(wanted)
                if not block:
                    return
                position += len(block)
                yield block

    def damaged(self, error: Exception) -> InputError:
        """Return the error for a file that a library could not read."""
        cause = printable(files.redact(error), 200).rstrip(".")
        return InputError(
            f"Cannot read {self.label}: it is damaged or cut short ({cause}). "
            "Copy or export it again; if it is still being written, wait until it is whole."
        )


@dataclass(frozen=True)
class Fingerprint:
    """What identifies the first `length` bytes of some content."""

    length: int
    digest: str
    tail: str  # Digest of the last bytes alone.
    ends_line: bool


class Content:
    """The unpacked content of a file. It reads only what it is asked about."""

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

    @property
    def length(self) -> int:
        """The length, which for a compressed file takes a pass over it."""
        return self.fingerprint(self.end).length if self.compressed else self.file.size

    def read(self, start: int, end: int) -> bytes:
        """Return the bytes from `start` to `end`, or as many as there are."""
        if end <= HEAD_BYTES or len(self.head) < HEAD_BYTES:
            return self.head[start:end]
        return b"".join(self.file.blocks(start, end if self.end is None else min(end, self.end)))

    def fingerprint(self, length: int | None) -> Fingerprint:
        """Return the fingerprint of the first `length` bytes, or of all where there are fewer."""
        if length is not None and length <= HEAD_BYTES:
            return _fingerprint(io.BytesIO(self.head), False, length)
        if length not in self._fingerprints:
            with self.file.open() as (stream, compressed):
                wanted = length if compressed else min(length or self.file.size, self.file.size)
                found = _fingerprint(stream, compressed, wanted)
            self._fingerprints[length] = self._fingerprints[found.length] = found
        return self._fingerprints[length]

    def starts_with(self, known: Fingerprint) -> bool:
        """Tell whether this content begins with the bytes that `known` was taken from."""
        if self.end is not None and self.end < known.length:
            return False
        return self.fingerprint(known.length) == known


@lru_cache(maxsize=4)  # Thousands of files may be listed: keep the heads of only the last few.
def _opening(content: Content) -> tuple[bytes, bool]:
    with content.file.open() as (stream, compressed):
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
        return raw  # Workbooks and .npz files are archives in their own right.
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


def _fingerprint(stream: IO[bytes], compressed: bool, length: int | None) -> Fingerprint:
    digest, position, tail = xxhash.xxh3_128(), 0, b""
    while length is None or position < length:
        wanted = _PAGE_BYTES if length is None else min(_PAGE_BYTES, length - position)
        sampled = position < _WHOLE_BYTES or position % _SAMPLE_EVERY == 0
        if not (sampled or compressed or length is None or length - position <= 2 * _PAGE_BYTES):
            position += _skip(stream, False, wanted)
            continue
        page = stream.read(wanted)
        if not page:
            break
        if sampled:
            digest.update(page)
        position += len(page)
        tail = (tail + page[-EDGE_BYTES:])[-EDGE_BYTES:]
    ends_line = tail.rstrip(b"\0").endswith((b"\n", b"\r"))
    return Fingerprint(position, digest.hexdigest(), xxhash.xxh3_64_hexdigest(tail), ends_line)
