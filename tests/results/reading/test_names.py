import pandas as pd
import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.results import open_names
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.runtime import ClusterSettings, connect

WANTED = ["7", "007", "unknown", "NA"]
NAMES = ["Amélie, Le", "Bond", None, "1984"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('id,name\n7,"Amélie, Le"\n007,Bond\nNA,1984\n7,again\n', "utf-8-sig"),
        ('7,"Amélie, Le"\n007,Bond\nNA,1984\n', "utf-8"),
        ("name;id\r\nAmélie, Le;7\r\nBond;007\r\n1984;NA\r\n;unknown\r\n", "cp1252"),
        ("movieId\ttitle\tyear\n7\tAmélie, Le\t2001\n007\tBond\t\nNA\t1984\t1956\n", "utf-16"),
    ],
)
def test_names_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "names.csv").write_bytes(text.encode(encoding))
    assert open_names(tmp_path / "names.csv").of(WANTED) == NAMES


def test_tables_and_mappings_with_numbers_as_ids(tmp_path):
    frame = pd.DataFrame({"movie": [7, 8], "title": ["Seven", None]})
    frame.to_parquet(tmp_path / "names.parquet")
    indexed = frame.set_index("movie")
    for source in (frame, indexed, indexed["title"], {7: "Seven"}, tmp_path / "names.parquet"):
        assert open_names(source).of(["7", "007", "8"]) == ["Seven", None, None]


@pytest.mark.parametrize("text", [None, "", "id\n1\n2\n"])
def test_a_bad_table_is_refused_before_anything_is_written(fit, runtime, tmp_path, text):
    if text is not None:
        (tmp_path / "names.csv").write_text(text)
    with pytest.raises(InputError, match="must be a table of id and name"):
        write_result(fit, tmp_path / "out", runtime, row_names=tmp_path / "names.csv")
    assert not (tmp_path / "out").exists()


def test_members_get_names_and_a_table_of_other_ids_gets_a_warning(fit, ids, tmp_path):
    events, names = [], {one: f"film {at}" for at, one in enumerate(ids[1])}
    with connect(ClusterSettings(), events.append) as runtime:
        result = write_result(fit, tmp_path, runtime, row_names={"x": "y"}, column_names=names)
    members = result.top_members("columns", n=100)
    assert members["name"].tolist() == [names[one] for one in members["id"]]
    (warning,) = (event.text for event in events if getattr(event, "warning", False))
    assert "rows" in warning
