import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.options.reading import ReadOptions


@pytest.mark.parametrize(
    ("content", "options", "cell", "weight"),
    [
        ("item,user\ntea,ana", {}, ("ana", "tea"), 1),
        ("movieId,userId,rating\n5,7,4", {"weight": "rating"}, ("7", "5"), 4),
        ("target,source,count\nb,a,2", {}, ("a", "b"), 2),
        ("item_id:token\tuser_id:token\tcount:float\n5\t7\t2", {}, ("7", "5"), 2),
        ("u:int,i:string,stars:double\n7,a,2", {"weight": "stars"}, ("7", "a"), 2),
        ("user,sku,shop\n7,2024-01-15,north", {}, ("7", "2024-01-15"), 1),
        ("who,part_no\n7,2024-01-15", {}, ("7", "2024-01-15"), 1),
        ("reader,verse\n7,3:16", {}, ("7", "3:16"), 1),
        ("7,10-11-12", {}, ("7", "10-11-12"), 1),
        ("7,2026-03-01,10:30,5", {}, ("7", "5"), 1),
        ("a,WEIGHT,b\nana,3,tea", {}, ("ana", "tea"), 3),
        ("movieId,userId,rating,timestamp\n5,7,4.5,880000001", {}, ("7", "5"), 1),
        ("Product ID,Price,Customer ID\n5,2,7", {}, ("7", "5"), 1),
        ("session_id,user_name,user_id,item\ns,Ana,7,tea", {}, ("7", "tea"), 1),
        ("a,b,c\n03/04/2026 10:00,ana,tea", {}, ("ana", "tea"), 1),
        ("event_time,a,b\n1772359200,ana,tea", {}, ("ana", "tea"), 1),
        ("2026-03-01,7,5\n2026-03-02,7,5", {}, ("7", "5"), 2),
        ("a,b,c\nx,y,3", {"row": "2", "column": 1, "weight": "C"}, ("y", "x"), 3),
        ("a,b\nx,y", {"column": "a"}, ("y", "x"), 1),
        ("user,item,count\nx,y,3", {"weight": "none"}, ("x", "y"), 1),
        ("user,item,count,n\nx,y,3,5", {"weight": "n"}, ("x", "y"), 5),
        ("day,item\n2026-03-01,y", {"row": "day"}, ("2026-03-01", "y"), 1),
        ('"it\'s ""a""",b,c\nx,y,z', {"row": 'it\'s "a"', "column": "c"}, ("x", "z"), 1),
    ],
)
def test_fields_get_their_roles_by_the_rules(read_text, content, options, cell, weight):
    assert read_text(content, **options).cells == {cell: weight}


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("user,customer,item\na,b,c", {}, ["'customer'", "--row"]),
        ("user,part,shop\n7,10-11-12,north", {}, ["'part'", "--column"]),
        ("7,10-11-12,5", {}, ["field 2", "--column"]),
        ("user,when\na,2026-03-01", {}, ["'when'", "--column"]),
        ("user,item,count,weight\na,b,1,2", {}, ["--weight"]),
        ("user,item\na,b", {"row": "usr"}, ["'usr'", "'user', 'item'"]),
        ("user,item\na,b", {"weight": 3}, ["--weight '3'"]),
        ("user,item\na,b", {"row": "user", "column": "1"}, ["same field"]),
        ("id,id,item\na,b,c", {"row": "id"}, ["more than one"]),
    ],
)
def test_unclear_fields_are_listed_with_the_flags(read_text, content, options, words):
    with pytest.raises(InputError) as caught:
        read_text(content, **options)
    assert all(word in str(caught.value) for word in words), caught.value


def test_files_of_one_log_may_order_their_fields_differently(read, tmp_path):
    (tmp_path / "1.csv").write_text("who,what,count\nana,tea,2\n")
    (tmp_path / "2.tsv").write_text("Count\tWhat\tWho\n3\ttea\tana\n")
    first = read(tmp_path)
    assert first.cells == {("ana", "tea"): 5}
    (tmp_path / "0.jsonl").write_text('{"what": "jam", "who": "bo", "count": 1}\n')
    assert read(tmp_path, seen=first.seen).cells == {("bo", "jam"): 1}


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"skip_lines": -1},
        {"separator": ""},
        {"quote": "ab"},
    ],
)
def test_an_option_with_no_meaning_is_refused_by_its_flag(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("first", "later", "cells"),
    [
        ("count,who,what\n2,ana,tea\n", "3,bo,jam\n", {("bo", "jam"): 3}),
        ("who,what\nana,tea\n", "bo,jam\n", {("bo", "jam"): 1}),
        ("ana,tea\ncy,tea\n", "bo,jam\n", {("bo", "jam"): 1}),
    ],
)
def test_a_later_file_without_a_header_follows_the_first(read, tmp_path, first, later, cells):
    (tmp_path / "1.csv").write_text(first)
    seen = read(tmp_path).seen
    for _ in range(2):
        with (tmp_path / "2.csv").open("a") as file:
            file.write(later)
        outcome = read(tmp_path, seen=seen)
        seen = outcome.seen
        assert outcome.cells == cells
