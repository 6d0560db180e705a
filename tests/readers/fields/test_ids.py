from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dask_dclbm.errors import InputError

NUMBERS = [7, 0, -3, 100]


@pytest.mark.parametrize(
    "kind",
    [
        pa.int16(),
        pa.float32(),
        pa.float64(),
        pa.decimal128(38, 9),
        pa.decimal128(5, 1),
        pa.decimal256(60, 30),
    ],
)
def test_a_whole_number_is_one_id_in_any_type(read, kind):
    ids = pa.array([*NUMBERS, None]).cast(pa.decimal128(30, 0)).cast(kind)
    outcome = read(pa.table({"user": ids, "item": ["a"] * 5}))
    assert (outcome.rows, outcome.report.n_skipped) == (set(map(str, NUMBERS)), 1)


@pytest.mark.parametrize(
    ("ids", "texts"),
    [
        ([Decimal("100.00"), Decimal("0.50"), Decimal("0.00"), None], {"100", "0.5", "0"}),
        ([Decimal(f"{10**20}.00"), Decimal("1E-9")], {str(10**20), "0.000000001"}),
        ([-0.0, 0.5, np.nan], {"0", "0.5"}),
        (["ann", 7.0, Decimal("8.00"), np.nan, "9.0"], {"ann", "7", "8", "9.0"}),
    ],
)
def test_whole_numbers_among_other_ids_have_no_decimals(read, ids, texts):
    assert read(pd.DataFrame({"user": ids, "item": "a"})).rows == texts


@pytest.mark.parametrize("n_before", [0, 1500])
def test_a_whole_number_in_json_is_one_id_and_nan_is_none(read_text, n_before):
    written = ["7"] * n_before + ["7", "7.0", "7e0", "0.7E+1", "-0.0", "NaN", "7.5", '"7.0"']
    outcome = read_text("".join(f'{{"user": {user}, "item": "a"}}\n' for user in written))
    rows = {row: weight for (row, _), weight in outcome.cells.items()}
    assert rows == {"7": n_before + 4, "0": 1, "7.5": 1, "7.0": 1}
    assert outcome.report.n_skipped == 1


@pytest.mark.parametrize("number", ["1.2345678901234568e+18", "Infinity", "1e999999999999"])
def test_a_json_id_that_was_rounded_is_refused(read_text, number):
    with pytest.raises(InputError, match=r"line 1: .*floating-point"):
        read_text(f'{{"user": {number}, "item": "a"}}\n')


@pytest.mark.parametrize(
    "content",
    [
        "user,item\n\\N,a\n1, \\N \n1,10\n\\Nx,a\\N\n",
        "\\N\x01tea\n1\x01\\N\n1\x0110\n\\Nx\x01a\\N\n",
        "".join(
            f'{{"user": "{row}", "item": "{column}"}}\n'.replace("\\", "\\\\")
            for row, column in [("\\N", "é"), ("1", "\\N"), ("1", "10"), ("\\Nx", "a\\N")]
        ),
    ],
)
def test_the_null_of_database_exports_is_no_id(read_text, content):
    outcome = read_text(content)
    assert outcome.cells == {("1", "10"): 1, ("\\Nx", "a\\N"): 1}
    assert "2 lines with an empty id" in outcome.warned


@pytest.mark.parametrize("pair", [("ann,1", "ann,1.0"), ("é,a", "e\u0301,a")])
def test_two_spellings_are_noticed_far_into_a_file(read_text, pair):
    lines = ["user,item", *["bo,x.y"] * 9000, *pair, ""]
    assert "two ids" in read_text("\n".join(lines)).warned
