import ast
import re
from pathlib import Path

import pytest

import dask_dclbm
from dask_dclbm.options.spelling import OPTION_OF_FLAG, as_flag, as_job_key, as_keyword, respell


@pytest.mark.parametrize(
    ("message", "python", "job"),
    [
        ("Lower -k.", "Lower `n_row_clusters`.", "Lower `row_clusters`."),
        ("Use --transform log1p.", 'Use `weight_transform="log1p"`.', 'Use `transform = "log1p"`.'),
        ("(--no-header reads it)", "(`header=False` reads it)", "(`header = false` reads it)"),
        ("Give --skip-lines 1 if", "Give `skip_lines=1` if", "Give `skip_lines = 1` if"),
        ("--window logs, --rebuild", "`window` logs, `rebuild=True`", "`window` logs, --rebuild"),
        ("give --quote '\"'", "give `quote='\"'`", "give `quote = '\"'`"),
        (
            "or --time-format '%d.%m' if",
            'or `time_format="%d.%m"` if',
            'or `time_format = "%d.%m"` if',
        ),
        ("no field for --row 'who'", "no field for `row` 'who'", "no field for `row` 'who'"),
        ("The file's --row", "The file's `row`", "The file's `row`"),
    ],
)
def test_an_option_is_named_as_its_user_writes_it(message, python, job):
    assert respell(message, as_flag) == message
    assert respell(message, as_keyword) == python
    assert respell(message, as_job_key(as_flag)) == job


def test_users_text_and_whole_commands_are_left_alone():
    message = "The id 'a --row b' in my--out/a-k.csv: see `dclbm run --accept`, -5 or --unknown."
    assert respell(message, as_keyword) == message


def test_every_flag_in_a_message_below_the_command_can_be_respelt():
    for path in Path(dask_dclbm.__file__).parent.rglob("*.py"):
        if path.parent.name == "cli":
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                text = re.sub("`[^`]*`", "", node.value)
                mentioned = set(re.findall(r"(?<![^\s(])--[a-z][a-z-]+", text))
                assert mentioned <= OPTION_OF_FLAG.keys(), path
