import pytest

from dask_dclbm.errors import InputError


def log(separator, weights):
    lines = [("user", "item", "count"), *((f"u{n}", "tea", w) for n, w in enumerate(weights))]
    return "".join(separator.join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    ("separator", "written", "options", "weights"),
    [
        (",", ["1e3", "+2", ".5", "3.", " 4 ", "1.234"], {}, [1000, 2, 0.5, 3, 4, 1.234]),
        (",", ['"1,234.5"', '"2,000"', "１２"], {}, [1234.5, 2000, 12]),
        (";", ["1.234", "2,5", "1\u00a0234,5", "1,234"], {}, [1234, 2.5, 1234.5, 1.234]),
        (";", ["1.234", "2.5"], {}, [1.234, 2.5]),
        (" ", ["1,5", "2"], {}, [1.5, 2]),
        ("\t", ["1,234"], {"decimal": ","}, [1.234]),
        ("\t", ["1,234"], {"decimal": "."}, [1234]),
        (";", ["1"] * 2000 + ["0,5"], {}, [1] * 2000 + [0.5]),
    ],
)
def test_numbers_are_read_in_their_usual_spellings(read_text, separator, written, options, weights):
    assert list(read_text(log(separator, written), **options).cells.values()) == weights


@pytest.mark.parametrize(
    ("separator", "written"),
    [("\t", ["2", "1,234"]), (";", ["2", "1.234"]), (",", ["2", '"1,234"'])],
)
def test_a_number_with_two_readings_is_never_guessed_or_skipped(read_text, separator, written):
    with pytest.raises(InputError, match=r"line 3.*--decimal"):
        read_text(log(separator, written), skip_bad_lines=True)


@pytest.mark.parametrize("written", ["1.5", "1_0", "0x10", "(3)", "5 kg", "1e999", "−2", "NA"])
def test_what_is_not_a_weight_is_an_error(read_text, written):
    with pytest.raises(InputError, match="line 3: the weight"):
        read_text(log(";", ["2,5", written]))


def test_a_weight_of_zero_declares_its_ids(read_text):
    outcome = read_text(log(",", ["0", "1"]))
    assert (outcome.rows, outcome.cells) == ({"u0", "u1"}, {("u1", "tea"): 1})
