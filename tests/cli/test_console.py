import io
import json
import shlex
import subprocess
import sys

import click
import pytest

from dask_dclbm import console
from dask_dclbm.cli import main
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


def test_a_json_log_has_an_object_on_every_line(dclbm, log):
    done = dclbm(f"fit {log} -k 3 -l 3 --no-report --out out --log-format json")
    assert json.loads(done.stdout)["n_rows"] == 300
    assert {json.loads(line)["level"] for line in done.stderr.splitlines()} <= {"info", "warning"}
    failed = dclbm("fit absent.csv --out other --log-format json", status=2)
    assert json.loads(failed.stderr)["level"] == "error"


@pytest.mark.parametrize("name", sorted(main.commands))
def test_help_has_examples_that_parse(dclbm, name):
    examples = dclbm(f"{name} --help").stdout.partition("Examples:")[2].strip().splitlines()
    assert examples
    for example in examples:
        words = shlex.split(example.rpartition("| ")[2])
        assert words[:2] == ["dclbm", name]
        assert isinstance(main.commands[name].make_context(name, words[2:]), click.Context)


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "dask_dclbm", "fit", "--help"]
    trace = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in trace.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "dask", "pyarrow", "fsspec", "rich"}


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("dclbm in", ["plain,info", "plain,ingest"]),
        ("dclbm fit --warm", ["plain,--warm-start"]),
        ("dclbm fit --search th", ["plain,thorough"]),
        ("dclbm fit ev", ["file,ev"]),
    ],
)
def test_the_shell_completes_commands_flags_choices_and_files(dclbm, typed, offered):
    position = str(typed.count(" "))
    asking = {"_DCLBM_COMPLETE": "bash_complete", "COMP_WORDS": typed, "COMP_CWORD": position}
    assert dclbm("", env=asking).stdout.split() == offered
