from dataclasses import replace

import pytest

from dask_dclbm.report import terminal_summary


def test_each_cluster_has_its_size_and_leading_members(result, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    lines = {line.split()[0]: line for line in terminal_summary(result, 2).splitlines() if line}
    for number, size in result.rows()["cluster"].value_counts().items():
        assert lines[f"R{number}"].split()[1] == str(size)
        assert lines[f"R{number}"].endswith("; ".join(result.top_members("rows", number, 2)["id"]))


def test_lines_fit_the_terminal_and_hold_no_control_character(result, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = terminal_summary(result, members=6)
    assert "\\x1b[2J" in text
    assert all(line.isprintable() and len(line) <= 80 for line in text.split("\n"))


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ({"score": 0.7, "standard_error": 0.01}, "0.700 ± 0.010 nats: events that the search did "
         "not see are 2.0× as likely"),
        ({"score": 0.01, "standard_error": 0.01}, "no better than popularity"),
        ({"score": None, "reason": "It is tiny."}, "No held-out score. It is tiny."),
        (None, "No held-out score. This result does not record one."),
    ],
)  # fmt: skip
def test_the_held_out_score_is_put_in_words(result, monkeypatch, record, words):
    monkeypatch.setenv("COLUMNS", "400")
    summary = {key: value for key, value in result.summary.items() if key != "held_out"}
    shown = replace(result, summary=summary | ({"held_out": record} if record else {}))
    assert words in terminal_summary(shown)
