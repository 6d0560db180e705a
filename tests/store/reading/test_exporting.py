import csv

import pandas as pd
import pyarrow as pa
import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import export_cells
from dask_dclbm.tables import write_table

IN_CSV = {
    "=1+1": "'=1+1",
    "+44": "'+44",
    "-5": "'-5",
    "@bo": "'@bo",
    "'@bo": "''@bo",
    "'tis": "'tis",
    "a-b": "a-b",
    'say "hi",\nthen': 'say "hi",\nthen',
    "007": "007",
}


@pytest.mark.parametrize(("name", "read"), [("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)])
def test_an_export_holds_the_summed_cells(ingest, sums_of, random_log, path, tmp_path, name, read):
    events = random_log(1000)
    store = ingest(events, path, 300).store
    assert export_cells(store, tmp_path / name, SerialRuntime()) == store.nnz
    assert read(tmp_path / name).set_index(["row", "column"])["weight"].to_dict() == sums_of(events)


def test_ids_are_exact_in_parquet_and_never_formulas_in_csv(ingest, path, tmp_path):
    store = ingest(pd.DataFrame({"user": list(IN_CSV), "item": list(IN_CSV)}), path).store
    for name in ("cells.csv", "cells.parquet"):
        export_cells(store, tmp_path / name, SerialRuntime())
    assert set(pd.read_parquet(tmp_path / "cells.parquet")["row"]) == set(IN_CSV)
    with open(tmp_path / "cells.csv", newline="") as file:
        header, *lines = csv.reader(file)
    assert header == ["row", "column", "weight"]
    assert sorted(lines) == sorted([text, text, "1"] for text in IN_CSV.values())


def test_a_table_that_fails_midway_leaves_the_old_file(tmp_path):
    table = pa.table({"cluster": [-1]})

    def failing():
        yield table
        raise KeyboardInterrupt

    write_table(tmp_path / "a.csv", table.schema, [table])
    with pytest.raises(KeyboardInterrupt):
        write_table(tmp_path / "a.csv", table.schema, failing())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["cluster\n-1\n"]


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.parquet"):
        write_table(tmp_path / "a.xlsx", pa.schema([]), [])
