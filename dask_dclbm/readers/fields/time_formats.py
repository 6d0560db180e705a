"""Guess the format of a time field from its first values. An ambiguous format is an error."""

import re
from statistics import median

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.fields.times import (
    DAY_FIRST,
    DIGIT_FORMATS,
    MONTH_FIRST,
    NUMBER,
    date_parts,
    epoch_seconds,
    horizon,
)

_DIGITS = {
    "%Y": r"(?:19|20)\d\d",
    "%y": r"[0-39]\d",
    "%m": "(?:0[1-9]|1[0-2])",
    "%d": r"(?:0[1-9]|[12]\d|3[01])",
    "%H": r"(?:[01]\d|2[0-3])",
    "%M": r"[0-5]\d",
    "%S": r"[0-5]\d",
    "%f": r"\d{3}(?:\d{3})?",
    "%j": r"(?:[0-2]\d\d|3[0-6]\d)",
    "%W": r"[0-5]\d",
}
_CLOCKS = ("", "%H", "%H%M", "%H%M%S")
# Formats that numbers often match by chance, or that can be confused with each other.
_AMBIGUOUS_FORMATS = (
    *(date + clock for date in ("%y%m%d", "%d%m%Y", "%m%d%Y") for clock in _CLOCKS),
    *("%d%m%y", "%m%d%y", "%m%Y", "%y%m", "%Y%j"),
)
_COUNTERS = ("year", "quarter", "month", "week", "day", "hour", "minute")
_YEAR = 365.25 * 86400
_EARLIEST_EPOCH = 3 * _YEAR  # Before 1973, the size of a number does not tell its unit.


def guess_time_format(values: list[str], name: str, request: Request) -> str | None:
    """Return the format that the first `values` of the time field `name` need, if they need one."""
    values = [value for value in values if value and value != name]
    numbers = [value for value in values if NUMBER.fullmatch(value)]
    if 2 * len(numbers) > len(values) and (form := _guess_digits(numbers, name, request)):
        is_new = len(numbers[0]) not in (8, 12, 14) or _share(form, values) < 1
        if is_new and request.conventions.first_rules:
            raise InputError(
                f"{request.file.label}: times such as '{numbers[0]}' spell a date, but the release "
                "that began the store took such numbers for epoch times. Give --rebuild to read "
                f"all the logs again, or --time-format '{form}' if the store's times are right."
            )
        return form
    swappable = [parts for parts in map(date_parts, values) if parts and "one" in parts]
    if not swappable:
        return None
    day_first = any(int(parts["one"]) > 12 for parts in swappable)
    month_first = any(int(parts["two"]) > 12 for parts in swappable)
    if day_first == month_first or any(len(parts["year"]) == 2 for parts in swappable):
        example = next(value for value in values if "one" in (date_parts(value) or ()))
        raise InputError(
            f"{request.file.label}: in times such as '{printable(example, 60)}', day and month "
            "could be swapped. Give --time-format, such as '%d/%m/%Y' or '%m/%d/%Y %H:%M'."
        )
    return DAY_FIRST if day_first else MONTH_FIRST


def epoch_warnings(values: list[str]) -> list[str]:
    """Return a warning if `values` are numbers that, with no format, all fall before 1973."""
    numbers = [float(value) for value in values if NUMBER.fullmatch(value)]
    if not numbers or max(map(abs, numbers)) >= _EARLIEST_EPOCH:
        return []
    return [f"Times such as {numbers[0]:.12g} are read as seconds since 1970 (see --time-format)."]


def _guess_digits(numbers: list[str], name: str, request: Request) -> str | None:
    """Return the date format of digits such as 20260301, or None if they are epoch times."""

    def unclear(meaning: str) -> InputError:
        return InputError(
            f"{request.file.label}: times such as '{printable(numbers[0], 60)}' could be "
            f"{meaning} or count from 1970 (s, ms, us or ns). Say which with --time-format."
        )

    sizes, digits = [float(text) for text in numbers], [text.partition(".")[0] for text in numbers]
    for low, high, meaning in ((1900, 2100, "years (%Y)"), (3e4, 6e4, "serials (excel)")):
        if low <= min(sizes) and max(sizes) <= high:
            raise unclear(meaning)
    if 20 * _YEAR < epoch_seconds(median(sizes)) < horizon() + _YEAR:
        # As epoch seconds, the hours of this century fall in the 2030s.
        if _share("%Y%m%d%H", digits) == 1:
            raise unclear("hours (%Y%m%d%H)")
        return None
    shares = {form: _share(form, digits) for form in DIGIT_FORMATS}
    plain = max(shares, key=shares.__getitem__) if sum(shares.values()) >= 0.5 else None
    if _share("%Y%W", digits) == 1 > shares["%Y%m"] or (
        plain == "%Y%m" and "week" in names.words(name)
    ):
        raise unclear("weeks")
    if plain and plain != "%Y%m":
        return plain
    for form in _AMBIGUOUS_FORMATS:
        # An integer has lost the zero before a day or a month.
        padded = [text.zfill(len(form) + 2) for text in digits] if "%Y" in form else digits
        if _share(form, padded) > 0.9:
            raise unclear(f"dates (such as {form})")
    if not plain and max(sizes) < _EARLIEST_EPOCH and names.plain(name).endswith(_COUNTERS):
        raise unclear(f"the number of the {printable(name, 60)}")
    return plain


def _share(form: str, texts: list[str]) -> float:
    """Return the share of `texts` that a strptime format of digits alone could have written."""
    pattern = re.compile(re.sub("%.", lambda directive: _DIGITS[directive[0]], form))
    return sum(pattern.fullmatch(text) is not None for text in texts) / len(texts)
