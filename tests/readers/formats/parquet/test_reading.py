import gzip
import io
import subprocess
import sys
import uuid
from datetime import datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_dclbm.errors import InputError


def parquet(**fields):
    file = io.BytesIO()
    pq.write_table(pa.table(fields), file, row_group_size=2)
    return file.getvalue()


@pytest.mark.parametrize(
    ("ids", "texts"),
    [
        (pa.array([7, None], pa.int8()), {"7"}),
        (pa.array([2**64 - 1, 7], pa.uint64()), {str(2**64 - 1), "7"}),
        (pa.array([7.0, float("nan")]), {"7"}),
        (pa.array([7.0, 0.5]), {"7", "0.5"}),
        (pa.array([" 007 ", ""], pa.large_string()), {"007"}),
        (pa.array(["NA", None]).dictionary_encode(), {"NA"}),
        (pa.array([Decimal(10**20), None]), {str(10**20)}),
        (pa.array([uuid.UUID(int=5).bytes, None], pa.uuid()), {str(uuid.UUID(int=5))}),
    ],
)
def test_parquet_ids_of_any_type_are_their_text(read_text, ids, texts):
    outcome = read_text(parquet(user=ids, item=["a", "b"]))
    assert (outcome.rows, outcome.report.n_skipped) == (texts, 2 - len(texts))


def test_parquet_is_cut_by_row_groups_and_errors_count_rows_from_its_start(read_text, monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.formats.parquet.reading.SPAN_EVENTS", 4)
    content = parquet(a=range(9), b=range(9), count=[1] * 7 + [None, 1])
    outcome = read_text(content, skip_bad_lines=True)
    assert len(outcome.plan.pieces[0].parts) == 3
    assert outcome.cells == {(str(n), str(n)): 1 for n in range(9) if n != 7}
    assert "row 8: the weight is empty" in outcome.said


@pytest.mark.parametrize("key", ["day", "user", "item"])
def test_partition_folders_give_their_keys_as_fields(read, tmp_path, key):
    table = pa.table({"user": ["a/b", "a/b"], "item": ["x", "x"], "day": [1, 2]})
    pq.write_to_dataset(table, tmp_path, partition_cols=[key])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part.crc").write_bytes(b"\0")
    assert read(tmp_path).cells == {("a/b", "x"): 2}


def test_members_of_structs_have_dotted_names_and_leave_positions_alone(read_text):
    content = parquet(a=[{"x": 1, "y": {"z": 2}}, None], b=["p", "q"], **{"c.d": [5, 6]})
    assert read_text(content, row="a.y.z", column="a.x", weight="c.d").cells == {("2", "1"): 5}
    assert read_text(content, row=2, column=3).cells == {("p", "5"): 1, ("q", "6"): 1}


def test_batches_of_long_lists_stay_small(read_text, monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.formats.parquet.reading.BATCH_EVENTS", 50)
    items = pa.array([["a"] * 50] * 4, pa.large_list(pa.large_string()))
    plan, sizes = read_text(parquet(user=range(4), items=items)).plan, []
    plan.pieces[0].read(lambda events: sizes.append(len(events)))
    assert (sizes, plan.estimated_events) == ([50] * 4, 200)


REFUSED = {
    "rounded id": (parquet(a=[2.0**60], b=[1]), "row 1: .*floating-point"),
    "list": (parquet(a=[[[1]]], b=[1]), "'a' is neither one value nor a list"),
    "cut parquet": (parquet(a=[1], b=[1])[:-9], "cut short"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_named(read_text, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read_text(content)


def test_binary_formats_may_be_compressed(read_text):
    assert read_text(gzip.compress(parquet(a=[1], b=[2]))).cells == {("1", "2"): 1}


def test_reading_imports_neither_pandas_nor_scipy(tmp_path):
    (tmp_path / "a.csv").write_text('user,item,count,t\n"é",b,2,2026-03-01\n,b,1,2026-03-01\n')
    (tmp_path / "b.parquet").write_bytes(
        parquet(user=[1], item=["x"], count=[1], t=[datetime(2026, 3, 1)])
    )
    script = f"""if True:
        import sys
        from dask_dclbm.options.reading import ReadOptions
        from dask_dclbm.readers.plan import plan_reading
        plan = plan_reading({str(tmp_path)!r}, ReadOptions(time="t"))
        report = plan.finish([piece.read(len) for piece in plan.pieces])
        print(report.n_events, "pandas" in sys.modules, "scipy" in sys.modules)
    """
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [
        b"2",
        b"False",
        b"False",
    ]
