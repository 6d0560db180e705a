import re
from dataclasses import replace

import pytest

from dask_dclbm.report import terminal_summary


def test_the_top_level_is_listed_with_the_way_to_the_others(deep, members_of, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    text, (k, n) = terminal_summary(deep, 2), deep.levels[0]
    lines = re.findall(r"^  ([RC]\S+) +(\S+) .*  (.+)$", text, re.MULTILINE)
    assert [label for label, *_ in lines] == [
        *(f"R{number}/{k}" for number in range(k)),
        *(f"C{number}/{n}" for number in range(n)),
    ]
    for label, size, title in lines:
        members = members_of(deep, label)
        assert size == f"{members.sum():,}"
        named = list(map(int, re.findall(r"Café (\d+)", title)))
        assert len(named) == 2
        assert title.startswith("Drawn to") if label[0] == "R" else members[named].all()
    assert text.startswith("1,500 customers fall into 40 clusters, and 600 products into 60.")
    assert all(f"{k}×{n}" in text for k, n in deep.levels)
    assert f"dclbm cut {deep.path} -k {k} -l {n} --out " in text


def test_parts_stand_under_their_group(deep, members_of):
    text, n_parts = terminal_summary(deep, with_parts=True), 0
    for branch, label in re.findall(r"^ +([├└] )?(C\d\S*) ", text, re.MULTILINE):
        if not branch:
            group = members_of(deep, label)
        assert group[members_of(deep, label)].all()
        n_parts += bool(branch)
    assert n_parts > deep.levels[0][1]


def test_a_fit_of_one_level_has_its_own_numbers_and_no_advice(result):
    text = terminal_summary(result)
    assert re.findall(r"^  (R\d\S*)", text, re.MULTILINE) == ["R0", "R1", "R5"]
    assert "dclbm cut" not in text


def test_lines_fit_the_terminal_and_hold_no_control_character(result, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = terminal_summary(result, members=6)
    assert "\\x1b[2J" in text
    assert all(line.isprintable() and len(line) <= 80 for line in text.split("\n"))


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ({"score": 0.7, "standard_error": 0.01}, "2.0× as likely.\nHeld-out score 0.700 ± 0.010"),
        ({"score": 0.1, "standard_error": 0.01}, "kept back as a test come out 11% more likely"),
        ({"score": 0.01, "standard_error": 0.01}, "no better than popularity"),
        ({"score": None, "reason": "It is tiny."}, "No held-out score. It is tiny."),
        (None, "No held-out score. This result does not record one."),
    ],
)
def test_the_held_out_score_is_put_in_words(result, monkeypatch, record, words):
    monkeypatch.setenv("COLUMNS", "400")
    summary = {key: value for key, value in result.summary.items() if key != "held_out"}
    shown = replace(result, summary=summary | ({"held_out": record} if record else {}))
    assert words in terminal_summary(shown)
