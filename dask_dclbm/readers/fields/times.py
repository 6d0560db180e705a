"""Parse event times to seconds since 1970. A time without a zone is UTC."""

import math
import re
import time
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays

# Two time formats besides those of strptime, detected for dates such as 03/04/2026.
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
# The unambiguous date formats of digits alone, and the lengths that each allows.
DIGIT_FORMATS = {
    "%Y%m": (6,),
    "%Y%m%d": (8,),
    "%Y%m%d%H": (10,),
    "%Y%m%d%H%M": (12,),
    "%Y%m%d%H%M%S": (14,),
    "%Y%m%d%H%M%S%f": (17, 20),
}
NUMBER = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

_NUMERIC_FORMATS = (None, DAY_FIRST, MONTH_FIRST, "excel", *TICKS_PER_SECOND)
_EXCEL_DAYS_TO_1970 = 25569
_RANGE = (-62135596800, 253402300800)  # The years 1 to 9999.
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_PATTERNS = [
    re.compile(
        rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{date}(?:(?:[t:]|,?\s+){_CLOCK})?",
        re.IGNORECASE,
    )
    for date in (
        r"(?P<year>\d{4})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?",
        r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<two>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)[-/. ]+{_MONTH}[-/ ,]+(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH} +(?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_OTHER_TIMES = re.compile(rf"{_CLOCK}|\d{{8}}T\d{{4,6}}\S*|\d{{4}}-\d\d-\d\d[T ]\d\d:.*", re.I)


def horizon() -> int:
    """Return the time after which an event counts as future: a day ahead, for any time zone."""
    return int(time.time()) + 24 * 3600


def looks_like_time(text: str) -> bool:
    """Tell whether `text` is a date, a time of day or both."""
    parts = date_parts(text)
    if parts is None:
        return _OTHER_TIMES.fullmatch(text) is not None
    return any(not math.isnan(_from_parts(parts, order)) for order in (DAY_FIRST, MONTH_FIRST))


def epoch_seconds(number: float) -> float:
    """Return a number of seconds, or of some smaller unit, since 1970 as seconds."""
    return float(_from_numbers(np.array([number]), None)[0])


def read_times(array: pa.Array, time_format: str | None) -> np.ndarray:
    """Return the times in `array` as whole seconds in float64, with NaN for what is not one."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if pa.types.is_floating(array.type) and time_format in DIGIT_FORMATS:
        array = array.cast(pa.int64(), safe=False)
    if pa.types.is_timestamp(array.type):
        seconds = _from_timestamps(array)
    elif pa.types.is_temporal(array.type) or pa.types.is_boolean(array.type):
        seconds = np.full(len(array), np.nan)
    elif arrays.is_text(array) or time_format not in _NUMERIC_FORMATS:
        seconds = _from_text(array if arrays.is_text(array) else array.cast("string"), time_format)
    else:
        seconds = _from_numbers(arrays.to_numpy(array, np.float64, np.nan), time_format)
    return np.where((seconds >= _RANGE[0]) & (seconds < _RANGE[1]), np.floor(seconds), np.nan)


def time_problem(text: str, time_format: str | None) -> str:
    """Return what is wrong with a time that could not be read."""
    if not text.strip():
        return "the time is empty"
    expected = f"'{printable(time_format)}'" if time_format else "ISO 8601 or an epoch time"
    return f"the time '{printable(text, 60)}' cannot be read as {expected} (see --time-format)"


def _from_timestamps(array: pa.Array) -> np.ndarray:
    ticks = arrays.to_numpy(array.view(pa.int64()), np.int64)
    seconds = ticks // int(TICKS_PER_SECOND[array.type.unit])
    return np.where(arrays.to_numpy(array.is_null(), bool), np.nan, seconds)


def _from_numbers(numbers: np.ndarray, time_format: str | None) -> np.ndarray:
    if time_format == "excel":
        return np.round((numbers - _EXCEL_DAYS_TO_1970) * 86400)
    if time_format in TICKS_PER_SECOND:
        return numbers / TICKS_PER_SECOND[time_format]
    # Any moment from 1973 to the year 5000 has a different magnitude in each unit.
    return numbers / 1000.0 ** np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers), "right")


def _from_text(text: pa.Array, time_format: str | None) -> np.ndarray:
    if time_format in _NUMERIC_FORMATS:
        # A cast that fails is slow, so each is tried on the first value alone.
        for kind in (pa.float64(), pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
            with suppress(pa.ArrowInvalid):
                text.view(pa.string())[:1].cast(kind)
                return read_times(text.view(pa.string()).cast(kind), time_format)
    return arrays.parse_distinct(text, lambda value: _parse(value, time_format))


def _parse(text: str, time_format: str | None) -> float:
    if time_format in _NUMERIC_FORMATS and NUMBER.fullmatch(text):
        return float(_from_numbers(np.array([float(text)]), time_format)[0])
    if time_format in DIGIT_FORMATS:
        text = re.sub(r"\.0*$", "", text)  # As pandas writes integers with gaps.
        if len(text) not in DIGIT_FORMATS[time_format]:  # strptime would take single digits.
            return math.nan
    try:
        if time_format is None or time_format in _NUMERIC_FORMATS:
            moment = datetime.fromisoformat(text)
        else:
            moment = datetime.strptime(text, time_format)
    except (ValueError, re.error):
        parts = date_parts(text) if time_format in _NUMERIC_FORMATS else None
        return math.nan if parts is None else _from_parts(parts, time_format)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def date_parts(text: str) -> dict[str, str] | None:
    """Return the parts of a date. Those that may be the day or the month are `one` and `two`."""
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _PATTERNS)), None)
    return match.groupdict("") if match else None


def _from_parts(parts: dict[str, str], order: str | None) -> float:
    if "one" not in parts:
        day, month = parts["day"], parts["month"].lower()
    elif order in (DAY_FIRST, MONTH_FIRST):
        day, month = (parts["one"], parts["two"])[:: 1 if order == DAY_FIRST else -1]
    else:
        return math.nan
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
        clock = f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}"
        iso = f"{year:04}-{number:02}-{int(day):02}T{clock}{parts['zone'] or 'Z'}"
        return datetime.fromisoformat(iso).timestamp()
    except ValueError:
        return math.nan
