"""Long numeric ids that a spreadsheet has rounded, so that several may have become one."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Tally

SPREADSHEET_DIGITS = 15  # A spreadsheet keeps this many digits and turns the rest into zeros.

# Without a decimal mark, the exponent must be +11 or more: 12e45 may be a hash, and 1e+05 is exact.
_SCIENTIFIC = r"^-?\d([.,]\d+[eE]\+?\d\d|[eE]\+(1[1-9]|[2-9]\d))$"
_SAMPLED_IDS = 4096
_MIN_ZEROS = 5  # Fewer trailing zeros, over all ids, occur by chance.


def note_rounding(ids: pa.Array, side: str, tally: Tally) -> None:
    """Warn if a batch of text or integer ids shows signs of having been rounded."""
    if example := _find_scientific(ids) or _find_zero_filled(ids[:_SAMPLED_IDS]):
        warn_of_rounding(example, side, tally)


def warn_of_rounding(example: str, side: str, tally: Tally) -> None:
    """Warn that the row or the column ids, such as `example`, seem to be rounded."""
    tally.warnings.setdefault(
        f"rounded {side}",
        f"The {side} id '{printable(example, 40)}' looks like a long number that a spreadsheet has "
        "rounded, so different ids may have become one. Export the ids again from their source, "
        "as text.",
    )


def _find_scientific(ids: pa.Array) -> str | None:
    """Return an id such as 1.23457E+17."""
    if not arrays.is_text(ids) or (content := arrays.characters(ids)).max(initial=0) < ord("E"):
        return None
    # One byte of each id rules out nearly all of them, far faster than the pattern would.
    marks = content.take(arrays.ends(ids) - 3, mode="clip")
    likely = np.flatnonzero((marks == ord("+")) | (marks == ord("E")))
    ids = ids.take(arrays.from_numpy(likely))
    found = ids.filter(pc.match_substring_regex(ids, _SCIENTIFIC))
    return arrays.value_at(found, 0) if len(found) else None


def _find_zero_filled(ids: pa.Array) -> str | None:
    """Return an id such as 123456789012345000, if all ids of over 15 digits end in zeros."""
    ids = ids.cast(pa.string())
    if arrays.lengths(ids).max(initial=0) <= SPREADSHEET_DIGITS:
        return None
    long = ids.filter(pc.match_substring_regex(ids, rf"^[1-9]\d{{{SPREADSHEET_DIGITS},}}$"))
    if pc.any(pc.match_substring_regex(long, rf"^\d{{{SPREADSHEET_DIGITS},}}[1-9]")).as_py():
        return None
    # Numbers that were made round on purpose have zeros before the cut too.
    texts = [
        text for text in pc.unique(long).to_pylist() if text[SPREADSHEET_DIGITS - 2 :].strip("0")
    ]
    n_zeros = sum(len(text) - SPREADSHEET_DIGITS for text in texts)
    return texts[0] if n_zeros >= _MIN_ZEROS else None
