import gzip
import json
import random
from collections import Counter

import pyarrow as pa
import pytest

from dask_dclbm.errors import InputError

CELLS = {("1", "10"): 1, ("1", "11"): 2, ("2", "12"): 1}


@pytest.mark.parametrize(
    "content",
    [
        "1 10 11 11\n2 12\n3\n",
        "1,10,11,11\r\n2,12,,\r\n3,,,\r\n",
        "1\t10,11,11\n2\t12\n3\t\n",
        "1\t10 11 11\n2\t12\n3\n",
        "1: 10 11 11\n2: 12\n3:\n",
        "1: 10, 11, 11\n2: 12\n3:\n",
        'user,items\n1,"10,11,11"\n2,12\n3,\n',
        "#make.py\n# GMT Sun Mar  1\n# \n1 10 11 11\n\n2 12\n3\n",
        "1 10 11 11\n2 12\n3".encode("utf-16"),
        gzip.compress(b"1 10 11\n2 12\n3\n1 11\n", mtime=0),
    ],
)
def test_adjacency_lists_give_an_event_for_each_column(read_text, content):
    outcome = read_text(content, layout="lists")
    assert outcome.cells == CELLS
    assert "1 line with an empty id" in outcome.warned


def test_ids_in_lists_may_hold_blanks(read_text):
    assert read_text("Ann B,green tea\nBo,jam\n", layout="lists").columns == {"green tea", "jam"}


def test_random_lists_are_read_whole_or_else_point_to_the_layout(read_text, tiny_spans):
    rng = random.Random(0)
    for _ in range(40):
        spell, mark = rng.choice([str, "n{}".format]), rng.choice(" ,\t")
        sizes = rng.sample([1, 2, 3, 5, *rng.choices(range(1, 6), k=8)], 12)
        lines = [
            [spell(n) for n in (row, *rng.sample(range(99), k))] for row, k in enumerate(sizes)
        ]
        content = "".join(mark.join(line) + "\n" for line in lines)
        cells = Counter((line[0], column) for line in lines for column in line[1:])
        assert read_text(content, layout="lists").cells == cells
        with pytest.raises(InputError, match="--layout lists") as caught:
            read_text(content)
        assert "--skip-bad-lines" not in str(caught.value)


def test_skipping_is_advised_only_for_stray_lines(read_text):
    with pytest.raises(InputError, match="--skip-bad-lines"):
        read_text("1,10\n" * 50 + "2\n")
    with pytest.raises(InputError, match="9 bad lines") as caught:
        read_text("user,item,count\n1,10,1\n" + "1,10,$5\n" * 9)
    assert "--skip-bad-lines" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "options"), [("1 2 3\n", {"weight": 3}), ('{"user": 1, "items": [2]}', {})]
)
def test_the_layout_of_lists_refuses_what_it_has_no_place_for(read_text, content, options):
    with pytest.raises(InputError, match="--layout lists"):
        read_text(content, layout="lists", **options)


@pytest.fixture(params=["json", "parquet"])
def read_records(request, read, read_text):
    def run(records, **options):
        if request.param == "json":
            return read_text("\n".join(map(json.dumps, records)), **options)
        return read(pa.Table.from_pylist(records), **options)

    return run


BASKETS = [(1, [10, 11, 11]), (3, []), (4, None), (2, [None, 12])]


@pytest.mark.parametrize(
    ("record", "options"),
    [
        (lambda user, items: {"user": user, "event": "buy", "items": items}, {}),
        (lambda user, items: {"who": user, "what": items}, {}),
        (lambda user, items: {"item_ids": items, "tags": ["a"], "user": {"id": user}}, {}),
        (lambda user, items: {"user": user, "items": items and [{"id": i} for i in items]}, {}),
        (
            lambda user, items: {"a": {"b": {"c": user}, "d": items}, "e": 1},
            {"row": "a.b.c", "column": "a.d"},
        ),
    ],
)
def test_a_list_field_gives_an_event_for_each_element(read_records, record, options):
    outcome = read_records([record(*basket) for basket in BASKETS], **options)
    assert (outcome.cells, outcome.report.n_skipped) == (CELLS, 3)


def test_a_list_of_rows_shares_the_weight_and_the_time_of_its_line(read_records):
    records = [{"users": ["a", "b"], "item": "x", "count": 2, "at": "1970-01-02"}]
    outcome = read_records(records, time="at")
    assert (outcome.cells, outcome.times) == ({("a", "x"): 2, ("b", "x"): 2}, [86400] * 2)


def test_members_of_a_list_of_objects_pair_up(read_records):
    lines = [{"sku": "tea", "n": 2}, {"sku": "jam", "n": 3}]
    outcome = read_records([{"user": 1, "cart": lines}], column="cart.sku", weight="cart.n")
    assert outcome.cells == {("1", "tea"): 2, ("1", "jam"): 3}


def test_a_list_beside_the_ids_is_left_alone(read_records):
    assert read_records([{"who": 1, "tags": ["a", "b"], "what": 2}]).cells == {("1", "2"): 1}


@pytest.mark.parametrize(
    ("record", "problem"),
    [
        ({"user": [1, 2], "item": [3, 4], "count": [1, 1]}, "do not pair up"),
        ({"user": [1], "item": [3, 4], "count": [1]}, "do not pair up"),
        ({"user": [1], "item": [3, 4], "count": [1, -1]}, "negative"),
    ],
)
def test_a_fault_in_a_list_has_its_line(read_records, record, problem):
    with pytest.raises(InputError, match=f"(line|row) 2: .*{problem}"):
        read_records([{"user": [1], "item": [3, 4, 5], "count": [1, 1, 1]}, record])


def test_a_list_of_items_that_is_not_understood_is_not_passed_over(read_records):
    with pytest.raises(InputError, match=r"'items\.ref'.*--column"):
        read_records([{"user": 1, "event": "buy", "items": [{"ref": 1, "n": 2}]}])
