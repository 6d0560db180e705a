"""What a user can say about how logs are read. Light to import."""

import re
from dataclasses import dataclass, field
from typing import Any

from dask_dclbm.errors import InputError, printable
from dask_dclbm.options.file_formats import FILE_FORMATS

INPUT_FORMATS = tuple(FILE_FORMATS)

_CHOICES = {
    "input_format": INPUT_FORMATS,
    "layout": ("log", "wide", "lists"),
    "escape": ("backslash", "none"),
    "decimal": (".", ","),
}


def _option(description: str, default: object = None) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True)
class ReadOptions:
    """How to read logs and matrices. What is left at None is worked out from each file.

    Each field is also a command-line flag and a key of a job's `[input]` table; its
    `metadata["help"]` describes it.
    """

    row: str | int | None = _option("Field of the row ids: a name, or a position from 1.")
    column: str | int | None = _option("Field of the column ids: a name, or a position from 1.")
    weight: str | int | None = _option(
        "Field of the weights: a name, a position from 1, or 'none' to count each line once."
    )
    time: str | int | None = _option("Field of the event times: a name, or a position from 1.")
    time_format: str | None = _option(
        "A strptime format such as %d/%m/%Y; s, ms, us or ns since 1970; or 'excel' for serials."
    )
    skip_bad_lines: bool = _option("Skip and count bad lines instead of stopping.", False)
    input_format: str | None = _option(f"Format of the input: {', '.join(INPUT_FORMATS)}.")
    layout: str | None = _option(
        "'log' (an event a line), 'wide' (a named matrix) or 'lists' (a row, then its columns)."
    )
    separator: str | None = _option("Such as ';' or '::'; 'tab'; 'space' for runs of blanks.")
    encoding: str | None = _option("Text encoding, such as utf-8, cp1251 or shift_jis.")
    decimal: str | None = _option("Decimal mark of the weights: '.' or ','.")
    quote: str | None = _option("Quote character, or 'none' where quotes are ordinary text.")
    escape: str | None = _option("'backslash' where \\\" is a quote inside quotes, or 'none'.")
    comment: str | None = _option("What comment lines start with, or 'none'.")
    header: bool | None = _option("Whether the table starts with the names of its fields.")
    skip_lines: int | None = _option("Number of lines above the table, such as a title.")
    sheet: str | None = _option("Sheet of a workbook, or variable of a .mat or .npz file.")
    rotated: bool = _option("Files that have replaced known ones hold new events.", False)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                self._refuse(name, "one of " + ", ".join(map(repr, choices)))
        if self.skip_lines is not None and self.skip_lines < 0:
            self._refuse("skip_lines", "0 or more")
        if self.separator is not None and not _is_mark(self.separator):
            self._refuse("separator", "ASCII text such as ';', 'tab' or 'space'")
        if self.quote not in (None, "none") and not re.fullmatch("[!-/:-@`|~]", str(self.quote)):
            self._refuse("quote", "one punctuation mark or 'none'")
        if self.comment is not None and not _is_mark(self.comment.strip()):
            self._refuse("comment", "ASCII text such as '#', or 'none'")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                self._refuse("encoding", "an encoding such as utf-8 or cp1252")

    def _refuse(self, name: str, expected: str) -> None:
        flag = "--" + name.replace("_", "-")
        raise InputError(f"{flag} is '{printable(getattr(self, name), 40)}'. Give {expected}.")


def _is_mark(text: str) -> bool:
    return text.isascii() and re.fullmatch(r'[^\r\n\0"]+', text) is not None
