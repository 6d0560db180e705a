import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.readers.formats.parquet.batches import BoundedParquetFile
from dask_dclbm.readers.formats.parquet.pages import longest_entry, read_pages

LONG = "x" * 100_000
ENCODINGS = ["dictionary", "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"]
BUDGET = 2**20


@pytest.fixture(autouse=True)
def small_bounds(monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.formats.parquet.batches.BATCH_BYTES", BUDGET)
    monkeypatch.setattr("dask_dclbm.readers.limits.PAGE_BYTES", BUDGET)


@pytest.fixture
def write(tmp_path):
    def write_log(columns, encoding="dictionary", **options):
        if encoding != "dictionary":
            options |= {"use_dictionary": False, "column_encoding": encoding}
        pq.write_table(pa.table(columns), tmp_path / "log.parquet", **options)
        return tmp_path / "log.parquet"

    return write_log


def batches_of(path):
    with path.open("rb") as stream:
        yield from BoundedParquetFile(stream, "log").iter_batches(columns=["user"])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_long_values_come_in_small_batches(write, encoding, version):
    users = ["a"] * 3000 + [LONG] * 300 + [None, "b"]
    options = {"write_batch_size": 1, "data_page_size": 2**16, "data_page_version": version}
    batches = list(batches_of(write({"user": users}, encoding, **options)))
    assert max(batch.nbytes for batch in batches) < 3 * BUDGET
    assert pa.Table.from_batches(batches)["user"].to_pylist() == users


@pytest.mark.parametrize(
    "users",
    [
        pa.array([[]] * 2000 + [["x" * 60_000] * 1] * 300),
        pa.array([{"id": LONG}] * 300),
        pa.array([LONG.encode()] * 300, pa.binary(len(LONG))),
    ],
    ids=["list", "struct", "fixed"],
)
def test_long_values_of_any_type_come_in_small_batches(write, users):
    batches = list(batches_of(write({"user": users})))
    assert max(batch.nbytes for batch in batches) < 3 * BUDGET
    assert sum(map(len, batches)) == len(users)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_short_values_are_joined_into_large_batches(write, encoding):
    users = pa.array(np.arange(20_000) % 5000).cast(pa.string())
    assert len(list(batches_of(write({"user": users}, encoding)))) == 1


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_long_id_is_a_bad_line_that_can_be_skipped(read, write, encoding):
    path = write({"user": ["a"] * 50 + [LONG, "b"], "item": ["tea"] * 52}, encoding)
    with pytest.raises(InputError, match=r"row 51: .*65,536"):
        read(path)
    assert read(path, skip_bad_lines=True).cells == {("a", "tea"): 50, ("b", "tea"): 1}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("n_short", [1, 2000])
def test_a_huge_page_is_refused_only_if_its_field_is_used(read, write, encoding, n_short):
    notes = [*map(str, range(n_short)), "x" * 8 * BUDGET]
    columns = {"user": ["a"] * len(notes), "item": ["tea"] * len(notes), "note": notes}
    path = write(columns, encoding)
    assert read(path).cells == {("a", "tea"): len(notes)}
    with pytest.raises(InputError, match=r"row group 1: the field 'note'.*65,536"):
        read(path, column="note")


def test_one_list_that_repeats_a_long_id_is_refused_unread(read, write):
    with pytest.raises(InputError, match=r"row group 1: .*65,536"):
        read(write({"user": ["a", "b"], "items": [[], [LONG] * 100]}))


def test_the_first_values_are_taken_across_small_row_groups(read, write):
    days = ["01/02/2026"] * 10 + ["25/02/2026"]
    path = write({"user": ["a"] * 11, "item": ["b"] * 11, "day": days}, row_group_size=2)
    assert "day first" in read(path, time="day").said


def test_row_groups_may_have_dictionaries_of_their_own(read, tmp_path):
    kind = pa.dictionary(pa.int8(), pa.string())
    schema = pa.schema({"user": kind, "item": pa.string()})
    with pq.ParquetWriter(tmp_path / "log.parquet", schema) as writer:
        for group in range(3):
            users = pa.array([f"{group}-{number}" for number in range(90)], kind)
            writer.write_table(pa.table([users, ["tea"] * 90], schema=schema))
    assert len(read(tmp_path / "log.parquet").rows) == 270


@pytest.mark.parametrize("writer", ["arrow", "polars"])
@pytest.mark.parametrize("compression", ["uncompressed", "snappy", "gzip", "zstd", "lz4", "brotli"])
@pytest.mark.parametrize("entries", [["a", "bcd", "ef"], ["", "\0" * 9, "a"], ["a", "y" * 70_000]])
def test_page_headers_and_dictionaries_agree_with_the_data(tmp_path, writer, compression, entries):
    path, table = tmp_path / "log.parquet", pa.table({"user": entries * 100})
    if writer == "arrow":
        pq.write_table(table, path, compression=compression.replace("uncompressed", "none"))
    else:
        pl.from_arrow(table).write_parquet(path, compression=compression)
    chunk = pq.read_metadata(path).row_group(0).column(0)
    with path.open("rb") as stream:
        dictionary, *pages = read_pages(stream, chunk)
        assert longest_entry(stream, dictionary, chunk.compression) == max(map(len, entries))
    assert (dictionary.is_dictionary, dictionary.n_values) == (True, len(entries))
    assert sum(page.n_values for page in pages) == len(table)


def test_a_damaged_page_header_is_reported_as_damage(read, write):
    path = write({"user": [f"user {number}" for number in range(5000)], "item": [1] * 5000})
    content = path.read_bytes()
    path.write_bytes(content[:5] + b"\xff" * 20 + content[25:])
    with pytest.raises(InputError, match="damaged"):
        read(path)
