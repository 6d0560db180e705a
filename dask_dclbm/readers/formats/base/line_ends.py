"""Find where lines, and JSON objects that share a line, end in UTF-8 text."""

import re
from collections.abc import Callable

from dask_dclbm.readers import limits

LINE = re.compile(rb"([^\r\n]*+)(?:\r\n?|\n|\Z)")
# Where one JSON object follows another with no line end. Inside a string this cannot match: the
# quote would close the string, and so be followed by one of the marks that are ruled out.
OBJECT_BOUNDARY = re.compile(rb'\}[ \t]*+(?=\{[ \t]*+"[ \t]*+[^,:}\]])')


def count_lines(text: bytes) -> int:
    """Return the number of line ends in `text`."""
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")


def last_line_end(text: bytes, start: int = 0, end: int | None = None) -> int:
    """Return the position after the last line end in a range of `text`, or 0."""
    feed = text.rfind(b"\n", start, end)
    return max(feed, text.rfind(b"\r", max(feed, start), end)) + 1


def last_object_end(text: bytes, start: int = 0, end: int | None = None) -> int:
    """Like `last_line_end`, but the boundary between two JSON objects also counts as an end."""
    found, brace = last_line_end(text, start, end), end
    while (brace := text.rfind(b"}", max(start, found), brace)) >= 0:
        if OBJECT_BOUNDARY.match(text, brace):
            return brace + 1
    return found


def line_end(text: bytes, position: int) -> int:
    """Return the position after the end of the line that `position` is in."""
    line = LINE.match(text, position)
    return line.end() if line else len(text)


def find_long_line(text: bytes, last_end: Callable[[bytes, int, int], int]) -> int | None:
    """Return the start of the first line that is over the limit."""
    position = 0
    while len(text) - position > limits.LINE_BYTES:
        following = last_end(text, position, position + limits.LINE_BYTES + 1)
        if following == 0:
            return position
        position = following
    return None
