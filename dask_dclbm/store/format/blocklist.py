"""The ids that a store has forgotten, kept as digests from which the ids cannot be read back.

An id's digest, called its mark, is the upper 24 bits of its hash and 40 bits of a keyed BLAKE2
digest. The hash is quick to compute and rules out nearly every event, so BLAKE2 is rarely needed.
"""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa

from dask_dclbm.buffers import as_text, from_numpy
from dask_dclbm.store.format.id_tables import encode_ids, hash_ids
from dask_dclbm.store.format.segments import Segment, write_segment

Side = Literal["rows", "columns"]

# The name of an array that only a blocklist's segment has.
KEY = "forgotten_key"

_DIGEST_BYTES = 5
_DIGEST_BITS = 8 * _DIGEST_BYTES
_PREFILTER_BITS = 20


def _no_marks() -> np.ndarray:
    return np.empty(0, np.uint64)


@dataclass(frozen=True)
class Blocklist:
    """The sorted uint64 marks of the forgotten rows and columns, and the key for BLAKE2."""

    key: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    rows: np.ndarray = field(default_factory=_no_marks)
    columns: np.ndarray = field(default_factory=_no_marks)

    @classmethod
    def read(cls, root: str, segment: Segment | None) -> Blocklist:
        """Return the list in a segment of the store at `root`, or an empty one for None."""
        if segment is None:
            return cls()
        marks = (segment.read(root, f"forgotten_{side}") for side in ("rows", "columns"))
        return cls(segment.read(root, KEY).tobytes(), *marks)

    def write(self, root: str, extra_arrays: Mapping[str, np.ndarray]) -> Segment:
        """Write the list, together with `extra_arrays`, as one segment."""
        arrays = {"forgotten_rows": self.rows, "forgotten_columns": self.columns, **extra_arrays}
        return write_segment(root, arrays | {KEY: np.frombuffer(self.key, np.uint8)})

    def __len__(self) -> int:
        return len(self.rows) + len(self.columns)

    def adding(self, rows: pa.Array, columns: pa.Array) -> Blocklist:
        """Return a copy that also holds these ids."""
        return replace(
            self,
            rows=np.union1d(self.rows, self._marks(rows)),
            columns=np.union1d(self.columns, self._marks(columns)),
        )

    def with_only(self, side: Side, ids: pa.Array) -> Blocklist:
        """Return a list with the same key that has only these ids."""
        return Blocklist(self.key, **{side: np.unique(self._marks(ids))})

    def on_both_sides(self) -> Blocklist:
        """Return the list for a network, whose rows and columns are one set of ids."""
        marks = np.union1d(self.rows, self.columns)
        return replace(self, rows=marks, columns=marks)

    def holds(self, side: Side, ids: pa.Array) -> np.ndarray:
        """Tell for each of the text or integer `ids` (n,) whether it is forgotten on that side."""
        marks, found = getattr(self, side), np.zeros(len(ids), bool)
        if not len(marks):
            return found
        hashes = hash_ids(ids)
        at = np.flatnonzero(self._prefilter[hashes >> (64 - _PREFILTER_BITS)])
        at = at[_among(hashes[at] >> _DIGEST_BITS, marks >> _DIGEST_BITS)]
        if len(at):
            candidates, codes = encode_ids([ids.take(from_numpy(at))])
            found[at] = _among(self._marks(candidates), marks)[codes]
        return found

    @cached_property
    def _prefilter(self) -> np.ndarray:
        prefilter = np.zeros(2**_PREFILTER_BITS, bool)
        prefilter[np.concatenate([self.rows, self.columns]) >> (64 - _PREFILTER_BITS)] = True
        return prefilter

    def _marks(self, ids: pa.Array) -> np.ndarray:
        digests = (
            hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES, key=self.key).digest()
            for text in as_text(ids).to_pylist()
        )
        lower = np.fromiter(map(int.from_bytes, digests), np.uint64, len(ids))
        return hash_ids(ids) >> _DIGEST_BITS << _DIGEST_BITS | lower


def _among(values: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    return ordered.take(np.searchsorted(ordered, values), mode="clip") == values
