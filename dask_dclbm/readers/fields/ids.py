"""Ids of any type and encoding, as UTF-8 text or as integers."""

import re
import uuid
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.events import Fault, Tally
from dask_dclbm.readers.fields import id_forms
from dask_dclbm.readers.fields.conventions import AS_IN_FORMAT_1
from dask_dclbm.readers.fields.rounding import note_rounding

SPACES = " \t\u00a0\u3000"
NULL = "\\N"  # As MySQL, PostgreSQL, Hive and ClickHouse export it.
ROUNDED = (
    "is stored as a floating-point number, too large to be exact. Export the ids as integers or "
    "as text"
)

_EXACT_BITS = {16: 11, 32: 24, 64: 53}
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
# Signs that text is not Windows-1252: a run of non-ASCII bytes, as other scripts have; a byte that
# is unassigned there; or, within a word, a symbol that is a letter in Central European code pages.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]"
    rb"|[\xa3\xa5\xaf\xb3\xb9\xbc\xbe\xbf][a-z\xe0-\xff]|[a-z][\xa3\xa5\xb9\xbe\xbf]"
)


@dataclass(frozen=True)
class IdRules:
    """How a file's ids are read."""

    strict: bool  # If false, bytes that are not UTF-8 are read as Windows-1252.
    first_rules: bool  # See `Conventions.first_rules`.


@dataclass(frozen=True)
class Ids:
    """The ids of n lines, and which of them cannot be used."""

    values: pa.Array
    empty: np.ndarray  # (n,) bool
    bad: np.ndarray  # (n,) bool
    problem: str = ""  # What is wrong with the bad ones.


def read_ids(array: pa.Array, side: str, rules: IdRules, tally: Tally) -> Ids:
    """Return `array` as the ids of the row or the column `side`.

    The position of a `Fault` is an index into `array`.
    """
    if pa.types.is_decimal(array.type) and array.type.scale and rules.first_rules:
        tally.warnings["scale"] = f"An id such as 7.00 keeps its decimals, {AS_IN_FORMAT_1}."
        array = array.cast(pa.string())
    array = _integers_or_text(array)
    none = np.zeros(len(array), bool)
    if not arrays.is_text(array):
        id_forms.note_integers(array, side, tally)
        note_rounding(array, side, tally)
        return Ids(
            array, arrays.to_numpy(array.is_null(), bool) if array.null_count else none, none
        )
    content, undecoded = arrays.characters(array), none
    # The range of the bytes rules out most of the work below, for ids that are plain numbers.
    least, most = int(content.min(initial=255)), int(content.max(initial=0))
    if most < 128:
        text = array.view(pa.string())
    else:
        try:
            text = array.view(pa.binary()).cast(pa.string())
        except pa.ArrowInvalid:
            text, undecoded = _decode(array, rules.strict, tally)
    if least <= 32 or most >= 128:
        text = pc.utf8_trim(text, SPACES)
    id_forms.note_numbers(text, least <= ord("."), side, tally)
    note_rounding(text, side, tally)
    if most >= 128:
        id_forms.note_normal_forms(text, side, tally)
    lengths = arrays.lengths(text)
    empty = lengths == 0
    if most >= ord("\\") and (short := lengths == len(NULL)).any() and (content == ord("\\")).any():
        nulls = short & arrays.to_numpy(pc.starts_with(text, NULL), bool)
        if not rules.first_rules:
            empty |= nulls
        elif nulls.any():
            tally.warnings["null"] = f"{NULL} is read as an id and not as empty, {AS_IN_FORMAT_1}."
    if lengths.max(initial=0) > limits.ID_BYTES:
        problem = f"is longer than the limit of {limits.ID_BYTES:,} bytes"
        return Ids(text, empty, undecoded | (lengths > limits.ID_BYTES), problem)
    return Ids(text, empty, undecoded, "is not in the file's encoding (see --encoding)")


def value_as_id(value: object) -> str:
    """Return a Python value as an id: "7" for 7.0 and for 7.00, and "" for NaN."""
    if isinstance(value, Decimal) and value.is_finite():
        written = f"{value:f}"
        return written.rstrip("0").removesuffix(".") if "." in written else written
    if isinstance(value, float | np.floating | Decimal):
        return "" if value != value else repr(float(value) + 0.0).removesuffix(".0")
    return str(value)


def _integers_or_text(array: pa.Array) -> pa.Array:
    kind = array.type
    if arrays.is_text(array):
        return array
    if pa.types.is_floating(kind):
        return _from_floats(array)
    if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        try:
            return array.cast(pa.int64())
        except pa.ArrowInvalid:
            values, codes = arrays.distinct(array.cast(pa.string()))
            texts = [value and value_as_id(Decimal(value.decode())).encode() for value in values]
            return arrays.from_bytes(texts).take(arrays.from_numpy(codes))
    if kind == pa.binary(16):
        values = array.to_pylist()
        return arrays.from_bytes([str(uuid.UUID(bytes=v)).encode() if v else b"" for v in values])
    return array.cast(pa.string())


def _from_floats(array: pa.Array) -> pa.Array:
    """Undo what pandas does to integers with gaps: 7.0 is the id 7, and NaN is no id."""
    values = arrays.to_numpy(array, np.float64, np.nan)
    if (rounded := np.abs(values) > 2.0 ** _EXACT_BITS[array.type.bit_width]).any():
        index = int(rounded.argmax())
        raise Fault(index, f"the id {values[index]} {ROUNDED}")
    if (values == np.floor(values)).all():
        return arrays.from_numpy(values.astype(np.int64))
    unique, codes = np.unique(values, return_inverse=True)
    texts = [value_as_id(value).encode() for value in unique.tolist()]
    return arrays.from_bytes(texts).take(arrays.from_numpy(codes))


def _decode(array: pa.Array, strict: bool, tally: Tally) -> tuple[pa.Array, np.ndarray]:
    """Decode ids that are not all UTF-8. Return the text, and a mask of the bad ids."""
    values, codes = arrays.distinct(array)
    bad = np.zeros(len(values), bool)
    for code, value in enumerate(values):
        text = value.decode(errors="surrogateescape")
        if not _STRAY_BYTES.search(text):
            continue
        bad[code] = strict
        # One stray byte among good UTF-8 is judged without its neighbours.
        alone = len("".join(_STRAY_BYTES.findall(text))) == 1
        judged = _raw(re.sub("[^\0-\x7f\udc80-\udcff]", "a", text)) if alone else value
        if not strict and _NOT_WESTERN.search(judged):
            raise Fault(
                int((codes == code).argmax()),
                f"the id {printable(repr(value)[1:], 60)} is neither UTF-8 nor Western European "
                "text. Give the file's encoding with --encoding, such as cp1250, cp1251, cp1252, "
                "gbk or shift_jis",
            )
        text = _STRAY_BYTES.sub(lambda run: _raw(run[0]).decode("cp1252", "replace"), text)
        values[code] = text.encode()
        if not strict:
            tally.warnings.setdefault(
                "encoding",
                f"Bytes that are not UTF-8 were read as Windows-1252, as in "
                f"'{printable(text, 60)}' (--encoding overrides this).",
            )
    decoded = arrays.from_bytes(values).view(pa.string())
    return decoded.take(arrays.from_numpy(codes)), bad[codes]


def _raw(stray: str) -> bytes:
    return stray.encode(errors="surrogateescape")
