"""Search the tables that `predict`, `recommend` and `export` write for forgotten ids."""

import re
from collections.abc import Iterator
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.inference import recommendations
from dask_dclbm.results.format import labels, memberships
from dask_dclbm.store.format.blocklist import Blocklist, Side
from dask_dclbm.store.reading import exporting
from dask_dclbm.tables import table_format, unguarded

_SIDES: dict[str, Side] = {"id": "rows", "row": "rows", "column": "columns"}
_HEADERS = [
    schema.names
    for schema in (
        labels.SCHEMA,
        labels.label_schema(False, True),
        memberships.SCHEMA,
        recommendations.SCHEMA,
        exporting.SCHEMA,
    )
]
_PARSING = csv.ParseOptions(newlines_in_values=True)
_HEADER_BYTES = 4096


def id_fields(url: str, exactly: bool = False) -> list[str]:
    """Return a table's id fields. With `exactly`, only if its header is one that we write."""
    if not files.redact(url).lower().endswith((".csv", ".parquet")):
        return []
    if table_format(url) == "csv":
        first_line = next(iter(files.read_bytes(url, 0, _HEADER_BYTES).splitlines()), b"")
        names = first_line.decode("utf-8-sig", "replace").replace('"', "").split(",")
    else:
        try:
            names = files.read_with(url, lambda file: pq.read_schema(file).names)
        except pa.ArrowInvalid:
            raise _unreadable(url) from None
    return [name for name in names if name in _SIDES] if names in _HEADERS or not exactly else []


def names_any(url: str, blocklist: Blocklist) -> bool:
    """Tell whether a table names an id of `blocklist`. It is read a batch at a time."""
    fields = id_fields(url)
    if not fields:
        raise _unreadable(url)

    def search(file: IO[bytes]) -> bool:
        columns = _csv_ids(file, fields) if table_format(url) == "csv" else _ids(file, fields)
        return any(blocklist.holds(_SIDES[name], ids.drop_null()).any() for name, ids in columns)

    try:
        return files.read_with(url, search)
    except pa.ArrowException:
        raise _unreadable(url) from None


def unfinished_beside(url: str) -> list[str]:
    """Return the hidden files and folders in which the table at `url` is, or was, being made."""
    folder, name = files.parent(url), url.rpartition("/")[2]
    pattern = re.compile(rf"\.{re.escape(name)}\.[0-9a-f]+\.(tmp|parts)")
    return [files.join(folder, entry) for entry in files.names(folder) if pattern.fullmatch(entry)]


def _ids(file: IO[bytes], fields: list[str]) -> Iterator[tuple[str, pa.Array]]:
    for batch in pq.ParquetFile(file).iter_batches(columns=fields):
        yield from ((name, batch[name].cast(pa.string())) for name in fields)


def _csv_ids(file: IO[bytes], fields: list[str]) -> Iterator[tuple[str, pa.Array]]:
    types = dict.fromkeys(fields, pa.string())
    options = csv.ConvertOptions(column_types=types, include_columns=fields)
    reading = csv.ReadOptions(use_threads=False, block_size=2**24)
    for batch in csv.open_csv(file, reading, _PARSING, options):
        yield from ((name, unguarded(batch[name])) for name in fields)


def _unreadable(url: str) -> InputError:
    return InputError(
        f"{files.shown(url)} cannot be read as a table of `dclbm predict` or `export`."
    )
