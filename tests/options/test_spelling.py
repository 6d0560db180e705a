import ast
import inspect
import re
from pathlib import Path

import pytest

import dask_dclbm
from dask_dclbm.cli import main
from dask_dclbm.options.keywords import FitKeywords, IngestKeywords
from dask_dclbm.options.spelling import SETTINGS, as_flag, as_job_key, as_keyword, respell
from dask_dclbm.scheduling.job import _KEYS


@pytest.mark.parametrize(
    ("message", "python", "job"),
    [
        ("Lower -k.", "Lower `n_row_clusters`.", "Lower `row_clusters`."),
        ("Use --transform log1p.", 'Use `weight_transform="log1p"`.', 'Use `transform = "log1p"`.'),
        ("(--no-header reads it)", "(`header=False` reads it)", "(`header = false` reads it)"),
        ("Give --skip-lines 1 if", "Give `skip_lines=1` if", "Give `skip_lines = 1` if"),
        ("--window logs, --rebuild", "`window` logs, `rebuild=True`", "`window` logs, --rebuild"),
        ("The file's --row", "The file's `row`", "The file's `row`"),
    ],
)
def test_a_setting_is_named_as_its_user_writes_it(message, python, job):
    assert respell(message, as_flag) == message
    assert respell(message, as_keyword) == python
    assert respell(message, as_job_key(as_flag)) == job


def test_users_text_and_whole_commands_are_left_alone():
    message = "The id 'a --row b' in my--out/a-k.csv: see `dclbm run --accept`, -5 or --unknown."
    assert respell(message, as_keyword) == message


def test_the_table_agrees_with_the_flags_the_keywords_and_the_job_keys():
    commands = main.commands.values()
    flags = {flag for c in commands for p in c.params for flag in p.opts + p.secondary_opts}
    keywords = FitKeywords.__optional_keys__ | IngestKeywords.__optional_keys__ | {"out", "accept"}
    keywords |= inspect.signature(dask_dclbm.forget).parameters.keys()
    job_keys = {key for table in _KEYS.values() for key in table} | {None}
    for flag, setting in SETTINGS.items():
        assert (flag in flags, setting.keyword in keywords) == (True, True), flag
        assert setting.job_key in job_keys, flag


def test_every_flag_in_a_message_below_the_command_can_be_respelt():
    for path in Path(dask_dclbm.__file__).parent.rglob("*.py"):
        if path.parent.name == "cli":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                text = re.sub("`[^`]*`", "", node.value)
                assert set(re.findall(r"(?<![^\s(])--[a-z][a-z-]+", text)) <= SETTINGS.keys(), path
