"""Parse weights, with decimal points or commas and with thousands separators."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import filterfalse

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Fault, Tally
from dask_dclbm.readers.fields.durations import is_duration, read_seconds
from dask_dclbm.readers.notes import name_files

# Values of `decimal` for a sample that shows no decimal mark. With LIKELY_POINT, 1.234 is read with
# a decimal point. With UNKNOWN it is refused as ambiguous.
LIKELY_POINT = "likely"
UNKNOWN = "unknown"

_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_AMBIGUOUS = -math.inf


def is_number(text: str) -> bool:
    """Tell whether `text` is a number with either decimal mark."""
    if text.isascii() and text.isdigit():
        return True
    return any(spelling.fullmatch(_normalised(text)) for spelling in _PATTERNS.values())


def guess_decimal(values: Iterable[str], otherwise: str) -> str:
    """Return the decimal mark of the first of `values` that can be read in only one way."""
    for value in filterfalse(str.isdigit, dict.fromkeys(values)):
        marks = [mark for mark in _PATTERNS if not math.isnan(_parse_with(value, mark))]
        if len(marks) == 1:
            return marks[0]
    return otherwise


def read_weights(array: pa.Array, decimal: str) -> np.ndarray:
    """Return the numbers in `array`, with NaN for what is not one. A duration gives its seconds.

    The position of a `Fault` is an index into `array`.
    """
    if is_duration(array.type):
        return read_seconds(array)
    if not arrays.is_text(array):
        if pa.types.is_temporal(array.type):
            return np.full(len(array), np.nan)
        return arrays.to_numpy(array, np.float64, np.nan)
    if decimal in (".", LIKELY_POINT) or not (arrays.characters(array) == ord(".")).any():
        plain = pc.replace_substring(array, ",", ".") if decimal == "," else array
        with suppress(pa.ArrowInvalid):
            return arrays.to_numpy(plain, np.float64, np.nan)
    weights = arrays.parse_distinct(array, lambda text: _parse(text, decimal))
    if (ambiguous := weights == _AMBIGUOUS).any():
        index = int(ambiguous.argmax())
        raise Fault(
            index,
            f"the weight '{printable(arrays.value_at(array, index))}' could have a decimal mark "
            "or a mark between thousands. Give the decimal mark: --decimal . or --decimal ,",
        )
    return weights


def unusable(weights: np.ndarray) -> np.ndarray:
    """Return which of `weights` are negative, infinite or NaN."""
    return ~((weights >= 0) & (weights < np.inf))


def weight_problem(text: str, weight: float) -> str:
    """Return what is wrong with an unusable weight that was written as `text`."""
    quoted = f"the weight '{printable(text.strip(), 60)}'"
    if not text.strip():
        return "the weight is empty"
    if weight < 0:
        return f"{quoted} is negative"
    if weight > 0 or re.fullmatch(r"[-+]?inf(inity)?", text.strip(), re.IGNORECASE):
        return f"{quoted} is infinite"
    if is_number(text.strip()):
        return f"{quoted} has another decimal mark than the rest (see --decimal)"
    return f"{quoted} is not a number"


def zero_weight_warnings(tallies: Sequence[tuple[str, Tally]]) -> list[str]:
    """Return a warning if most events of a read have the weight 0, given each file's tally."""
    n_events = sum(tally.n_events for _, tally in tallies)
    n_zeros = sum(tally.n_zero_weights for _, tally in tallies)
    if 2 * n_zeros <= n_events:
        return []
    labels = list({label: None for label, tally in tallies if tally.n_zero_weights})
    return [
        f"{name_files(labels)}: The weight is 0 in {n_zeros:,} of {n_events:,} events, and those "
        "add nothing to the matrix. If 0 marks an event that did happen, such as a book that was "
        "read and not rated, give --weight none to count each line once."
    ]


def _parse(text: str, decimal: str) -> float:
    if decimal in _PATTERNS:
        return _parse_with(text, decimal)
    point, comma = _parse_with(text, "."), _parse_with(text, ",")
    if math.isnan(point):
        return comma
    if math.isnan(comma) or point == comma or (decimal == LIKELY_POINT and "," not in text):
        return point
    return _AMBIGUOUS


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _parse_with(text: str, mark: str) -> float:
    text = _normalised(text)
    if not _PATTERNS[mark].fullmatch(text):
        return math.nan
    number = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
    return max(number, -np.finfo(float).max)
