"""Iceberg tables, through the pyiceberg package and without a catalog."""

import gzip
import io
import json
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyiceberg import manifest
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.table import FileScanTask, StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadata, TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.table.snapshots import Operation, ancestors_of
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import NestedField, StructType

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.formats.parquet.batches import open_parquet
from dask_dclbm.readers.listing.details import list_folder, modified_at
from dask_dclbm.readers.listing.table_folders import METADATA_NAME, TablePlace
from dask_dclbm.readers.sources.tables.snapshots import DataFile, DataFiles, StoredName, TableField


def open_table(place: TablePlace) -> "IcebergTable":
    """Return the current version of the table at `place`."""
    return IcebergTable(place)


class IcebergTable:
    """The `Table` that a metadata file describes: the one named, or the folder's newest."""

    def __init__(self, place: TablePlace) -> None:
        self._place = place
        self.warnings: Sequence[str] = ()
        with self._explaining():
            metadata = _read_metadata(place.metadata_file) if place.metadata_file else self._find()
            self._io = _Storage(metadata, place.folder)
            self._table = StaticTable(("table",), metadata, "", self._io, NoopCatalog("none"))
            mapping = self._table.name_mapping()
            self.fields = list(_fields(metadata.schema().fields, mapping.root if mapping else []))
        self.identity = str(metadata.table_uuid)
        self.version = metadata.current_snapshot_id

    def data_files(self, version: int | None) -> DataFiles | None:
        if version is None:
            return {}
        if version != self.version and self._table.snapshot_by_id(version) is None:
            return None
        with self._explaining():
            try:
                tasks = list(self._table.scan(snapshot_id=version).plan_files())
            except (FileNotFoundError, ValueError) as error:
                if version != self.version:
                    return None
                if "equality deletes" in str(error):
                    raise self._unsupported("equality delete files", "Compact it") from None
                raise
        named = {self._name_rows(task): partial(self._describe, task) for task in tasks}
        return dict(sorted(named.items()))

    def compactions(self, since: int | None) -> Iterator[tuple[int, int]]:
        ancestors = ancestors_of(self._table.current_snapshot(), self._table.metadata)
        for snapshot in reversed(list(takewhile(lambda s: s.snapshot_id != since, ancestors))):
            is_compaction = snapshot.summary and snapshot.summary.operation == Operation.REPLACE
            if is_compaction and snapshot.parent_snapshot_id is not None:
                yield snapshot.parent_snapshot_id, snapshot.snapshot_id

    def _find(self) -> TableMetadata:
        """Return the newest metadata. Failed commits and dropped tables leave theirs behind."""
        listed = list_folder(self._place.log_folder)
        by_number: dict[int, list[str]] = {}
        for name in listed:
            if found := METADATA_NAME.fullmatch(name):
                by_number.setdefault(int(found[1]), []).append(name)
        _, written = max((modified_at(listed[f]), n) for n in by_number for f in by_number[n])
        repeated = max((n for n, names in by_number.items() if len(names) > 1), default=written)
        candidates = {
            (number, name): _read_metadata(files.join(self._place.log_folder, name))
            for number in {max(by_number), written, repeated}
            for name in by_number[number]
        }
        identity = max(candidates.values(), key=lambda found: found.last_updated_ms).table_uuid
        own = sorted(key for key, found in candidates.items() if found.table_uuid == identity)
        number, name = own[-1]
        if len(own) > 1 and own[-2][0] == number:
            raise InputError(
                f"Cannot tell which version of {self._place.label} is current: {printable(name)} "
                f"or {printable(own[-2][1])}. Give the metadata file that its catalog names."
            )
        if any(key[0] >= number and key not in own for key in candidates):
            self.warnings = [
                f"Its folder holds the metadata of several tables. The newest, {printable(name)}, "
                "is read; give a metadata file to choose another."
            ]
        return candidates[number, name]

    def _name_rows(self, task: FileScanTask) -> str:
        paths = [task.file.file_path, *sorted(file.file_path for file in task.delete_files)]
        inside = [self._io.relative(path) for path in paths]
        return " ".join([*inside, str(task.file.file_size_in_bytes)])

    def _describe(self, task: FileScanTask) -> DataFile:
        data, kinds = task.file, {field.key: field.type for field in self.fields}
        for file in (data, *task.delete_files):
            if file.file_format not in (manifest.FileFormat.PARQUET, manifest.FileFormat.PUFFIN):
                raise self._unsupported(f"{file.file_format.name} files", "Rewrite it as Parquet")
        partition = {
            key: _one_value(data.partition[index], kinds[key])
            for index, field in enumerate(self._table.specs()[data.spec_id].fields)
            if isinstance(field.transform, IdentityTransform)
            and (key := str(field.source_id)) in kinds
        }
        deletions = [
            partial(
                _read_vector if file.file_format == manifest.FileFormat.PUFFIN else _read_positions,
                self._input_file(file),
                data.file_path,
            )
            for file in task.delete_files
        ]
        return DataFile(self._input_file(data), data.record_count, partition, deletions)

    def _input_file(self, file: manifest.DataFile) -> InputFile:
        url = self._io.url_of(file.file_path)
        return InputFile(url, files.redact(url), file.file_size_in_bytes)

    def _unsupported(self, what: str, advice: str) -> InputError:
        return InputError(
            f"Cannot read {self._place.label}: it has {what}, which are not supported. "
            f"{advice} first, for example with Spark's rewrite_data_files."
        )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (InputError, TransientError, MemoryError):
            raise
        except Exception as error:  # The library's parsers fail in many ways on a damaged file.
            cause = " ".join(f"{type(error).__name__}: {files.redact(error)}".split())
            raise InputError(f"Cannot read {self._place.label}: {printable(cause, 300)}") from None


class _Storage(FileIO):
    """Gives pyiceberg the same credentials and retries as every other input.

    Metadata holds absolute paths. If the table was moved or copied, they are mapped to its new
    folder.
    """

    def __init__(self, metadata: TableMetadata, folder: str) -> None:
        super().__init__()
        self._recorded, self._folder = files.join(_as_url(metadata.location), ""), folder
        snapshot = metadata.current_snapshot()
        if snapshot and not files.exists(self.url_of(snapshot.manifest_list)):
            self._folder = self._recorded  # The metadata is kept apart from the table.

    def relative(self, path: str) -> str:
        """Return a path as seen from the table's folder, if it is inside."""
        return _as_url(path).removeprefix(self._recorded)

    def url_of(self, path: str) -> str:
        """Return where the file is that the metadata calls `path`."""
        url = _as_url(path)
        return files.join(self._folder, self.relative(url)) if self.relative(url) != url else url

    def new_input(self, location: str) -> Any:
        return _MetadataFile(self.url_of(location))

    def new_output(self, location: str) -> Any:
        raise io.UnsupportedOperation("A table is only read.")

    def delete(self, location: Any) -> None:
        raise io.UnsupportedOperation("A table is only read.")


class _MetadataFile:
    def __init__(self, location: str) -> None:
        self.location = location

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(files.read_bytes(self.location))


def _as_url(path: str) -> str:
    """Normalise the spellings of a path that Hadoop allows."""
    return re.sub("^s3[an]://", "s3://", re.sub("^file:/+", "/", path))


def _read_metadata(url: str) -> TableMetadata:
    content = files.read_bytes(url)
    text = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    document = json.loads(text)
    # Version 1 need not have an id, and the library would make up a new one on each reading.
    document.setdefault("table-uuid", str(uuid.uuid5(uuid.NAMESPACE_URL, document["location"])))
    return TableMetadataUtil.parse_raw(json.dumps(document))


def _fields(
    members: Sequence[NestedField],
    mapping: Sequence[Any],
    prefix: str = "",
    outer: tuple[StoredName, ...] = (),
) -> Iterator[TableField]:
    """Yield the fields. `mapping` has their names in data files that lack field ids."""
    by_number = {mapped.field_id: (mapped.names, mapped.fields) for mapped in mapping}
    for member in members:
        names, inner = by_number.get(member.field_id, ([] if mapping else [member.name], []))
        path = (*outer, StoredName(member.field_id, tuple(names)))
        if isinstance(member.field_type, StructType):
            yield from _fields(member.field_type.fields, inner, f"{prefix}{member.name}.", path)
        else:
            kind, default = schema_to_pyarrow(member.field_type), member.initial_default
            default = None if default is None else _one_value(default, kind)
            yield TableField(prefix + member.name, str(member.field_id), kind, path, default)


def _one_value(value: object, kind: pa.DataType) -> pa.Array:
    stored = value.bytes if isinstance(value, uuid.UUID) else value
    return pa.array([stored], getattr(kind, "storage_type", kind))


def _read_positions(file: InputFile, data_path: str) -> np.ndarray:
    """Return the rows of one data file that a file of position deletes names."""
    found = [np.empty(0, np.int64)]
    with open_parquet(file) as parquet:
        for batch in parquet.iter_batches(columns=["file_path", "pos"], use_threads=False):
            own = batch["pos"].filter(pc.equal(batch["file_path"], data_path))
            found.append(arrays.to_numpy(own, np.int64))
    return np.concatenate(found)


def _read_vector(file: InputFile, data_path: str) -> np.ndarray:
    """Return the rows of one data file that a Puffin file of deletion vectors names."""
    with file.open() as (stream, _):
        content = stream.read()
    try:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
    except (ValueError, KeyError) as error:
        raise file.damaged(error) from None
    own = [vector.to_vector() for vector in vectors if vector.referenced_data_file == data_path]
    return np.concatenate([np.empty(0, np.int64), *(rows.to_numpy() for rows in own)])
