import json
import random
import sqlite3
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from scipy import io, sparse

from dask_dclbm import InputError

ORDERS = pd.DataFrame(
    {
        "user": ["ann", "ann", "bob", "bob", "cat", "cat"],
        "item": ["101", "POST", "101", "102", "102", "103"],
        "count": [2, 1, -1, 10, 9, 3],
        "Unit Price": [1.5, 18.0, 1.5, 0.25, 0.25, 4.0],
        "country": ["France", "France", "Éire", "Éire", None, None],
        "day": pd.to_datetime(["2024-01-20"] * 2 + ["2024-02-03"] * 2 + ["2025-01-13"] * 2),
        "gift": [False, False, False, True, False, True],
    }
)


def _write(form, folder):
    path = folder / f"orders.{form}"
    if form == "csv":
        ORDERS.to_csv(path, index=False)
    elif form == "european.csv":
        options = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "cp1252"}
        ORDERS.to_csv(path, index=False, **options)
    elif form == "jsonl":
        ORDERS.to_json(path, orient="records", lines=True, date_format="iso")
    elif form == "xlsx":
        ORDERS.to_excel(path, index=False)
    elif form == "parquet":
        ORDERS.assign(day=ORDERS["day"].dt.tz_localize("UTC")).to_parquet(path)
    elif form == "partitioned":
        ORDERS.to_parquet(path, partition_cols=["count"])
    elif form == "delta":
        write_deltalake(path, pa.Table.from_pandas(ORDERS), partition_by=["gift"])
    else:
        return ORDERS
    return path


FORMS = ["csv", "european.csv", "jsonl", "xlsx", "parquet", "partitioned", "delta", "frame"]
KEPT_LINES = {
    "count > 0 AND item <> 'POST'": [0, 3, 4, 5],
    "COUNT between 3 and 10": [3, 4, 5],
    'count * "Unit Price" > 2.9': [0, 1, 5],
    "count > unit_price": [0, 3, 4],
    "country = 'Éire' and count > 0": [3],
    "country IS NULL OR lower(country) LIKE 'fr%'": [0, 1, 4, 5],
    "day >= '2024-02-01' AND count >= 0": [3, 4, 5],
    "day < DATE '2024-02-01'": [0, 1],
    "year(day) = 2025": [4, 5],
    "gift": [3, 5],
    "gift = false and weight > 0": [0, 1, 4],
    "item IN ('102', '103') -- Not the first.": [3, 4, 5],
    "try_cast(item AS INTEGER) > 101": [3, 4, 5],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_condition_keeps_the_same_lines_in_every_format(read, tmp_path, form):
    source = _write(form, tmp_path)
    for where, lines in KEPT_LINES.items():
        outcome = read(source, where=where)
        expected = ORDERS.iloc[lines].set_index(["user", "item"])["count"].to_dict()
        assert outcome.cells == expected, where
        assert outcome.report.n_excluded == len(ORDERS) - len(lines)
        assert f"Left out {len(ORDERS) - len(lines)} line" in outcome.said
        assert "Left out" not in outcome.warned


def test_random_conditions_agree_with_sqlite(read, tmp_path, tiny_spans):
    rng = random.Random(0)
    lines = [
        (
            f"u{i}",
            rng.choice("abc"),
            rng.choice([None, *range(-3, 20)]),
            rng.choice([None, "x", "y"]),
        )
        for i in range(60)
    ]
    table = pd.DataFrame(lines, columns=["user", "item", "n", "tag"])
    table.to_csv(tmp_path / "log.csv", index=False)
    database = sqlite3.connect(":memory:")
    table.to_sql("log", database)

    def condition(depth):
        if depth:
            joined = f"{condition(depth - 1)} {rng.choice(['AND', 'OR'])} {condition(depth - 1)}"
            return f"{rng.choice(['', 'NOT '])}({joined})"
        comparison = f"n {rng.choice(['<', '>=', '<>', '='])} {rng.randrange(15)}"
        return rng.choice(
            [comparison, comparison, "tag <> 'x'", "tag IS NULL", "item IN ('a','b')"]
        )

    for _ in range(20):
        where = f"user = 'u0' OR {condition(2)}"
        expected = {user for (user,) in database.execute(f"SELECT user FROM log WHERE {where}")}
        assert read(tmp_path / "log.csv", where=where).rows == expected, where
    database.close()


def test_lines_that_are_left_out_are_never_bad(read_text):
    text = "user,item,count,time,kind\na,x,1,2024-01-01,buy\n,y,oops,never,view\nb,y,-2,,return\n"
    outcome = read_text(text, where="kind = 'buy' AND count > 0", time="time")
    assert outcome.cells == {("a", "x"): 1}
    assert (outcome.report.n_excluded, outcome.report.n_skipped) == (2, 0)


def test_a_bad_line_that_is_kept_is_named_by_its_own_line(read_text):
    with pytest.raises(InputError, match="line 4: the weight '-2' is negative"):
        read_text("user,item,count\na,z,1\na,x,1\nb,y,-2\n", where="item <> 'z'")


def test_a_value_that_cannot_be_read_makes_a_bad_line_and_a_missing_one_is_null(read_text):
    text = "user,item,price\na,x,3\nb,x,\nc,x,NA\nuser,item,price\nd,x,free\n"
    with pytest.raises(InputError, match=r"line 6: .*'price' as a number, and 'free' is not one"):
        read_text(text, where="price > 1")
    outcome = read_text(text, where="price > 1", skip_bad_lines=True)
    assert (outcome.rows, outcome.report.n_excluded, outcome.report.n_skipped) == ({"a"}, 2, 1)


def test_a_header_in_another_order_is_still_refused(read_text):
    with pytest.raises(InputError, match="another order"):
        read_text("user,item\na,x\nitem,user\nx,b\n", where="item = 'x'")


def test_codes_that_start_as_numbers_stay_text(read_text):
    lines = "".join(f"u{i},{i:05}\n" for i in range(1200))
    outcome = read_text(f"user,item\n{lines}v,POST\nw,7\n", where="item IN ('00007', 'POST')")
    assert outcome.rows == {"u7", "v"}


def test_a_long_id_is_not_rounded(read_text):
    text = "user,item\n9007199254740992,x\n9007199254740993,y\n"
    assert read_text(text, where="user = 9007199254740993").columns == {"y"}


def test_empty_text_can_be_asked_for(read_text):
    assert read_text("user,item,coupon\na,x,\nb,x,SALE\n", where="coupon = ''").rows == {"a"}


def test_an_epoch_time_compares_with_a_date(read):
    days = [int(datetime(2024, month, 1, tzinfo=UTC).timestamp()) for month in (1, 6)]
    table = pa.table({"user": ["a", "b"], "item": ["x", "x"], "ts": days})
    assert read(table, time="ts", where="ts > '2024-03-01'").rows == {"b"}
    assert read(table, time="ts", where=f"ts < {days[1]}").rows == {"a"}


def test_dates_that_could_be_read_two_ways_need_a_format(read_text):
    text = "user,item,day\na,x,01/02/2024\nb,x,03/01/2024\n"
    with pytest.raises(InputError, match="day and month"):
        read_text(text, where="day > '2024-01-15'")
    assert read_text(text, where="day > '2024-01-15'", time_format="%d/%m/%Y").rows == {"a"}


@pytest.mark.parametrize("form", ["jsonl", "parquet"])
def test_nested_fields_and_lists(read, tmp_path, form):
    baskets = [
        {"user": {"id": "a", "age": 30}, "tags": ["web"], "lines": [{"sku": "x", "n": 1}]},
        {
            "user": {"id": "b", "age": 15},
            "tags": ["app", "sale"],
            "lines": [{"sku": "x", "n": -1}, {"sku": "y", "n": 2}],
        },
    ]
    source = pa.Table.from_pylist(baskets)
    if form == "jsonl":
        source = tmp_path / "log.jsonl"
        source.write_text("".join(json.dumps(basket) + "\n" for basket in baskets))
    for where, cells in {
        "user.age >= 18": {"ax"},
        "list_contains(tags, 'sale')": {"bx", "by"},
        "len(lines.sku) > 1": {"bx", "by"},
        "lines.n > 0": {"ax", "by"},
        "lines.sku <> 'x' AND user.age < 18": {"by"},
    }.items():
        outcome = read(source, row="user.id", column="lines.sku", where=where)
        assert set(map("".join, outcome.cells)) == cells, where


def test_tables_without_names_use_roles_and_positions(read_text):
    assert read_text("1,5,7\n2,5,3\n", where='"3" > 4', weight="none", row=1, column=2).rows == {
        "1"
    }
    lists = read_text("a x y\nb y z\n", layout="lists", where="\"column\" <> 'y'")
    assert lists.cells == {("a", "x"): 1, ("b", "z"): 1}


def test_a_wide_table_loses_the_rows_and_cells_that_fail(read_text):
    text = ",x,y\na,1,-2\nb,0,3\nTotal,1,1\n"
    outcome = read_text(text, where="row <> 'Total' AND weight >= 0")
    assert (outcome.cells, outcome.rows) == ({("a", "x"): 1, ("b", "y"): 3}, {"a", "b"})
    assert outcome.report.n_excluded == 3


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.mtx"])
def test_the_cells_of_a_matrix(read, tmp_path, name):
    matrix, path = np.array([[1.0, 2, -3], [2, 0, 4], [-3, 4, 5]]), tmp_path / name
    save = {"npy": np.save, "npz": sparse.save_npz, "mtx": io.mmwrite}[name[2:]]
    save(path, matrix if name == "m.npy" else sparse.coo_matrix(matrix))
    outcome = read(path, where='weight > 0 AND row < "column"')
    assert outcome.cells == Counter({("0", "1"): 2, ("1", "2"): 4})


def test_a_workbook_with_unreadable_numbers_names_the_line(read, tmp_path):
    book = openpyxl.Workbook()
    for line in (["user", "item", "price"], ["a", "x", 2], ["b", "x", "ask"]):
        book.active.append(line)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path / "log.xlsx", where="price > 1")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("count >", "not valid SQL"),
        ("count > 0) OR (true", "not valid SQL"),
        ("count > 0; COPY (SELECT 1) TO '{folder}/written.csv'", "more than a condition"),
        ("count > 0 UNION SELECT 2", "more than a condition"),
        ("count > 0 LIMIT 1", "more than a condition"),
        ("user IN (SELECT user FROM '{folder}/log.csv')", "with no query"),
        ("EXISTS (FROM read_text('{folder}/log.csv'))", "with no query"),
        ("row_number() OVER () < count", "with no query"),
        ("count > avg(count)", "cannot use avg"),
        ("user = getenv('HOME')", "cannot use getenv"),
        ("user = current_setting('home_directory')", "cannot use current_setting"),
        ("count > random()", "cannot use random"),
        ("count < year(now())", "cannot use now"),
        ("count < current_date", "give --window"),
        ("1 = 1", "names no field"),
        ('user = "a"', "no field 'a'.*single quotes"),
        ("cuont > 0", "Its fields are user, item, count"),
        ("count > 0 AND count LIKE '1%'", "does not fit the types"),
        ("CAST(user AS INTEGER) > 0", "cannot be worked out"),
        ("count > 5", "no events.*Left out 1 line by the condition"),
    ],
)
def test_what_is_not_a_condition_on_the_fields_is_refused(read_text, tmp_path, where, message):
    with pytest.raises(InputError, match=message):
        read_text("user,item,count\na,x,1\n", where=where.format(folder=tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_the_database_itself_cannot_reach_a_file(tmp_path):
    from dask_dclbm.readers.fields import sql

    (tmp_path / "other.csv").write_text("a\n1\n")
    with pytest.raises(sql.EvaluationError, match="disabled"):
        sql.evaluate(f"x IN (FROM read_csv('{tmp_path}/other.csv'))", {"x": pa.array([1])})
