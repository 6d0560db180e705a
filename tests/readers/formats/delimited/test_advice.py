"""A message advises a flag only where the file reads sensibly with it."""

import pyarrow as pa
import pytest

from dask_dclbm.errors import InputError

RATINGS = "101,3,2005-09-06\n102,5,2005-05-13\n103,4,2005-10-19\n"


@pytest.fixture
def message(read_text):
    def error_or_warnings(content, **options):
        try:
            return read_text(content, **options).warned
        except InputError as error:
            return str(error)

    return error_or_warnings


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"1:\n{RATINGS * 400}2:\n{RATINGS}", {}),
        (f"[Heat]\n{RATINGS}[Toy Story 2]\n{RATINGS}", {}),
        ("7|3\n10\t5\n11\t4\n12\t1\n8|2\n10\t3\n14\t3\n", {}),
        ("Ana\ntea,3\njam,4\nrye,1\nBo Li\ntea,1\nrye,2\n", {}),
        ("user 1\n\n10,3\n11,4\n12,1\n\nuser 2\n\n10,1\n14,2\n", {}),
        ("user,rating\nfilm 1\n5,3\n6,4\n7,1\nfilm 2\n5,1\n8,2\n", {}),
        ("item 1\n101 3 5\n102 4 1\n103 2 2\nitem 2\n101 4 1\n105 1 1\n", {"skip_lines": 1}),
    ],
)
def test_headings_above_blocks_of_lines_are_not_to_be_skipped(message, content, options):
    said = message(content, **options)
    assert "heading" in said
    assert "--skip-bad-lines" not in said
    assert "--layout" not in said


@pytest.mark.parametrize(
    "content",
    [
        "ana,tea,1\nbo,jam,2\ncy,rye\n",
        "1,10,5,881250949\n2,11,3,881250950\n3,12\n4,10,3,881250951\n",
        "1,10,5\n1,11\n2,10,3\n2,12,4\n1,13,1\n2,14,2\n",
        f"Ratings of last March\n\n{RATINGS}104\n",
        "user,item\nana\nbo,tea\ncy,jam\n",
    ],
)
def test_a_log_with_a_short_line_is_told_to_skip_it_and_not_to_be_lists(message, content):
    said = message(content)
    assert "--skip-bad-lines" in said
    assert "--layout" not in said


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("2 1:2 3:1\n3 2:5 4:1 7:1\n2 1:1 4:3\n1 2:1\n", "term:count"),
        ("d1 tea:2 jam:1\nd2 tea:1 rye:3\n", "term:count"),
        ("d1\ttea:0.5 jam:1\nd2\ttea:1 rye:3 oat:1\n", "term:count"),
        ("1 Toy Story 5\n2 Heat 3\n1 The Big Short 4\n3 Fight Club 2\n", "line 2"),
        ("user: ana\nitem: tea\ntext: very good tea\n\nuser: bo\nitem: jam\ntext: so so\n", "line"),
        ("user: ana\nitem: tea\n\nuser: bo\nitem: jam\n", "name: value"),
        ("('ana', 'tea')\n('bo', 'jam')\n", "tuples"),
        ("shop,aisle,shelf\nn,a,b\ns,c,d\nn,e,f\n", "--row"),
        ('user,items\n1,"[1, 2]"\n2,"[3, 4, 5]"\n', "one id"),
        ('user,items,time\n1,"1,2",5\n2,"3,4,5",6\n', "one id"),
    ],
)
def test_no_flag_is_advised_that_would_misread_the_file(message, content, cause):
    said = message(content)
    assert cause in said
    assert "--layout" not in said
    assert "--skip-bad-lines" not in said


def test_a_typed_table_is_not_told_of_layouts_for_text(read):
    with pytest.raises(InputError, match="--row") as caught:
        read(pa.table({"a": [1, 2], "b": [3, 4], "c": [5, 6]}))
    assert "--layout" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "is_advised"),
    [
        ('user,item\nana,"half\nbo,tea\n', True),
        ('"user";"item"\n"1";"a"\n"2";"b\n"3";"c"\n', False),
        ('user,item\nana,"tea, green"\nbo,jam\ncy,rye\ndi,"half\n', False),
    ],
)
def test_quotes_are_to_be_read_as_text_only_where_none_is_needed(message, content, is_advised):
    said = message(content)
    assert "not properly closed" in said
    assert ("--quote none" in said) == is_advised


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("+1 1:0.5 3:1\n-1 2:0.1 4:1 7:2\n", "'1:0.5'"),
        ("ana tea:2 jam:1\nbo tea:1\n", "term:count"),
        ("2 10 11\n3 4 5 6\n2 4 9\n1 7\n", "length"),
    ],
)
def test_lists_of_something_else_than_ids_are_a_warning(read_text, content, cause):
    assert cause in read_text(content, layout="lists").warned


@pytest.mark.parametrize(
    "content", ["user:1 item:10 item:11\nuser:2 item:12\n", "1 a\n2 a b\n", "7 a:b c:d\n8 a:b\n"]
)
def test_ids_that_only_resemble_pairs_or_lengths_raise_no_alarm(read_text, content):
    assert not read_text(content, layout="lists").warned


def test_a_log_of_pairs_that_was_read_as_lists_goes_on_with_a_warning(read, read_text, tmp_path):
    seen = read_text("7 10 11\n", layout="lists").seen
    (tmp_path / "next.txt").write_text("2 1:2 3:1\n1 2:1\n")
    assert "term:count" in read(tmp_path / "next.txt", layout="lists", seen=seen).warned


@pytest.mark.parametrize(
    "content", ["{'user': 1, 'item': 2}\n", "{u'user': 1}\n", "[{'user': 1},\n {'user': 2}]\n"]
)
def test_python_dictionaries_are_named_as_such(message, content):
    said = message(content)
    assert "single quotes" in said
    assert "jq" not in said
