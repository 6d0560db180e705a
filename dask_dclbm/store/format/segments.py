"""Segments: Zarr v3 groups of arrays, written once under a new name and checked on each read.

Each array is a single Blosc chunk, read and written here directly. The zarr library takes 5 to
10 ms to open an array, as long as it takes to decode one, and fills a lost chunk with zeros.
"""

import json
import platform
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xxhash
from numcodecs import blosc

from dask_dclbm import files
from dask_dclbm.errors import InputError

FORMAT = "dclbm-store"
MANIFEST = "manifest.json"
FOLDER = "segments"
SEGMENT_NAME = re.compile(r"[0-9a-f]{32}")
GROUP_METADATA = json.dumps(
    {"attributes": {"format": FORMAT}, "zarr_format": 3, "node_type": "group"}
).encode()

_RESTORE = "Restore it from a copy, or ingest its logs again with --rebuild."
_LEVEL = 5
_BLOCK_BYTES = 0

blosc.use_threads = False  # Dask's tasks already occupy the cores.


@dataclass(frozen=True)
class ArrayRecord:
    """The manifest's record of an array. The checksum is of its compressed bytes."""

    dtype: str
    length: int
    checksum: str

    def metadata(self) -> bytes:
        """Return the array's zarr.json."""
        compression = {
            "typesize": np.dtype(self.dtype).itemsize,
            "cname": "lz4",
            "clevel": _LEVEL,
            "shuffle": "shuffle",
            "blocksize": _BLOCK_BYTES,
        }
        grid = {"name": "regular", "configuration": {"chunk_shape": [max(self.length, 1)]}}
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.length],
            "data_type": self.dtype,
            "chunk_grid": grid,
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": 0,
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "blosc", "configuration": compression},
            ],
        }
        return json.dumps(document).encode()


@dataclass(frozen=True)
class Segment:
    """The manifest's record of a segment."""

    name: str
    arrays: Mapping[str, ArrayRecord]

    @property
    def content(self) -> list[tuple[str, ArrayRecord]]:
        """The arrays' records, which identify the segment's content whatever its name."""
        return sorted(self.arrays.items())

    def read(self, root: str, array: str) -> np.ndarray:
        """Return one array of the store at `root`, or raise an error that names the damage."""
        record = self.arrays[array]
        values = np.empty(record.length, record.dtype)
        if record.length:
            name = f"{FOLDER}/{self.name}/{array}/c.0"
            blosc.decompress(read_checked(root, name, record.checksum), values)
        return values


def write_segment(root: str, arrays: Mapping[str, np.ndarray]) -> Segment:
    """Write one-dimensional `arrays` under a random name, so that retried tasks never collide."""
    name = uuid.uuid4().hex
    records, contents = {}, {"zarr.json": GROUP_METADATA}
    for array, values in arrays.items():
        stored = b""
        if len(values):
            stored = blosc.compress(values, b"lz4", _LEVEL, blosc.SHUFFLE, _BLOCK_BYTES)
            contents[f"{array}/c.0"] = stored
        records[array] = ArrayRecord(values.dtype.name, len(values), checksum(stored))
        contents[f"{array}/zarr.json"] = records[array].metadata()
    files.write_new(files.join(root, FOLDER, name), contents)
    return Segment(name, records)


def checksum(content: bytes) -> str:
    """Return the XXH3 digest of `content`."""
    return xxhash.xxh3_64_hexdigest(content)


def read_checked(root: str, name: str, expected: str) -> bytes:
    """Return the file `name` of the store at `root`, if its checksum is as `expected`."""
    try:
        return _read_checked(root, name, expected)
    except InputError as error:
        error.reread = files.join(root, name), partial(read_checked, root, name, expected)
        raise


def _read_checked(root: str, name: str, expected: str) -> bytes:
    try:
        content = files.read_bytes(files.join(root, name))
    except (FileNotFoundError, NotADirectoryError):
        raise _missing(root, name) from None
    if checksum(content) != expected:
        raise damaged(root, f"{name} was truncated or altered (its checksum is wrong)")
    return content


def damaged(root: str, problem: str, advice: str = _RESTORE) -> InputError:
    """Return the error for a store that is not as it was written."""
    return InputError(f"The store {files.shown(root)} is damaged: {problem}. {advice}")


def _missing(root: str, name: str) -> InputError:
    manifest = files.read_if_present(files.join(root, MANIFEST))
    if manifest is None:
        return InputError(
            f"The machine {platform.node()} sees neither {name} nor {MANIFEST} in the store "
            f"{files.shown(root)}. Check that it is mounted there, and was not moved."
        )
    if any(part.encode() not in manifest for part in SEGMENT_NAME.findall(name)):
        return InputError(
            f"The store {files.shown(root)} has been appended to since it was "
            f"opened, and {name} is cleared away. Open it again. A command holds its version only "
            "if it may write to the store, and Python code only inside `with store.reading():`."
        )
    return damaged(root, f"{name} is missing")
