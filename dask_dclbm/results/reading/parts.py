"""A table of a result as a list of parts, each read when it is needed, here or on a worker."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from dask_dclbm.results.format.checksums import read_checked
from dask_dclbm.results.format.labels import decode_parquet

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


@dataclass(frozen=True)
class Part:
    """Parquet `files` of a result, each a name and a digest, which `convert` makes one table."""

    folder: str
    files: tuple[tuple[str, str], ...]
    convert: Callable[..., pa.Table] | None = None

    def read(self) -> pa.Table:
        tables = [decode_parquet(read_checked(self.folder, *file)) for file in self.files]
        return self.convert(*tables) if self.convert else tables[0]


def as_frame(parts: Sequence[Part], schema: pa.Schema, lazy: bool) -> pd.DataFrame | dd.DataFrame:
    """Join parts as a pandas DataFrame, or if `lazy` as a Dask one."""
    if not lazy:
        return _joined(parts)
    import dask.dataframe as dd

    meta = schema.empty_table().to_pandas()
    return dd.from_map(_joined, [[part] for part in parts], meta=meta, label="read-result")


def _joined(parts: Sequence[Part]) -> pd.DataFrame:
    return pa.concat_tables(part.read() for part in parts).to_pandas()
