"""Lists of ids as users give them: a text file of one id a line, or Python values."""

import codecs
import os
import re
import sys
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable

IdList = files.PathLike | Iterable[str | int]


def read_id_list(given: IdList | None, flag: str) -> pa.Array:
    """Return the distinct ids as text. A path names a file, and "-" is standard input.

    A line with leading or trailing white space gives two ids: with it and without it.
    """
    ids: list[str] = []
    if isinstance(given, str | os.PathLike):
        lines = re.split(r"\r\n?|\n", _read_text(given, flag))
        ids = [id for line in lines if line.strip() for id in (line, line.strip())]
    elif given is not None:
        values = given.to_pylist() if isinstance(given, pa.Array | pa.ChunkedArray) else given
        if not isinstance(values, Iterable) or hasattr(values, "columns") or type(values) is bytes:
            raise InputError(f"{flag} must be a list of ids, or the path of a file of them.")
        ids = [_as_id(value, flag) for value in values]
    return pa.array(list(dict.fromkeys(ids)), pa.large_string())


def count_padded(ids: pa.Array) -> int:
    """Count the ids that are listed both with and without surrounding white space."""
    texts = set(ids.to_pylist())
    return sum(text != text.strip() and text.strip() in texts for text in texts)


def _read_text(path: files.PathLike, flag: str) -> str:
    shown = files.shown(path)
    content = sys.stdin.buffer.read() if path == "-" else files.read_if_present(path)
    if content is None:
        raise InputError(
            f"There is no file '{shown}'. Give {flag} a text file with one id a line, or in Python "
            "a list of ids."
        )
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        if "\0" not in (text := content.decode("utf-16" if is_utf16 else "utf-8-sig")):
            return text
    except UnicodeDecodeError:
        pass
    raise InputError(f"'{shown}' is not text in UTF-8. Save it so, with one id a line.")


def _as_id(value: Any, flag: str) -> str:
    if isinstance(value, str) and value:
        return value
    is_fractional_type = isinstance(value, Real) and not isinstance(value, Integral)
    is_whole = is_fractional_type and abs(float(value)) < 2**53 and float(value).is_integer()
    if (isinstance(value, Integral) or is_whole) and not isinstance(value, bool):
        return str(int(value))
    raise InputError(f"{flag} holds {printable(repr(value), 40)}. An id is text or a whole number.")
