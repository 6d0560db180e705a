"""Fingerprints of file content. Stores keep them, so the algorithm cannot change."""

import io
from dataclasses import dataclass
from typing import IO

import xxhash

EDGE_BYTES = 1024

# A digest covers every byte up to this length and a sample of the rest, so that recognising a
# huge log that has grown costs a small share of reading it.
FULLY_HASHED_BYTES = 2**26
_PAGE_BYTES = 2**18
_SAMPLE_EVERY = 2**24


@dataclass(frozen=True)
class Fingerprint:
    """What identifies the first `length` bytes of some content."""

    length: int
    digest: str
    tail: str  # Digest of the last bytes alone.
    ends_line: bool


class Digest:
    """An incremental fingerprint of the first `length` bytes of some content."""

    def __init__(self) -> None:
        self.length = 0
        self.is_at_end = False
        self._hash = xxhash.xxh3_128()
        self._tail = b""

    def update(self, block: bytes) -> None:
        """Add the next bytes. An empty block marks the end of the content."""
        self.is_at_end = not block
        rest = memoryview(block)
        while rest:
            page = rest[: self._rest_of_page()]
            if self._is_sampled():
                self._hash.update(page)
            self.length += len(page)
            rest = rest[len(page) :]
        self._tail = (self._tail + block[-EDGE_BYTES:])[-EDGE_BYTES:]

    def advance(self, stream: IO[bytes], can_seek: bool, length: int | None) -> None:
        """Read on to `length`, or to the end. `stream` must be at the digest's current length."""
        while not self.is_at_end and (length is None or self.length < length):
            page = self._rest_of_page()
            if length is None:
                self.update(stream.read(page))
            elif can_seek and not self._is_sampled() and length - self.length > 2 * _PAGE_BYTES:
                stream.seek(page, io.SEEK_CUR)
                self.length += page
            else:
                self.update(stream.read(min(page, length - self.length)))

    def fingerprint(self) -> Fingerprint:
        """Return the fingerprint of what has been added."""
        tail = xxhash.xxh3_64_hexdigest(self._tail)
        ends_line = self._tail.rstrip(b"\0").endswith((b"\n", b"\r"))
        return Fingerprint(self.length, self._hash.hexdigest(), tail, ends_line)

    def _rest_of_page(self) -> int:
        return _PAGE_BYTES - self.length % _PAGE_BYTES

    def _is_sampled(self) -> bool:
        return self.length < FULLY_HASHED_BYTES or self.length % _SAMPLE_EVERY < _PAGE_BYTES
