"""The table of labels that results and predictions share."""

import io
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dask_dclbm import files
from dask_dclbm.model.partition import renumbered
from dask_dclbm.model.trees.tree import Tree

SCHEMA = pa.schema(
    {"id": pa.string(), "cluster": pa.int32(), "probability": pa.float32(), "degree": pa.float64()}
)


def label_table(
    ids: pa.Array,
    clusters: np.ndarray,
    probability: np.ndarray,
    degrees: np.ndarray,
    numbers: Sequence[int],
    stability: np.ndarray | None = None,
) -> pa.Table:
    """Return the label table of some members. `clusters` are positions in `numbers`, or -1."""
    public = renumbered(clusters, numbers)
    figures = np.asarray(probability, np.float32), np.asarray(degrees, np.float64)
    table = pa.table([ids.cast(pa.string()), public, *figures], schema=SCHEMA)
    if stability is None:
        return table
    return table.append_column("stability", pa.array(stability, from_pandas=True))


def with_names(table: pa.Table, tree: Tree, size: int | None = None) -> pa.Table:
    """Add the `name` of each line's cluster, in the fit or a cut, if the result has any names."""
    if tree.names is None:
        return table
    size = size or tree.n_leaves
    positions = positions_in(tree.numbers(size), table["cluster"].to_numpy())
    names = pa.array([*tree.names_at(size), None], pa.string())
    return table.append_column("name", names.take(positions % len(names)))


def label_schema(has_stability: bool, has_names: bool) -> pa.Schema:
    further = [("stability", pa.float32())] * has_stability + [("name", pa.string())] * has_names
    return pa.schema([*SCHEMA, *further])


def positions_in(numbers: Sequence[int], public: np.ndarray) -> np.ndarray:
    """Return the position in `numbers` of each public cluster number; -1 stays -1."""
    positions = np.full(max(numbers) + 2, -1, np.int32)
    positions[list(numbers)] = np.arange(len(numbers))
    return positions[public]


def encode_parquet(table: pa.Table) -> bytes:
    """Return `table` as the content of a Parquet file."""
    buffer = pa.BufferOutputStream()
    write_parquet(table, buffer)
    return bytes(buffer.getvalue())


def write_parquet(table: pa.Table, file: IO[bytes] | io.RawIOBase) -> None:
    """Write `table` to an open file."""
    pq.write_table(table, file, use_dictionary=["cluster", "degree", "name"])


def decode_parquet(content: bytes, fields: list[str] | None = None) -> pa.Table:
    """Read the content of a Parquet file, or some of its `fields`."""
    return pq.ParquetFile(pa.BufferReader(content)).read(fields)


def read_parts(urls: Iterable[str]) -> Iterator[pa.Table]:
    """Yield the tables of Parquet files, one at a time."""
    return (decode_parquet(files.read_bytes(url)) for url in urls)
