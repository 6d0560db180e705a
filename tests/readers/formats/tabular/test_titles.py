import random
from collections import Counter

import pytest

from dask_dclbm.errors import InputError

FIELDS = {"row": 1, "column": 2}


@pytest.mark.parametrize("options", [{}, {"header": False}, {"header": False, **FIELDS}])
@pytest.mark.parametrize("spell", [str, "u{}".format, "abcdefgh".__getitem__])
def test_events_are_kept_wherever_their_last_fields_are_empty(read_text, spell, options):
    rng = random.Random(0)
    for n_events, n_empty in [(5, 1), (5, 2), (5, 4), (40, 12), (1200, 300), (1200, 1100)]:
        separator, n_extra = rng.choice(",;\t"), rng.randint(1, 2)
        pairs = [(spell(rng.randrange(4)), spell(4 + rng.randrange(4))) for _ in range(n_events)]
        pairs[-1] = pairs[0]
        lines = [[*p, *["promo" * (i >= n_empty)] * n_extra] for i, p in enumerate(pairs)]
        outcome = read_text("".join(separator.join(line) + "\n" for line in lines), **options)
        assert outcome.cells == Counter(pairs), lines[:6]


@pytest.mark.parametrize(
    "content",
    [
        "1,10\n2,11\n" + "3,12,promo\n" * 5,
        "ann,tea\nbo,tea\n" + "cy,tea,promo\n" * 5,
        "1,10\n2,11,promo\n3,12,promo\n4,13,promo\n",
        "0 10 11 12\n1 10\n2 11\n",
        "1,10\nuser,item\n2,11\n3,12\n",
        "1,10\n" * 9 + "\nuser,item\n2,11\n3,12\n",
    ],
)
def test_events_that_do_not_fit_the_table_below_are_not_taken_for_a_title(read_text, content):
    with pytest.raises(InputError, match=r"may hold events.*--skip-lines"):
        read_text(content)


@pytest.mark.parametrize(
    ("top", "options", "flag"),
    [
        ("Plays in March\n", {}, "--skip-lines"),
        ("Plays,March,\n", {"header": False}, "--skip-lines"),
        ("2,2\n", {}, "--skip-lines"),
        ("2,2,\n", {"weight": 3}, "--skip-lines"),
        ("Plays\n-----\n", {}, "--skip-lines"),
        ("# by us\n", {}, "--comment"),
    ],
)
def test_what_is_passed_over_is_a_warning(read_text, top, options, flag):
    outcome = read_text(top + "1,10,1\n2,11,1\n", **options)
    assert outcome.cells == {("1", "10"): 1, ("2", "11"): 1}
    assert flag in outcome.warned


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        ("shop,aisle\nnorth,a\n", "--no-header"),
        ("name,tea,jam\nann,0,1\nbo,2,0\n", "--layout log"),
        ("1\t10,11\n2\t12,13\n3\t10\n", "--layout lists"),
        ("shop,customer\n1,2\n", "--row"),
        ("10:30,7,8\n10:31,7,9\n", "--row"),
    ],
)
def test_a_guess_on_weak_evidence_is_a_warning(read_text, content, flag):
    assert flag in read_text(content).warned


@pytest.mark.parametrize(
    "content",
    ["user;item\nann;tea\n", "1 10\n2 11\n", "a,b\n1,2\n", "2026-03-01,7,8\n", "i,j\n1,2\n"],
)
def test_good_evidence_needs_no_warning(read_text, content):
    assert not read_text(content).warned


@pytest.mark.parametrize(
    "content",
    [
        "who,what\n---,----\nann,tea\nbo,jam\n",
        "user   item\n====== ======\nann    tea\nbo     jam\n",
        " user | item \n------+------\n ann  | tea\n bo   | jam\n",
        "| user | item |\n|:-----|-----:|\n| ann | tea |\n| bo | jam |\n",
        "Plays\n\nuser\titem\tcount\n----\t----\t-----\nann\ttea\t1\nbo\tjam\t1\n",
        "user,item,count\n----,----,-----\nann,tea,1\nuser,item,count\n----,----,-----\nbo,jam,1\n",
    ],
)
def test_dashes_under_a_header_are_no_event(read_text, content):
    assert read_text(content).cells == {("ann", "tea"): 1, ("bo", "jam"): 1}


def test_a_word_among_numbers_does_not_make_a_title_of_an_event(read_text):
    content = "guest,10,\n" + "1,11,promo\n" * 9
    with pytest.raises(InputError, match="an event or a title"):
        read_text(content)
    assert read_text(content, header=False).cells == {("guest", "10"): 1, ("1", "11"): 9}


def test_dashes_elsewhere_are_ids(read_text):
    assert read_text("user,item\n1,2\n--,--\n").cells == {("1", "2"): 1, ("--", "--"): 1}
