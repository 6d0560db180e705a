"""Ids of any type and encoding, as UTF-8 text or as integers."""

import re
import uuid
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.events import Fault, Tally

SPACES = " \t\u00a0\u3000"

_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
# Western words have an accent here and there; other scripts in a code page are all such bytes.
# Nor do Western words hold the signs that Central European letters turn into.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]"
    rb"|[\xa3\xa5\xaf\xb3\xb9\xbc\xbe\xbf][a-z\xe0-\xff]|[a-z][\xa3\xa5\xb9\xbe\xbf]"
)


@dataclass(frozen=True)
class Ids:
    """The ids of n lines, and which of them cannot be used."""

    values: pa.Array
    empty: np.ndarray  # (n,) bool
    bad: np.ndarray  # (n,) bool
    problem: str = ""  # Of the bad ones.


def read_ids(array: pa.Array, strict: bool, tally: Tally) -> Ids:
    """Return `array` as ids. Unless `strict`, bytes that are not UTF-8 are read as Windows-1252.

    The position of a `Fault` is an index into `array`.
    """
    array = _integers_or_text(array)
    none = np.zeros(len(array), bool)
    if not arrays.is_text(array):
        return Ids(
            array, arrays.to_numpy(array.is_null(), bool) if array.null_count else none, none
        )
    content, undecoded = arrays.characters(array), none
    if content.max(initial=0) < 128:
        text = array.view(pa.string())
    else:
        try:
            text = array.view(pa.binary()).cast(pa.string())
        except pa.ArrowInvalid:
            text, undecoded = _decode(array, strict, tally)
    if content.min(initial=255) <= 32 or content.max(initial=0) >= 128:
        text = pc.utf8_trim(text, SPACES)
    lengths = arrays.lengths(text)
    if lengths.max(initial=0) > limits.ID_BYTES:
        problem = f"is longer than the limit of {limits.ID_BYTES:,} bytes"
        return Ids(text, lengths == 0, undecoded | (lengths > limits.ID_BYTES), problem)
    return Ids(text, lengths == 0, undecoded, "is not in the file's encoding (see --encoding)")


def _integers_or_text(array: pa.Array) -> pa.Array:
    kind = array.type
    if arrays.is_text(array):
        return array
    if pa.types.is_floating(kind):
        return _from_floats(array)
    if pa.types.is_integer(kind):
        try:
            return array.cast(pa.int64())
        except pa.ArrowInvalid:
            return array.cast(pa.string())
    if kind == pa.binary(16):
        values = array.to_pylist()
        return arrays.from_bytes([str(uuid.UUID(bytes=v)).encode() if v else b"" for v in values])
    return array.cast(pa.string())


def _from_floats(array: pa.Array) -> pa.Array:
    """Undo what pandas does to integers with gaps: 7.0 is the id 7, and NaN is no id."""
    values = arrays.to_numpy(array, np.float64, np.nan)
    exact = 2.0 ** (53 if array.type == pa.float64() else 24)
    if (rounded := np.abs(values) > exact).any():
        index = int(rounded.argmax())
        raise Fault(
            index,
            f"the id {values[index]} is stored as a floating-point number, too large to be "
            "exact. Export the ids as integers or as text",
        )
    if (values == np.floor(values)).all():
        return arrays.from_numpy(values.astype(np.int64))
    unique, codes = np.unique(values, return_inverse=True)
    texts = ["" if np.isnan(value) else repr(value).removesuffix(".0") for value in unique.tolist()]
    return arrays.from_bytes([text.encode() for text in texts]).take(arrays.from_numpy(codes))


def _decode(array: pa.Array, strict: bool, tally: Tally) -> tuple[pa.Array, np.ndarray]:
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
            tally.remarks.setdefault(
                "encoding",
                f"Bytes that are not UTF-8 were read as Windows-1252, as in "
                f"'{printable(text, 60)}' (--encoding overrides this).",
            )
    decoded = arrays.from_bytes(values).view(pa.string())
    return decoded.take(arrays.from_numpy(codes)), bad[codes]


def _raw(stray: str) -> bytes:
    return stray.encode(errors="surrogateescape")
