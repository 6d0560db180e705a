import pytest

from dask_dclbm.errors import InputError

BODY = "ana,1,0,0\nbo,,2,0\ncy,0,0,0\n"


@pytest.mark.parametrize(
    "header", [",tea,jam,rye", "user,tea,jam,rye", "tea,jam,rye", ",tea,count,rye", "user,10,11,12"]
)
def test_a_wide_table_is_read_as_a_matrix_and_says_so(read_text, header):
    outcome = read_text(f"{header}\n{BODY}")
    columns = header.split(",")[-3:]
    assert outcome.cells == {("ana", columns[0]): 1, ("bo", columns[1]): 2}
    assert (outcome.rows, outcome.columns) == ({"ana", "bo", "cy"}, set(columns))
    assert "wide table" in outcome.said


@pytest.mark.parametrize("content", ["name,a,b\nx,1,2\ny,3,4\n", ",a,b\n0,5,7\n1,6,7\n"])
def test_a_table_that_could_be_either_asks(read_text, content):
    with pytest.raises(InputError, match="--layout wide"):
        read_text(content)
    assert len(read_text(content, layout="wide").cells) == 4


def test_numbers_with_no_header_are_a_log_with_a_word_about_matrices(read_text):
    assert "--layout wide" in read_text("1,0,2,0\n0,0,1,1\n").said


def test_a_bad_cell_has_its_line(read_text):
    with pytest.raises(InputError, match="line 3: the weight '-2' is negative"):
        read_text(",a,b,c\n" + BODY.replace("2", "-2"))


def test_a_word_among_the_cells_is_a_bad_cell(read_text):
    with pytest.raises(InputError, match="line 3: the weight 'NA'"):
        read_text(",a,b,c\n" + BODY.replace("2", "NA"))


def test_row_names_on_the_right_are_not_misread(read_text):
    with pytest.raises(InputError, match="cannot tell"):
        read_text("a,b,c,\n1,0,2,ana\n0,3,0,bo\n")


def test_totals_are_pointed_out(read_text):
    said = read_text(",a,b,Total\nx,1,2,3\nTotal,1,2,3\n").said
    assert "The row 'Total'" in said
    assert "The column 'Total'" in said
