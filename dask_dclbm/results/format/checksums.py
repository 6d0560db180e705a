"""SHA-256 checksums that cover every byte of a result.

checksums.json lists the data files. summary.json holds the digest of that list, and of itself.
report.html may be written again at any time, so it too carries its own digest.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from typing import IO, Any

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.results.format.file_names import CHECKSUMS

# A file that carries its own digest is hashed with this in the digest's place.
BLANK_SEAL = "0" * 64
# Such a digest starts within this many bytes of the file's end.
_SEAL_REACH = 96


def digest_of(content: bytes) -> str:
    """Return the digest of `content`, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def digest_of_file(url: str) -> tuple[str, int]:
    """Return the digest and the size of a file, which is read a block at a time."""

    def read(file: IO[bytes]) -> tuple[str, int]:
        digest, size = hashlib.sha256(), 0
        while block := file.read(1 << 22):
            digest.update(block)
            size += len(block)
        return digest.hexdigest(), size

    return files.read_with(url, read)


class HashingWriter(io.RawIOBase):
    """Passes bytes on to a file and hashes them, so that the file need not be read back."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._hash = file, hashlib.sha256()

    @property
    def digest(self) -> str:
        """The digest of all that has been written, in hexadecimal."""
        return self._hash.hexdigest()

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._hash.update(content)
        return self._file.write(content)


def seal(content: bytes) -> bytes:
    """Replace the `BLANK_SEAL` near the end of `content` with the digest of `content`."""
    head, _, tail = content.rpartition(BLANK_SEAL.encode())
    return head + digest_of(content).encode() + tail


def is_sealed(content: bytes) -> bool:
    """Tell whether `content` matches the digest that `seal` put in it."""
    width = len(BLANK_SEAL)
    for start in range(len(content) - width, max(len(content) - _SEAL_REACH, -1), -1):
        claimed = content[start : start + width]
        if claimed.isalnum():
            blank = content[:start] + BLANK_SEAL.encode() + content[start + width :]
            return digest_of(blank).encode() == claimed
    return False


def encode_listing(digests: Mapping[str, str]) -> bytes:
    """Return the content of checksums.json, given each file's digest by its relative path."""
    return json.dumps({"dclbm_sha256": dict(digests)}, indent=1, sort_keys=True).encode() + b"\n"


def read_listing(folder: str) -> dict[str, str]:
    """Return each data file's digest by its path relative to `folder`."""
    try:
        listing = json.loads(files.read_bytes(files.join(folder, CHECKSUMS)))["dclbm_sha256"]
        if all(part and part[0] != "." for name in listing for part in name.split("/")):
            return dict(listing)
    except FileNotFoundError:
        raise damaged(folder, CHECKSUMS, "is missing") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise damaged(folder, CHECKSUMS, "cannot be read")


def read_checked(folder: str, name: str, digest: str | None) -> bytes:
    """Return the content of one file of a result, or refuse it if it is not as written."""
    try:
        content = files.read_bytes(files.join(folder, name))
    except FileNotFoundError:
        raise damaged(folder, name, "is missing") from None
    if digest_of(content) != digest:
        raise damaged(folder, name)
    return content


def damaged(folder: str, name: str, fault: str = "does not match its checksum") -> InputError:
    """Return the error for a file that is not as it was written."""
    return InputError(
        f"The result at {files.shown(folder)} is damaged: {printable(name)} {fault}. "
        "Restore it from a copy, or fit again with --overwrite."
    )
