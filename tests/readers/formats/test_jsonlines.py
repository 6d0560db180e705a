import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.readers.formats.jsonlines import JsonLinesReader

EVENT = '{"user": 1, "item": "tea"}\n'


def test_json_values_are_ids_as_written_wherever_they_first_appear(read_text):
    late = '{"user": 1.50, "item": 18446744073709551617}\n{"user": null, "item": "a"}\n{"x": 1}\n'
    outcome = read_text(EVENT * 1500 + late)
    assert outcome.cells == {("1", "tea"): 1500, ("1.50", "18446744073709551617"): 1}
    assert outcome.report.n_skipped == 2


def test_members_of_nested_json_objects_can_be_named(read_text):
    line = '{"who": {"id": 7, "tags": [1]}, "what": "t\\u00e9", "n": "2.5"}\n'
    assert read_text(line, row="who.id", weight="n").cells == {("7", "té"): 2.5}


def test_regular_json_is_never_read_line_by_line(read_text, monkeypatch):
    monkeypatch.delattr(JsonLinesReader, "_by_line")
    assert read_text(EVENT * 3).cells == {("1", "tea"): 3}


REFUSED = {
    "cut json": (EVENT + '{"user": 2, "it', "line 2: .*not valid JSON"),
    "object as id": (EVENT + '{"user": {"a": 1}, "item": 2}', "line 2: 'user' holds an object"),
    "deep json": (
        EVENT + EVENT[:-2] + ', "x": ' + "[" * 9999 + "]" * 9999 + "}",
        "line 2: .*limit",
    ),
    "late weight": (EVENT * 1500 + EVENT[:-2] + ', "count": 5}', "line 1501: .*--weight"),
    "json array": ("[\n" + EVENT.strip() + ",\n" + EVENT + "]", "line 1: .*JSON"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_read_is_named(read_text, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read_text(content)
