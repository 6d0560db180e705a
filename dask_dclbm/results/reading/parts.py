"""A table of a result as a list of parts, each read when it is needed, here or on a worker."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dask_dclbm.results.format.checksums import read_checked
from dask_dclbm.results.format.labels import decode_parquet
from dask_dclbm.results.reading.id_types import with_id_type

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


def as_frame(
    parts: Sequence[Part], schema: pa.Schema, lazy: bool, id_dtype: Any = None
) -> pd.DataFrame | dd.DataFrame:
    """Join parts as a pandas DataFrame, or if `lazy` as a Dask one. Ids are text by default."""
    if not lazy:
        return _joined(parts, id_dtype)
    import dask.dataframe as dd

    meta, read = (
        with_id_type(schema.empty_table().to_pandas(), id_dtype),
        partial(_joined, id_dtype=id_dtype),
    )
    return dd.from_map(read, [[part] for part in parts], meta=meta, label="read-result")


def _joined(parts: Sequence[Part], id_dtype: Any) -> pd.DataFrame:
    return with_id_type(pa.concat_tables(part.read() for part in parts).to_pandas(), id_dtype)
