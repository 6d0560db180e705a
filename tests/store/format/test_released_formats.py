"""The fixtures were written from the logs below. Never write them again: they are a promise.

version1 has FIRST and SECOND. version2 has FIRST, LATER and SECOND, ingested in turn for a window
of two hours, with 16 columns a page. The row "7" was forgotten before the last of them.
"""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import TimeView, verify_store

HEADER = "user,item,count,time\n"
FIRST = HEADER + "".join(
    f"{user},item{item},{item + 1},2025-03-01T09:30:00Z\n"
    for user in ("ann", "7", "007", "-3", "Zoë with a long name")
    for item in range(20)
)
SECOND = HEADER + "ann,item0,0.5,2025-03-01T11:00:00Z\nbo,jam,300,2025-03-01T11:59:59Z\n"
LATER = FIRST.replace("09:30", "11:30")


@pytest.fixture
def store(path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "version1", path)
    return verify_store(path, SerialRuntime())


def test_a_store_of_version_1_is_read(store, cells_of):
    assert (store.format_version, store.shape, store.nnz) == (1, (6, 21), 101)
    assert store.total_weight == 5 * 210 + 300.5
    assert store.newest_event == datetime(2025, 3, 1, 11, 59, 59, tzinfo=UTC)
    assert cells_of(store)["Zoë with a long name", "item19"] == 20
    recent = TimeView(window=timedelta(hours=2))
    assert cells_of(store, recent) == {("ann", "item0"): 0.5, ("bo", "jam"): 300}
    assert cells_of(store, TimeView(half_life=timedelta(hours=1)))["ann", "item0"] == 0.75


def test_a_store_of_version_1_knows_its_files_and_rows(store, ingest, cells_of, logs, path):
    third = FIRST.replace("09:30", "12:30")
    for name, text in {"a.csv": FIRST, "b.csv": SECOND, "c.csv": third}.items():
        (logs / name).write_bytes(text.encode())
    before, after = cells_of(store), ingest(logs, path).store
    assert (after.shape, after.total_weight) == (store.shape, store.total_weight + 5 * 210)
    assert cells_of(after)["007", "item3"] == 2 * before["007", "item3"]
    verify_store(path, SerialRuntime())


def test_a_store_of_version_2_is_read_and_keeps_its_forgotten_row_out(ingest, cells_of, logs, path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "version2", path)
    store = verify_store(path, SerialRuntime())
    assert (store.format_version, store.shape, store.nnz) == (2, (5, 21), 81)
    assert store.total_weight == 8 * 210 + 300.5
    assert cells_of(store)["ann", "item0"] == 2.5
    assert cells_of(store, TimeView(window=timedelta(hours=2)))["007", "item19"] == 20
    for name, text in {"a.csv": FIRST, "c.csv": FIRST.replace("09:30", "12:30")}.items():
        (logs / name).write_bytes(text.encode())
    after = ingest(logs, path).store
    assert (after.shape, after.total_weight) == (store.shape, store.total_weight + 4 * 210)
