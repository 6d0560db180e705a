"""Name each option in a message as its user wrote it: as a flag, a keyword or a job key.

All code writes its messages with flags, and result files keep them so. The front end that shows a
message (the command line, a Python call or a job) replaces each flag by its own spelling.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dask_dclbm.errors import InputError
from dask_dclbm.options.groups import OPTIONS

# A function of a flag and the value after it, if any, that returns the text to show for both.
Spelling = Callable[[str, str | None], str]

OPTION_OF_FLAG = {flag: option for option in OPTIONS.values() for flag in option.flags}

# After a flag, these are its value: a known word, a number, a decimal mark, or text in quotes that
# starts with punctuation. Anything else there is the rest of the sentence.
_WORDS = {"wide", "log", "lists"}.union(*(option.kind.choices for option in OPTIONS.values()))
_VALUES = "|".join([*sorted(_WORDS), r"\d+", "[.,](?= |$)", r"'[^\w\s'`][^'`]*'"])
# Messages put a user's text in quotes and whole commands in backticks. Both are left alone.
_MENTION = re.compile(
    r"(?<!\w)'[^']*'|`[^`]*`|"
    rf"(?<![^\s(])(?P<flag>--?[a-z][a-z-]*)(?: (?P<value>{_VALUES}))?(?![\w/-])"
)


def as_flag(flag: str, value: str | None) -> str:
    """Spell an option for the command line."""
    return flag if value is None else f"{flag} {value}"


def as_keyword(flag: str, value: str | None) -> str:
    """Spell an option for Python."""
    option = OPTION_OF_FLAG[flag]
    if option.kind.is_switch:
        return f"`{option.keyword}={_switches_on(flag)}`"
    return f"`{option.keyword}`" if value is None else f"`{option.keyword}={_literal(value)}`"


def as_job_key(otherwise: Spelling) -> Spelling:
    """Return the spelling of a job file. Options that jobs lack are spelt by `otherwise`."""

    def spell(flag: str, value: str | None) -> str:
        option = OPTION_OF_FLAG[flag]
        if option.job_table is None:
            return otherwise(flag, value)
        if option.kind.is_switch:
            return f"`{option.job_key} = {str(_switches_on(flag)).lower()}`"
        return f"`{option.job_key}`" if value is None else f"`{option.job_key} = {_literal(value)}`"

    return spell


_CURRENT: ContextVar[Spelling] = ContextVar("spelling", default=as_keyword)


def current_spelling() -> Spelling:
    """Return the spelling of the front end in use, which is Python by default."""
    return _CURRENT.get()


@contextmanager
def spelling_with(spelling: Spelling) -> Iterator[None]:
    """Make `spelling` the current one, and respell any `InputError` that leaves the block."""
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
        return spelling(flag, mention["value"]) if flag in OPTION_OF_FLAG else mention[0]

    return _MENTION.sub(spelt, message)


def _switches_on(flag: str) -> bool:
    return not flag.lstrip("-").startswith("no-")


def _literal(value: str) -> str:
    """Write a flag's value as Python and TOML both read it."""
    if value.isdecimal() or '"' in value:  # A double quote stays inside its single quotes.
        return value
    return '"{}"'.format(value.strip("'"))
