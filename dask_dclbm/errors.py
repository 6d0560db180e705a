"""The errors and warnings that users can act on, and safe quoting of their text in messages."""

import unicodedata
from collections.abc import Callable

# Controls, surrogates and line separators; and the format characters that reorder a line.
_UNSAFE_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
_BIDI_CONTROLS = {*range(0x202A, 0x202F), *range(0x2066, 0x206A)}


class InputError(ValueError):
    """Bad input or usage. The message says what was found, where, and what to do next."""

    # For a missing or damaged file, its URL and a function that reads and checks it. With these
    # the driver of a cluster finds out whether the fault is the file's or one worker's.
    reread: tuple[str, Callable[[], object]] | None = None


class TransientError(OSError):
    """A failure that may pass, such as an outage. The same call may succeed later."""


class DCLBMWarning(UserWarning):
    """The base of this package's warnings, so that one filter can match them all."""


class InputWarning(DCLBMWarning):
    """A warning about the data: lines were skipped, a guess was weak, or weights are extreme."""


class FitWarning(DCLBMWarning):
    """A warning about the clusters: there is no structure, or some are empty or alike."""


def printable(text: object, limit: int | None = None) -> str:
    """Return `text` with control characters escaped, cut to `limit` characters."""
    shown = str(text)
    if limit is not None and len(shown) > limit:
        shown = shown[: limit - 1] + "…"
    if shown.isprintable():
        return shown
    return "".join(
        character.encode("unicode_escape").decode()
        if unicodedata.category(character) in _UNSAFE_CATEGORIES or ord(character) in _BIDI_CONTROLS
        else character
        for character in shown
    )
