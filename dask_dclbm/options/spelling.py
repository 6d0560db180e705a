"""Name each setting in a message as its user wrote it: as a flag, a keyword or a job key.

Below the front ends, and in the files that they write, a message names a setting by its flag. The
front end that shows the message spells it anew.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from dask_dclbm.errors import InputError


@dataclass(frozen=True)
class Setting:
    """A flag's keyword in Python, and its key in a job file if it has one.

    `switches_to` is the value that a flag which takes none stands for.
    """

    keyword: str
    job_key: str | None
    switches_to: bool | None = None


Spelling = Callable[[str, str | None], str]

_SAME_EVERYWHERE = """
    row column weight time time_format input_format layout separator encoding decimal quote comment
    escape skip_lines sheet window half_life max_clusters search min_row_degree min_column_degree
    max_iter tol scheduler workers threads memory_limit as_of stickiness retain
"""
_SWITCHES = ("skip_bad_lines", "header", "rotated", "directed", "tie_labels")
SETTINGS = {
    **{f"--{name.replace('_', '-')}": Setting(name, name) for name in _SAME_EVERYWHERE.split()},
    **{f"--{name.replace('_', '-')}": Setting(name, name, True) for name in _SWITCHES},
    "-k": Setting("n_row_clusters", "row_clusters"),
    "-l": Setting("n_column_clusters", "column_clusters"),
    "--seed": Setting("random_state", "seed"),
    "--transform": Setting("weight_transform", "transform"),
    "--no-degree-correction": Setting("degree_corrected", "degree_corrected", False),
    "--no-header": Setting("header", "header", False),
    "--out": Setting("out", "path"),
    "--method": Setting("method", None),
    "--warm-start": Setting("warm_start", None),
    "--overwrite": Setting("overwrite", None, True),
    "--rebuild": Setting("rebuild", None, True),
    "--accept": Setting("accept", None, True),
    **{f"--{name}": Setting(name, None) for name in ("rows", "columns", "results")},
    "--remove-results": Setting("remove_results", None, True),
}
# The values that messages give after a flag. Any other word there is part of the sentence.
_VALUES = r"auto|none|quick|log1p|binary|wide|log|lists|dclbm|spectral|profile-\w+|\d+|[.,](?= |$)"
# Users' own text stands in quotes, and whole commands in backticks. Both are left alone.
_MENTION = re.compile(
    r"(?<!\w)'[^']*'|`[^`]*`|"
    rf"(?<![^\s(])(?P<flag>--?[a-z][a-z-]*)(?: (?P<value>{_VALUES}))?(?![\w/-])"
)


def as_flag(flag: str, value: str | None) -> str:
    return flag if value is None else f"{flag} {value}"


def as_keyword(flag: str, value: str | None) -> str:
    setting = SETTINGS[flag]
    if setting.switches_to is not None:
        return f"`{setting.keyword}={setting.switches_to}`"
    return f"`{setting.keyword}`" if value is None else f"`{setting.keyword}={_literal(value)}`"


def as_job_key(otherwise: Spelling) -> Spelling:
    """Return the spelling of a job file, which leaves what it has no key for to `otherwise`."""

    def spell(flag: str, value: str | None) -> str:
        setting = SETTINGS[flag]
        if setting.job_key is None:
            return otherwise(flag, value)
        if setting.switches_to is not None:
            return f"`{setting.job_key} = {str(setting.switches_to).lower()}`"
        return (
            f"`{setting.job_key}`" if value is None else f"`{setting.job_key} = {_literal(value)}`"
        )

    return spell


_CURRENT: ContextVar[Spelling] = ContextVar("spelling", default=as_keyword)


def current_spelling() -> Spelling:
    """Return the spelling of the front end that is being served. It is Python's by default."""
    return _CURRENT.get()


@contextmanager
def spelling_with(spelling: Spelling) -> Iterator[None]:
    """Serve a front end with this spelling, and use it for any `InputError` on its way out."""
    token = _CURRENT.set(spelling)
    try:
        yield
    except InputError as error:
        error.args = (respell(str(error), spelling),)
        raise
    finally:
        _CURRENT.reset(token)


def respell(message: str, spelling: Spelling) -> str:
    """Return `message` with each flag in it, and the value after that, in another spelling."""

    def spelt(mention: re.Match[str]) -> str:
        flag = mention["flag"]
        return spelling(flag, mention["value"]) if flag in SETTINGS else mention[0]

    return _MENTION.sub(spelt, message)


def _literal(value: str) -> str:
    return value if value.isdecimal() else f'"{value}"'
