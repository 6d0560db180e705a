"""row_details.parquet: what a cut needs to give each row its probability and its stability.

It has a line for each line of rows.parquet, in the same parts. Each field holds a few little-endian
numbers for each row, as bytes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

_TYPES: dict[str, np.dtype] = {"joining": np.dtype("<f4"), "votes": np.dtype("<i2")}


@dataclass(frozen=True)
class RowDetails:
    """The details of some rows.

    Attributes
    ----------
    joining : (rows, depth) the probability that each merge above a row's cluster adds to it, from
        the lowest merge up
    votes : (rows, repeats) the row's cluster in each repeat, if there are repeats
    """

    joining: np.ndarray
    votes: np.ndarray | None = None

    @classmethod
    def of(cls, probabilities: np.ndarray, votes: np.ndarray | None) -> RowDetails:
        """Round the float32 `probabilities` in place. Tiny ones become 0, which compresses well."""
        probabilities += 1
        probabilities -= 1
        return cls(probabilities, votes)

    def added_by(self, n_merges: np.ndarray) -> np.ndarray:
        """Return (rows,) the probability that each row gains by its lowest `n_merges` (rows,)."""
        made = np.arange(self.joining.shape[1]) < n_merges[:, None]
        return (self.joining * made).sum(1)

    def after(self, n_merges: np.ndarray) -> RowDetails:
        """Return the details in a cut, which has made each row's lowest `n_merges` (rows,)."""
        depth = self.joining.shape[1]
        places = np.minimum(np.arange(depth, dtype=np.int16) + n_merges[:, None], depth)
        return replace(
            self, joining=np.take_along_axis(np.pad(self.joining, ((0, 0), (0, 1))), places, 1)
        )

    def to_table(self) -> pa.Table:
        fields = {}
        for name, values in vars(self).items():
            if values is not None:
                content = pa.py_buffer(np.ascontiguousarray(values, _TYPES[name]).ravel())
                kind = pa.binary(_TYPES[name].itemsize * values.shape[1])
                fields[name] = pa.Array.from_buffers(kind, len(values), [None, content])
        return pa.table(fields)

    @classmethod
    def from_table(cls, table: pa.Table) -> RowDetails:
        fields = {}
        for name in table.column_names:
            lines = table[name].combine_chunks()
            size, content = lines.type.byte_width, lines.buffers()[1] or b""
            width = size // _TYPES[name].itemsize
            values = np.frombuffer(content, _TYPES[name], len(lines) * width, size * lines.offset)
            fields[name] = values.reshape(-1, width)
        return cls(**fields)
