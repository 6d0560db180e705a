import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pytest

from dask_dclbm.errors import InputError

FRAME = pd.DataFrame({"user": [7, "7", None, 7], "item": list("aaab"), "count": [1, 2, 4, 8]})


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.iloc[[3, 0, 1]],
        FRAME.set_index("user"),
        dd.from_pandas(FRAME.dropna().astype({"user": int}), npartitions=2),
        pa.table({"user": [7, 7], "item": ["a", "b"], "count": [3, 8]}),
    ],
)
def test_a_table_in_python_is_read_like_a_file(read, table):
    first = read(table)
    assert first.cells == {("7", "a"): 3, ("7", "b"): 8}
    assert not read(table, seen=first.seen).cells


def test_equal_partitions_of_a_dask_table_all_count(read):
    frame = pd.DataFrame({"user": [1] * 4, "item": [2] * 4})
    assert read(dd.from_pandas(frame, npartitions=4)).cells == {("1", "2"): 4}


def test_what_is_not_a_table_is_refused(read):
    with pytest.raises(InputError, match="Cannot read a dict"):
        read({"user": [1]})
