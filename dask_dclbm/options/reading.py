"""The options that say how logs and matrices are read."""

import re
from dataclasses import dataclass, replace

from dask_dclbm.options.declaration import Heading, OptionGroup, option
from dask_dclbm.options.file_formats import FILE_FORMATS
from dask_dclbm.options.kinds import SWITCH, TEXT, Kind, one_of

_INPUT_FORMATS = tuple(FILE_FORMATS)
_FIELD = Kind((str, int), metavar="FIELD")


def _word(*choices: str) -> Kind:
    """Return the kind of a word from `choices`, for an option whose help explains each."""
    wanted = "one of " + ", ".join(map(repr, choices))
    return Kind((str,), one_of(*choices).allows, wanted)


def _is_delimiter(text: str) -> bool:
    return text.isascii() and re.fullmatch(r'[^\r\n\0"]+', text) is not None


def _is_quote(text: str) -> bool:
    return text == "none" or re.fullmatch("[!-/:-@`|~]", str(text)) is not None


def _is_encoding(name: str) -> bool:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class ReadOptions(OptionGroup):
    """How to read logs and matrices. What is left at None is worked out from each file."""

    heading = Heading.READING
    job_table = "input"
    refusal = "{label} is '{text}'. Give {wanted}."

    row: str | int | None = option(
        None, _FIELD, "Field of the row ids: a name, or a position from 1."
    )
    column: str | int | None = option(
        None, _FIELD, "Field of the column ids: a name, or a position from 1."
    )
    weight: str | int | None = option(
        None,
        _FIELD,
        "Field of the weights: a name, a position from 1, or 'none' to count each line once.",
    )
    time: str | int | None = option(
        None, _FIELD, "Field of the event times: a name, or a position from 1."
    )
    time_format: str | None = option(
        None,
        TEXT,
        "A strptime format such as %d/%m/%Y; s, ms, us or ns since 1970; or 'excel' for serials.",
    )
    where: str | None = option(
        None,
        Kind((str,), lambda text: bool(text.strip()), "a SQL condition", metavar="CONDITION"),
        "Keep only the events that meet a SQL condition on the log's fields.",
    )
    skip_bad_lines: bool = option(False, SWITCH, "Skip and count bad lines instead of stopping.")
    input_format: str | None = option(
        None,
        replace(_word(*_INPUT_FORMATS), choices=_INPUT_FORMATS, metavar="NAME"),
        f"Format of the input: {', '.join(_INPUT_FORMATS)}.",
    )
    layout: str | None = option(
        None,
        _word("log", "wide", "lists"),
        "'log' (an event a line), 'wide' (a named matrix) or 'lists' (a row, then its columns).",
    )
    separator: str | None = option(
        None,
        Kind((str,), _is_delimiter, "ASCII text such as ';', 'tab' or 'space'"),
        "Such as ';' or '::'; 'tab'; 'space' for runs of blanks.",
    )
    encoding: str | None = option(
        None,
        Kind((str,), _is_encoding, "an encoding such as utf-8 or cp1252"),
        "Text encoding, such as utf-8, cp1251 or shift_jis.",
    )
    decimal: str | None = option(None, _word(".", ","), "Decimal mark of the weights: '.' or ','.")
    quote: str | None = option(
        None,
        Kind((str,), _is_quote, "one punctuation mark or 'none'"),
        "Quote character, or 'none' where quotes are ordinary text.",
    )
    escape: str | None = option(
        None,
        _word("backslash", "none"),
        "'backslash' where \\\" is a quote inside quotes, or 'none'.",
    )
    comment: str | None = option(
        None,
        Kind((str,), lambda text: _is_delimiter(text.strip()), "ASCII text such as '#', or 'none'"),
        "What comment lines start with, or 'none'.",
    )
    header: bool | None = option(
        None, SWITCH, "Whether the table starts with the names of its fields."
    )
    skip_lines: int | None = option(
        None,
        Kind((int,), lambda count: count >= 0, "0 or more"),
        "Number of lines above the table, such as a title.",
    )
    sheet: str | None = option(
        None, TEXT, "Sheet of a workbook, or variable of a .mat or .npz file."
    )
    rotated: bool = option(False, SWITCH, "Files that have replaced known ones hold new events.")
