"""Stores that release 0.1.0 began never come to mix its reading of a log with a mended one.

fixtures/first_rules.zip holds what that release made of each of `FIRST`, by running this file.
"""

import io
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dask_dclbm
from dask_dclbm.errors import InputError
from dask_dclbm.store import TimeView, open_store

ARCHIVE = Path(__file__).parent / "fixtures" / "first_rules.zip"


def decimals(item):
    file = io.BytesIO()
    pq.write_table(pa.table({"user": [Decimal("7.00")], "item": [item]}), file)
    return file.getvalue()


FIRST = {
    "swapped": (b"item_id,user_id\n10,1\n", {}),
    "nulls": (b"user,item\n----,----\n\\N,tea\n", {}),
    "decimals": (decimals("tea"), {}),
    "json": (b'{"user": 7.0, "event": "buy", "items": ["tea"]}\n', {}),
    "typed": (b"a:token,b:token,count:float\n1,10,5\n", {"row": 1, "column": 2}),
    "title": (b"1,10,\n2,11,x\n3,12,x\n", {"header": False}),
    "hours": (b"user,item,t\nann,tea,2026030109\n", {"time": "t"}),
    "future": (b"user,item,t\nann,tea,2026-12-18T09:30\nbo,jam,2096-01-01\n", {"time": "t"}),
}


@pytest.fixture
def begun(tmp_path, clock):
    def unpack(name):
        with zipfile.ZipFile(ARCHIVE) as archive:
            archive.extractall(tmp_path, [m for m in archive.namelist() if m.startswith(name)])
        return tmp_path / name

    return unpack


@pytest.mark.parametrize(
    ("name", "later", "added", "warns", "anew"),
    [
        (
            "swapped",
            b"item_id,user_id\n11,2\n",
            [("11", "2")],
            False,
            {("1", "10"): 1, ("2", "11"): 2},
        ),
        (
            "nulls",
            b"user,item\n--,--\n\\N,a\nb,c\n",
            [("--", "--"), ("\\N", "a"), ("b", "c")],
            True,
            {("b", "c"): 2},
        ),
        ("decimals", decimals("jam"), [("7.00", "jam")], True, {("7", "tea"): 1, ("7", "jam"): 2}),
        (
            "json",
            b'{"user": 7.0, "event": "see", "items": ["jam"]}\n',
            [("7.0", "see")],
            True,
            {("7", "tea"): 1, ("7", "jam"): 2},
        ),
        (
            "typed",
            b"a:token,b:token,count:float\n2,11,5\n",
            [("2", "11")],
            False,
            {("1", "10"): 5, ("2", "11"): 10},
        ),
    ],
    ids=["swapped", "nulls", "decimals", "json", "typed"],
)
def test_a_store_goes_on_as_it_began(
    begun, ingest, cells_of, logs, name, later, added, warns, anew
):
    path = begun(name)
    before = cells_of(open_store(path))
    # The first append raises the version of the format, and the second must read as it did.
    for times in (1, 2):
        (logs / str(times)).write_bytes(later if times == 1 else _resaved(later))
        ingested = ingest(logs, path)
        assert cells_of(ingested.store) == before | dict.fromkeys(added, times)
        assert any("--rebuild" in warning for warning in ingested.report.warnings) == warns
    (logs / "first").write_bytes(FIRST[name][0])
    assert cells_of(ingest(logs, path, rebuild=True, **FIRST[name][1]).store) == anew


def _resaved(content):
    """Return the same events in other bytes."""
    if not content.startswith(b"PAR1"):
        return b"\n" + content
    file = io.BytesIO()
    pq.write_table(pq.read_table(io.BytesIO(content)), file, compression="gzip")
    return file.getvalue()


def test_numbers_among_the_text_of_a_table_go_on_as_they_began(begun, ingest, cells_of):
    table = pd.DataFrame({"user": [7.0, "ann"], "event": "buy"})
    assert cells_of(ingest(table, begun("json")).store) == {("7.0", "buy"): 2, ("ann", "buy"): 1}


@pytest.mark.parametrize(
    ("name", "later", "total"),
    [("title", b"4,10,\n5,11,x\n6,12,x\n", 6), ("hours", b"user,item,t\nbo,jam,2026033109\n", 2)],
)
def test_a_store_that_would_go_on_wrongly_stops(begun, ingest, logs, name, later, total):
    path = begun(name)
    before = (path / "manifest.json").read_bytes()
    (logs / "later").write_bytes(later)
    with pytest.raises(InputError, match=r"release .* began the store.*--rebuild"):
        ingest(logs, path, **FIRST[name][1])
    assert (path / "manifest.json").read_bytes() == before
    (logs / "first").write_bytes(FIRST[name][0])
    assert ingest(logs, path, rebuild=True, **FIRST[name][1]).store.total_weight == total


def test_a_store_that_holds_an_event_in_the_future_recovers(begun, ingest, cells_of, logs):
    path, week = begun("future"), TimeView(window=timedelta(days=7))
    assert cells_of(open_store(path), week) == {("ann", "tea"): 1}
    assert "2096" in ingest(logs, path).report.warnings[0]
    again = ingest(logs, path)
    assert again.store.newest_event == datetime(2026, 12, 18, 9, tzinfo=UTC)
    assert not again.report.warnings
    assert again.report.conventions.describe()["time"] == "t"


if __name__ == "__main__":
    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE, "x", zipfile.ZIP_DEFLATED) as out:
        for name, (content, options) in FIRST.items():
            fsspec.filesystem("memory").pipe(f"/{name}", content)
            dask_dclbm.ingest(f"memory://{name}", f"{folder}/{name}", **options)
        for file in sorted(Path(folder).rglob("[!.]*")):
            if file.is_file():
                out.write(file, file.relative_to(folder))
