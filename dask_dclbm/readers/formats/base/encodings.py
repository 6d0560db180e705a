"""Detect the encoding of a text file, and convert its bytes to UTF-8."""

import codecs
from collections.abc import Iterator

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ALIASES = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
# What cannot be decoded becomes a byte that is never UTF-8, and so a bad line if an id holds it.
_MARK_INVALID = "dclbm-mark-invalid"
codecs.register_error(_MARK_INVALID, lambda error: ("\udcff", getattr(error, "end", 0)))


def find_encoding(head: bytes, named: str | None = None) -> tuple[str, bytes]:
    """Return the codec of a text that starts with `head`, and its byte-order mark if it has one."""
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    codec = _MARKS.get(mark) or (codecs.lookup(named).name if named else _unmarked(head))
    return _ALIASES.get(codec, codec), mark


def _unmarked(head: bytes) -> str:
    """Detect UTF-16 without a byte-order mark by the zeros in every other byte."""
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def transcode(blocks: Iterator[bytes], codec: str) -> Iterator[bytes]:
    """Return blocks of text in `codec` as blocks of UTF-8."""
    if codec == "utf-8":
        return blocks
    texts = codecs.iterdecode(blocks, codec, _MARK_INVALID)
    return (text.encode(errors="surrogateescape") for text in texts)
