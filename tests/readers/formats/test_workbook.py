import io
from datetime import datetime

import openpyxl
import pytest

from dask_dclbm.errors import InputError


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook_is_read_from_the_sheet_that_holds_the_log(read_text):
    rows = [["Plays"], [], [None, "when", "user", "item", "count"]]
    rows += [[None, datetime(1970, 1, 2), 7.0, "007", 2], [], [None, "1970-01-01", "NA", 1.5, "3"]]
    outcome = read_text(workbook(notes=[["by", "us"], ["on", "Monday"]], data=rows), time="when")
    assert outcome.cells == {("7", "007"): 2, ("NA", "1.5"): 3}
    assert outcome.times == [86400, 0]
    assert "--sheet" in outcome.said


def test_a_flag_chooses_among_sheets(read_text):
    content = workbook(one=[["user", "item"], ["a", "b"]], two=[[None, "x", "y"], ["c", 0, 2]])
    assert read_text(content, sheet="two").cells == {("c", "y"): 2}


TABLE = [["user", "item", "count"], ["a", "b", 1]]


REFUSED = {
    "two sheets": (workbook(one=TABLE, two=TABLE), "one, two.*--sheet"),
    "bad cell": (workbook(one=[*TABLE, [], ["a", "b", "#DIV/0!"]]), "line 4: .*#DIV/0!"),
    "unknown zip": (workbook(one=TABLE).replace(b"\x14\x03\x14", b"\x14\x03\x7f"), "damaged"),
    "cut workbook": (workbook(one=TABLE)[:-30], "cut short"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_named(read_text, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read_text(content)
