import json
import shlex
import subprocess
import sys

import click
import pytest

from dask_dclbm.cli import main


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
