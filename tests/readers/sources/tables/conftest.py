"""Real tables, written by their own libraries, behind the few verbs that the tests need."""

import shutil
import uuid
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.expressions import EqualTo
from pyiceberg.table.snapshots import Operation, Summary
from pyiceberg.table.update import snapshot as producers

from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import append
from dask_dclbm.store.reading.exporting import export_cells


def rows_of(events):
    """Return a table of events, which may be given as text such as "ana:tea bo:jam"."""
    if not isinstance(events, str):
        return pa.table(events)
    users, items = zip(*(event.split(":") for event in events.split()), strict=True)
    return pa.table({"user": users, "item": items})


class Lake:
    def cells(self):
        """Sum the rows that the table's own library reads."""
        cells = Counter()
        for row in self.rows().to_pylist():
            cells[row["user"], row["item"]] += row.get("count", 1)
        return dict(cells)


class Delta(Lake):
    kind = "Delta"

    def __init__(self, path, events, partition=None, storage=None, **configuration):
        self.path, self.storage = path, storage
        self._write(events, partition_by=partition, configuration=configuration)

    @property
    def table(self):
        return DeltaTable(self.path, storage_options=self.storage)

    def _write(self, events, **options):
        write_deltalake(self.path, rows_of(events), storage_options=self.storage, **options)

    def rows(self):
        return pa.table(self.table.scan())

    def append(self, events):
        self._write(events, mode="append", schema_mode=None)

    def widen(self, events):
        self._write(events, mode="append", schema_mode="merge")

    def overwrite(self, events):
        self._write(events, mode="overwrite")

    def delete(self, user):
        self.table.delete(f"user = '{user}'")

    def update(self, user):
        self.table.update(new_values={"user": "renamed"}, predicate=f"user = '{user}'")

    def compact(self):
        self.table.optimize.compact()

    def vacuum(self):
        self.table.vacuum(0, dry_run=False, enforce_retention_duration=False, full=True)

    def expire(self):
        self.table.create_checkpoint()
        last = f"{self.table.version():020}"
        for path in Path(self.path, "_delta_log").glob("0*"):
            if path.name < last:
                path.unlink()

    def drop(self):
        shutil.rmtree(self.path)


class Iceberg(Lake):
    kind = "Iceberg"

    def __init__(self, path, events, partition=None, storage=None, **properties):
        self.path, rows = path, rows_of(events)
        self.catalog = SqlCatalog("tests", uri="sqlite://", **storage or {})
        self.catalog.create_namespace("shop")
        self.table = self.catalog.create_table(
            "shop.events", rows.schema, location=str(path), properties=properties
        )
        if partition:
            with self.table.update_spec() as spec:
                spec.add_identity(partition)
        self.append(rows)

    def rows(self):
        return self.table.scan().to_arrow()

    def append(self, events):
        self.table.append(rows_of(events))

    def widen(self, events):
        with self.table.update_schema() as schema:
            schema.union_by_name(rows_of(events).schema)
        self.append(events)

    def overwrite(self, events):
        self.table.overwrite(rows_of(events))

    def delete(self, user):
        self.table.delete(EqualTo("user", user))

    def update(self, user):
        rows = self.table.scan(EqualTo("user", user)).to_arrow()
        renamed = pa.array(["renamed"] * len(rows), rows["user"].type)
        self.table.overwrite(rows.set_column(0, "user", renamed), EqualTo("user", user))

    def compact(self):
        """Rewrite the files in one `replace` snapshot, as Spark does and pyiceberg does not."""
        from pyiceberg.io.pyarrow import _dataframe_to_data_files

        old, rows, table = list(self.table.scan().plan_files()), self.rows(), self.table
        if not len(rows):
            return
        with pytest.MonkeyPatch.context() as patch, table.transaction() as transaction:
            totals = table.current_snapshot().summary.additional_properties
            summary = Summary(Operation.REPLACE, **totals)
            patch.setattr(producers._OverwriteFiles, "_summary", lambda *_: summary)
            with transaction.update_snapshot().overwrite() as rewrite:
                for task in old:
                    rewrite.delete_data_file(task.file)
                for file in _dataframe_to_data_files(table.metadata, rows, table.io, uuid.uuid4()):
                    rewrite.append_data_file(file)

    def vacuum(self):
        live = {task.file.file_path for task in self.table.scan().plan_files()}
        for path in Path(self.path, "data").rglob("*.parquet"):
            if str(path) not in live:
                path.unlink()

    def expire(self):
        old = [snapshot.snapshot_id for snapshot in self.table.snapshots()]
        old.remove(self.table.current_snapshot().snapshot_id)
        self.table.maintenance.expire_snapshots().by_ids(old).commit()

    def drop(self):
        """Drop the table from its catalog, which leaves its files."""
        self.catalog.drop_table("shop.events")


class Nights:
    """Ingests into one store."""

    def __init__(self, folder):
        self.path = folder / "events.zarr"

    def __call__(self, *sources, rebuild=False, runtime=None, **options):
        """Ingest, and return the store's cells."""
        sources, runtime = list(map(str, sources)), runtime or SerialRuntime()
        ingested = append(sources, self.path, ReadOptions(**options), runtime, rebuild=rebuild)
        self.store, self.report = ingested.store, ingested.report
        self.said = "\n".join(self.report.notes)
        return self.cells()

    def cells(self):
        export_cells(self.store, self.path.with_name("cells.parquet"), SerialRuntime())
        cells = pq.read_table(self.path.with_name("cells.parquet")).to_pylist()
        return {(cell["row"], cell["column"]): cell["weight"] for cell in cells}


@pytest.fixture(scope="session")
def delta():
    return Delta


@pytest.fixture(scope="session")
def iceberg():
    return Iceberg


@pytest.fixture(params=[Delta, Iceberg], ids=["delta", "iceberg"])
def create(request):
    return request.param


@pytest.fixture
def lake(create, tmp_path):
    return create(tmp_path / "lake" / "events", "ana:tea ana:rye bo:jam")


@pytest.fixture
def night(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    return Nights(tmp_path)
