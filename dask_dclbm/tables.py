"""Write a table atomically as one CSV or Parquet file."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.buffers import holds_text
from dask_dclbm.errors import InputError, printable

# Text that a spreadsheet would run as a formula. Text that already has apostrophes before such a
# character gets one more, so that two ids never become the same.
_FORMULA_START = r"^('*[=+\-@\t\r])"


def table_format(url: files.PathLike) -> str:
    """Return "csv" or "parquet", as the name of `url` asks."""
    name = files.redact(url)
    suffix = Path(name).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(
            f"Cannot tell which format to write to {printable(name)}. "
            "Give a name that ends in .csv or .parquet."
        )
    return suffix[1:]


def write_table(
    url: files.PathLike, schema: pa.Schema, parts: Iterable[pa.Table], repeating: Sequence[str] = ()
) -> None:
    """Write `parts`, one at a time, to a file whose name ends in .csv or .parquet.

    Parquet holds text exactly. In CSV, text that begins with `=`, `+`, `-`, `@`, a tab or a
    carriage return gets an apostrophe in front, so that a spreadsheet keeps it as text. If it is
    known which fields have `repeating` values, Parquet is spared trying a dictionary on the others.
    """
    is_csv = table_format(url) == "csv"
    write = _write_csv if is_csv else partial(_write_parquet, use_dictionary=repeating or True)
    if files.kind(url) == "directory":
        raise InputError(f"{files.shown(url)} is a folder. Give the name of a file.")
    with files.replacing(url) as file:
        write(file, schema, (part.select(schema.names).cast(schema) for part in parts))


def unguarded(texts: pa.Array) -> pa.Array:
    """Remove the apostrophes that `write_table` put before formulas in a CSV file."""
    return pc.replace_substring_regex(texts, f"^'{_FORMULA_START[1:]}", r"\1", max_replacements=1)


def _write_csv(file: IO[bytes], schema: pa.Schema, parts: Iterable[pa.Table]) -> None:
    from pyarrow import csv

    file.write(",".join(schema.names).encode() + b"\n")
    for part in parts:
        guarded = pa.table([_guard(column) for column in part.columns], names=schema.names)
        csv.write_csv(guarded, file, csv.WriteOptions(include_header=False))


def _write_parquet(
    file: IO[bytes],
    schema: pa.Schema,
    parts: Iterable[pa.Table],
    use_dictionary: Sequence[str] | bool,
) -> None:
    from pyarrow import parquet

    with parquet.ParquetWriter(file, schema, use_dictionary=use_dictionary) as writer:
        for part in parts:
            writer.write_table(part)


def _guard(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not holds_text(column):
        return column
    return pc.replace_substring_regex(column, _FORMULA_START, r"'\1", max_replacements=1)
