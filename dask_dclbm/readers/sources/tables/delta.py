"""Delta Lake tables, through the deltalake package."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, TypeVar
from urllib.parse import unquote

import deltalake
import numpy as np
import pyarrow as pa
from deltalake.exceptions import DeltaError
from fsspec.asyn import sync

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.files.paths import is_s3
from dask_dclbm.readers import arrays
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.listing.table_folders import TablePlace
from dask_dclbm.readers.sources.tables.snapshots import DataFile, DataFiles, StoredName, TableField

T = TypeVar("T")

# The features that are honoured here, or that change nothing in how rows are read.
_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}


def open_table(place: TablePlace) -> "DeltaTable":
    """Return the current version of the table at `place`."""
    return DeltaTable(place)


class DeltaTable:
    """The `Table` in a folder with a `_delta_log`."""

    warnings: Sequence[str] = ()

    def __init__(self, place: TablePlace) -> None:
        self._place = place
        self._present = self._load(None)
        features = self._present.protocol().reader_features or []
        if unknown := [f for f in features if f.removesuffix("-preview") not in _READER_FEATURES]:
            raise InputError(
                f"Cannot read {place.label}: its feature '{printable(unknown[0], 60)}' is not "
                "supported. Turn that off, or export the table as Parquet."
            )
        self.identity = str(self._present.metadata().id)
        self.version: int | None = self._present.version()
        self.fields = _fields_of(self._present)

    def data_files(self, version: int | None) -> DataFiles | None:
        try:
            table = self._present if version == self.version else self._load(version)
        except InputError:  # Its checkpoint has been cleared away.
            return None
        actions = pa.RecordBatchReader.from_stream(self._call(table.get_add_actions)).read_all()
        paths, sizes = actions["path"].to_pylist(), actions["size_bytes"].to_pylist()
        has_vectors = "deletion_vector" in actions.column_names
        vectors = actions["deletion_vector"].to_pylist() if has_vectors else [None] * len(paths)
        keys = {field.name: field.key for field in _fields_of(table)}
        deleted = cache(partial(self._call, partial(_deleted_rows, table)))

        def describe(index: int) -> DataFile:
            path = unquote(paths[index])
            is_absolute = re.match(r"[a-z][a-z0-9]*:/|/", paths[index])
            url = re.sub("^file:/+", "/", path) if is_absolute else f"{self._place.folder}/{path}"
            partition = {}
            if "partition" in actions.column_names:
                values = arrays.single(actions["partition"].take(arrays.from_numpy(np.r_[index])))
                named = zip(values.type, values.flatten(), strict=True)
                partition = {keys[field.name]: value for field, value in named}
            deletions = [partial(np.asarray, _of_file(deleted(), path))] if vectors[index] else []
            file = InputFile(url, files.redact(url), sizes[index])
            return DataFile(file, actions["num_records"][index].as_py(), partition, deletions)

        # In the order of writing, which the library does not keep.
        written = actions["modification_time"].to_pylist()
        order = sorted(range(len(paths)), key=lambda index: (written[index], paths[index]))
        return {
            f"{unquote(paths[i])} {sizes[i]} {_vector_name(vectors[i])}": partial(describe, i)
            for i in order
        }

    def compactions(self, since: int | None) -> Iterator[tuple[int, int]]:
        for version in range((since or 0) + 1, (self.version or 0) + 1):
            commit = files.read_if_present(f"{self._place.log_folder}/{version:020}.json")
            if commit is None:
                return
            actions = [json.loads(line) for line in commit.splitlines() if line.strip()]
            moves = [a[kind] for a in actions for kind in ("add", "remove") if a.get(kind)]
            if moves and not any(move.get("dataChange", True) for move in moves):
                yield version - 1, version

    def _load(self, version: int | None) -> deltalake.DeltaTable:
        folder = self._place.folder
        url = files.locate(folder)[1] if files.is_local(folder) else folder
        return self._call(lambda: deltalake.DeltaTable(url, version, _storage_options(folder)))

    def _call(self, action: Callable[[], T]) -> T:
        """Return `action()`. Retry the library's transient failures, and explain the others."""

        def attempt() -> T:
            try:
                return action()
            except (DeltaError, OSError, ValueError) as error:
                cause = re.sub(r"(\x1b\[[\d;]*m|[\s↳])+", " ", files.redact(error)).strip()
                if request := re.search(r"Error performing \w+ http.*? - (.*)", cause):
                    cause = request[1]
                    if not re.search(r"status code:? (?!408|429)[34]", cause):
                        raise ConnectionError(cause) from None
                label = self._place.label
                raise InputError(f"Cannot read {label}: {printable(cause, 300)}") from None

        return files.retrying(self._place.folder, attempt)


def _fields_of(table: deltalake.DeltaTable) -> list[TableField]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()

    def walk(
        members: Iterable[pa.Field], prefix: str, outer: tuple[StoredName, ...]
    ) -> Iterator[TableField]:
        for member in members:
            mapping = (member.metadata or {}) if mode != "none" else {}
            stored = mapping.get(b"delta.columnMapping.physicalName", b"").decode() or member.name
            number = int(mapping[b"delta.columnMapping.id"]) if mode == "id" else None
            path = (*outer, StoredName(number, (stored,)))
            if pa.types.is_struct(member.type):
                yield from walk(member.type, f"{prefix}{member.name}.", path)
            else:
                key = ".".join(step.names[0] for step in path)
                yield TableField(prefix + member.name, key, member.type, path)

    return list(walk(pa.schema(table.schema().to_arrow()), "", ()))


def _vector_name(vector: dict[str, Any] | None) -> str:
    return f"{vector['pathOrInlineDv']}@{vector['offset']}" if vector else ""


def _deleted_rows(table: deltalake.DeltaTable) -> dict[str, list[tuple[str, np.ndarray]]]:
    """Return the URL and the deleted positions of each file that has some, by its base name."""
    found: dict[str, list[tuple[str, np.ndarray]]] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for url, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            positions = np.flatnonzero(~arrays.to_numpy(kept.values, bool))
            found.setdefault(unquote(url).rpartition("/")[2], []).append((unquote(url), positions))
    return found


def _of_file(deleted: dict[str, list[tuple[str, np.ndarray]]], path: str) -> np.ndarray:
    """Return the deleted positions of the file that the log calls `path`."""
    ending = "/" + re.sub("^[a-z][a-z0-9]*:/+|^/", "", path)
    alike = [found for found in deleted[path.rpartition("/")[2]] if found[0].endswith(ending)]
    return min(alike, key=lambda found: len(found[0]))[1]


def _storage_options(url: str) -> dict[str, str]:
    """Return options that give deltalake's S3 client the endpoint and credentials of s3fs."""
    filesystem = files.locate(url)[0]
    if not is_s3(filesystem):
        return {}
    client = filesystem.s3.meta
    region = "us-east-1" if client.region_name in (None, "aws-global") else client.region_name
    options = {"aws_region": region, "max_retries": "0"}  # `files.retrying` does that.
    if not client.endpoint_url.endswith(".amazonaws.com"):
        options["aws_endpoint_url"] = client.endpoint_url
        options["aws_allow_http"] = str(client.endpoint_url.startswith("http:")).lower()
    if filesystem.anon:
        return options | {"aws_skip_signature": "true"}
    given = filesystem.client_kwargs
    keys = {
        "aws_access_key_id": filesystem.key or given.get("aws_access_key_id"),
        "aws_secret_access_key": filesystem.secret or given.get("aws_secret_access_key"),
        "aws_session_token": filesystem.token or given.get("aws_session_token"),
    }
    if not keys["aws_access_key_id"]:
        credentials = sync(filesystem.loop, filesystem.session.get_credentials)
        frozen = sync(filesystem.loop, credentials.get_frozen_credentials)
        keys = dict(zip(keys, (frozen.access_key, frozen.secret_key, frozen.token), strict=True))
    return options | {name: value for name, value in keys.items() if value}
