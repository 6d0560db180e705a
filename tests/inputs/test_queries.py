"""Queries as sources, and a store's memory of its condition."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import adbc_driver_sqlite.dbapi
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dask_dclbm
from dask_dclbm import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dask_dclbm.InputWarning")


@pytest.fixture(scope="module")
def events():
    rng = np.random.default_rng(0)
    users = rng.integers(0, 80, 3000)
    table = pd.DataFrame({"user": users, "item": rng.integers(0, 15, 3000) + 15 * (users % 2)})
    table["user"] = table["user"].astype("Int64").mask(np.arange(3000) == 1234)
    return table.assign(count=rng.integers(1, 4, 3000))


@pytest.fixture
def database(events, tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as connection:
        events.to_sql("events", connection, index=False)
        yield connection


def cells(store):
    matrix = store.to_dask_array().compute()
    rows, columns = store.row_ids().compute().to_numpy(), store.column_ids()
    pairs = zip(rows[matrix.coords[0]], columns[matrix.coords[1]], strict=True)
    return dict(zip(pairs, matrix.data, strict=True))


def expected(events):
    sums = events.dropna().groupby(["user", "item"])["count"].sum()
    return {(str(user), str(item)): count for (user, item), count in sums.items()}


def test_duckdb_sqlite_and_adbc_give_the_cells_of_their_query(events, database, tmp_path):
    query = "SELECT * FROM events"
    with (
        duckdb.connect() as duck,
        adbc_driver_sqlite.dbapi.connect(str(tmp_path / "shop.db")) as adbc,
        adbc.cursor() as cursor,
    ):
        duck.register("events", events)
        cursor.execute(query)
        sources = {
            "relation": duck.sql(query),
            "adbc": cursor.fetch_record_batch(),
            # The chunk with the null has its ids as floats, and the others as integers.
            "chunks": pd.read_sql(query, database, chunksize=500),
            "batches": iter(pa.Table.from_pandas(events).to_batches(7)),
        }
        for name, source in sources.items():
            assert cells(dask_dclbm.ingest(source, tmp_path / name)) == expected(events), name


def test_equal_tables_of_one_iterator_all_count(events, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.sources.frames._BUFFER_BYTES", 1)
    store = dask_dclbm.ingest(iter([events, events[:0], events]), tmp_path / "store")
    assert cells(store) == {cell: 2 * count for cell, count in expected(events).items()}


def test_fit_and_predict_take_a_query(events, database, tmp_path):
    def query():
        return pd.read_sql("SELECT * FROM events", database, chunksize=700)

    result = dask_dclbm.fit(query(), tmp_path / "out", n_row_clusters=2, n_column_clusters=2)
    labels = result.rows().set_index("id")["cluster"]
    assert result.predict(query()).set_index("id")["cluster"].to_dict() == labels.to_dict()
    assert labels.groupby(labels.index.astype(int) % 2).nunique().tolist() == [1, 1]


@pytest.mark.parametrize("form", ["iterator", "reader", "duckdb"])
def test_a_stream_that_fails_halfway_adds_nothing(events, tmp_path, monkeypatch, form):
    monkeypatch.setattr("dask_dclbm.readers.sources.frames._BUFFER_BYTES", 1)
    path, table = tmp_path / "store", pa.Table.from_pandas(events[1000:])
    before = dask_dclbm.ingest(events[:1000], path)

    def batches():
        yield from table.to_batches(100)
        raise ConnectionError("the server went away")

    source = batches()
    if form == "reader":
        source = pa.RecordBatchReader.from_batches(table.schema, source)
    elif form == "duckdb":
        source = duckdb.connect().sql(
            "SELECT i % 9 AS user, if(i < 2500000, i % 7, error('the server went away')) AS item "
            "FROM range(3000000) AS numbers(i)"
        )
    with pytest.raises(Exception, match="the server went away"):
        dask_dclbm.ingest(source, path)
    assert dask_dclbm.open_store(path).info() == before.info()
    assert not list(path.rglob("dclbm-input-*"))
    assert cells(dask_dclbm.ingest(table, path)) == expected(events)


def test_an_iterator_of_something_else_is_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot read a tuple as a table"):
        dask_dclbm.ingest(iter([("a", "x")]), tmp_path / "store")


def test_a_store_remembers_its_condition(events, tmp_path):
    path = tmp_path / "store"
    dask_dclbm.ingest(events[:1000], path, where="count > 1")
    dask_dclbm.ingest(events[1000:2000], path)
    store = dask_dclbm.ingest(events[2000:], path, where="(COUNT>1)")
    assert cells(store) == expected(events[events["count"] > 1])
    told = {"condition": "count > 1", "n_left_out": (events["count"] == 1).sum()}
    assert (store.info()["where"], store.format_version) == (told, 3)
    result = dask_dclbm.fit(store, tmp_path / "out", n_row_clusters=2, n_column_clusters=2)
    assert result.summary["where"] == told

    with pytest.raises(InputError, match=r"now 'count > 2', but was 'count > 1'.*rebuild"):
        dask_dclbm.ingest(events, path, where="count > 2")
    rebuilt = dask_dclbm.ingest(events, path, rebuild=True)
    assert cells(rebuilt) == expected(events)
    assert "n_excluded" not in json.loads((path / "manifest.json").read_text())["content"]
    assert rebuilt.format_version == 2
    with pytest.raises(InputError, match="but was not given"):
        dask_dclbm.ingest(events, path, where="count > 2")


def test_a_store_of_version_3_goes_on_with_its_condition(tmp_path):
    shutil.unpack_archive(
        Path(__file__).parents[1] / "store/fixtures/version3.zip", tmp_path / "store"
    )
    later = pd.DataFrame({"user": ["ann", "cy"], "item": ["tea", "jam"], "count": [4, -1]})
    store = dask_dclbm.ingest(later, tmp_path / "store")
    assert cells(store) == {("ann", "tea"): 6, ("bo", "jam"): 1}
    assert store.info()["where"] == {"condition": "count > 0", "n_left_out": 2}


def test_a_job_that_loses_its_condition_asks_for_a_rebuild(events, tmp_path):
    events.to_csv(tmp_path / "log.csv", index=False)
    job = tmp_path / "job.toml"
    rest = '[store]\npath = "store"\n[output]\npath = "runs"\n'
    job.write_text(f'[input]\npaths = "log.csv"\nwhere = "count > 1"\n{rest}')
    dask_dclbm.run_job(job)
    job.write_text(f'[input]\npaths = "log.csv"\n{rest}')
    with pytest.raises(InputError, match=r"is now not given, but was 'count > 1'.*rebuild"):
        dask_dclbm.run_job(job)
    assert dask_dclbm.run_job(job, rebuild=True).status == "published"
