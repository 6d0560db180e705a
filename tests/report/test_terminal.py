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
