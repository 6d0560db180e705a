import io
import sys

import pytest

from dask_dclbm import console
from dask_dclbm.progress import Note, Step


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_steps_become_occasional_lines_off_a_terminal(capsys, monkeypatch):
    now = 0
    monkeypatch.setattr(console.time, "monotonic", lambda: now)
    shown = console.open_console("text", quiet=False)
    for now in range(30):
        shown(Step("read", now, 30))
    assert capsys.readouterr().err.splitlines() == [f"read: {n} of 30" for n in (2, 12, 22)]


def test_steps_become_bars_on_a_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    shown = console.open_console("text", quiet=False)
    shown(Step("read", 1, 2))
    shown(Note("[bold]an id[/bold]"))
    shown.close()
    drawn = sys.stderr.getvalue()
    assert "1 of 2" in drawn
    assert "━" in drawn or "---" in drawn
    assert "[bold]an id[/bold]" in drawn
    assert "\x1b[?25h" in drawn  # The cursor is back.


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_credentials_and_control_characters_are_never_shown(capsys, log_format):
    console.open_console(log_format, quiet=False)(Note("s3://key:hunter2@bucket/\x07\x1b]0;x"))
    shown = capsys.readouterr().err
    assert "bucket" in shown
    assert not {"hunter2", "\x07", "\x1b"} & {*shown, *shown.replace("@", ":").split(":")}


def test_quiet_leaves_only_warnings(capsys):
    shown = console.open_console("text", quiet=True)
    shown(Note("fields"))
    shown(Note("weights", warning=True))
    shown.answer("done")
    assert capsys.readouterr() == ("", "Warning: weights\n")
