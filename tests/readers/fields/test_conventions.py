import pytest

from dask_dclbm.errors import InputError

LOG = "user_id,item_id\n1,10\n2,11\n"


@pytest.fixture(params=["together", "appended"])
def read_two(request, read, tmp_path):
    """Read two files of one log, at once or one after the other. Return the last outcome."""

    def run(first, later, first_options=None, **options):
        (tmp_path / "a").write_text(first, encoding="utf-8")
        (tmp_path / "b").write_text(later, encoding="utf-8")
        if request.param == "together" and not first_options:
            return read(tmp_path, **options)
        earlier = read(tmp_path / "a", **first_options or options)
        return read(tmp_path, seen=earlier.seen, **options)

    return run


@pytest.mark.parametrize(
    ("first", "later", "words"),
    [
        (LOG, "item_id,title\n10,Tea\n", ["the row 'user_id'", "'title'", "--row"]),
        (LOG, "product_id,customer_id\n10,1\n", ["'user_id'", "'item_id'", "'product_id'"]),
        (LOG, "user_id,age,visits\nann,30,0\nbo,41,2\n", ["the column 'item_id'"]),
        (LOG, '{"item_id": 11, "page": "cart"}\n', ["the row 'user_id'"]),
        (LOG, "10,Tea,green\n11,Jam,red\n", ["the row 'user_id'"]),
        ("who,what\nann,tea\n", "ware,kunde\n" + "tea,ann\njam,bo\n" * 20, ["'who'", "'ware'"]),
        ("user,item,count\n1,2,3\n", "user,item,qty\n1,2,3\n", ["the weight 'count'", "'qty'"]),
        ("1::10::5::978300760\n", "10::Tea::green\n", ["the 4 fields"]),
        ("1,10\n", "item_id,title,price\n10,Tea,2\n", ["the 2 fields", "'title'"]),
        ("10,1\n", "item_id,user_id\n10,1\n", ["went by position", "--row"]),
    ],
)
def test_a_file_with_other_fields_than_the_log_is_refused(read_two, first, later, words):
    with pytest.raises(InputError) as caught:
        read_two(first, later)
    assert str(caught.value).split()[0].rstrip(":").endswith("b")
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (LOG, "Item ID,page,UserId\n12,home,3\n"),
        (LOG, "3,12,\n"),
        ("user,part\n1,10\n", "user,part,shop\n3,12,north\n"),
        ("1,10,\n", "3,12,promo\n"),
        ("1,10,promo\n", "3,12,\n"),
        ("user,item,note\n1,10,promo\n", "3,12,\n"),
    ],
)
def test_a_file_with_the_fields_of_the_log_is_read(read_two, first, later):
    assert read_two(first, later).cells["3", "12"] == 1


def test_a_known_field_stays_an_id_on_a_day_when_its_values_look_like_dates(read_two):
    outcome = read_two("who,part\nann,A7\n", "who,part,shop\nbo,2024-01-15,north\n")
    assert outcome.cells["bo", "2024-01-15"] == 1


def test_flags_let_a_renamed_file_in(read_two):
    renamed = "ware,kunde\n12,3\n"
    outcome = read_two(LOG, renamed, {"header": True}, row="kunde", column="ware")
    assert outcome.cells == {("3", "12"): 1}


def test_a_position_that_now_means_the_other_side_is_pointed_out(read_two):
    assert "which is the column" in read_two(LOG, "item_id,user_id\n1,2\n", row=1, column=2).warned


def test_a_log_of_lists_does_not_go_on_as_a_table(read_two):
    with pytest.raises(InputError, match="--layout lists"):
        read_two("1 10 11\n2 12\n", "3 10 11\n4 12 13\n", {"layout": "lists"})


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("ids", "word"),
    [
        (("1", "1.0"), "1.0"),
        (("70", "70.000"), "1.0"),
        (("Zo\u00eb", "Zoe\u0308"), "Unicode"),
        (("한", "\u1112\u1161\u11ab"), "Unicode"),
    ],
)
def test_two_spellings_of_ids_are_pointed_out(read_two, ids, word, order):
    outcome = read_two(*(f"user,item\nann,tea\n{one},jam\n" for one in ids[::order]))
    assert word in outcome.warned
    assert "row ids" in outcome.warned


@pytest.mark.parametrize(
    "lines", [("1.0,1", "2.0,2"), ("1,a", "1.5,v1.0"), ("e\u0308,\u00eb", "a,b"), ("李,a", "ë,b")]
)
def test_ids_that_are_written_alike_get_no_warning(read_two, lines):
    assert not read_two(*(f"user,item\n{line}\n" for line in lines)).warned
