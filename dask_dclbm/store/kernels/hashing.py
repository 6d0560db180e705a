"""Hashing and numbering ids."""

import numpy as np

from dask_dclbm.compiling import inlined, lean_kernel
from dask_dclbm.compiling.intrinsics import AHEAD, ITEM, prefetch, word_at

_ONE, _TWO = np.uint64(1), np.uint64(2)
_MINUS, _ZERO = ord("-"), ord("0")


@inlined
def _mix(value: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    value += np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inlined
def _word(text: np.ndarray, start: int, stop: int) -> np.uint64:
    """Return up to eight bytes of `text[start:stop]`, which is not empty, as one number."""
    if start + 8 <= len(text):
        unused = np.uint64(8 * max(start + 8 - stop, 0))
        return word_at(text, start) << unused >> unused
    word = np.uint64(0)
    for at in range(start, stop):
        word |= np.uint64(text[at]) << np.uint64(8 * (at - start))
    return word


@lean_kernel
def hash_numbers(numbers: np.ndarray, hashes: np.ndarray) -> None:
    """Hash integers of at most 18 digits."""
    for i in range(len(hashes)):
        hashes[i] = _mix(np.uint64(np.int64(numbers[i])))


@lean_kernel
def hash_texts(offsets: np.ndarray, text: np.ndarray, hashes: np.ndarray) -> None:
    """Hash strings: as the integer that they spell, if any, and otherwise eight bytes at a time."""
    for i in range(len(hashes)):
        start, stop = offsets[i], offsets[i + 1]
        negative = start < stop and text[start] == _MINUS
        first = start + negative
        is_number = 0 < stop - first <= 18 and (text[first] != _ZERO or stop - start == 1)
        number = np.int64(0)
        while is_number and first < stop:
            digit = np.int64(text[np.uint64(first)]) - _ZERO
            is_number = 0 <= digit <= 9
            number = number * 10 + digit
            first += 1
        value = np.uint64(-number if negative else number)
        if not is_number:
            value = np.uint64(stop - start)
            for at in range(start, stop, 8):
                value = _mix(value) ^ _word(text, at, stop)
        hashes[i] = _mix(value)


@lean_kernel
def number_hashes(hashes: np.ndarray, table: np.ndarray, codes: np.ndarray) -> None:
    """Number the distinct `hashes` in order of appearance, continuing from those in `table`.

    `table` is uint64 (2 × a power of two + 1,): pairs of a hash and its code + 1, then the count.
    It must have room for all of `hashes`.
    """
    mask, count = np.uint64(len(table) - 3), table[-1]
    for i in range(len(hashes)):
        prefetch(table, hashes[min(i + AHEAD, len(hashes) - 1)] & mask, ITEM)
        value = hashes[i]
        at = value & mask
        while table[at] != value and table[at + _ONE]:
            at = (at + _TWO) & mask
        if not table[at + _ONE]:
            count += _ONE
            table[at], table[at + _ONE] = value, count
        codes[i] = table[at + _ONE] - _ONE
    table[-1] = count


@lean_kernel
def first_places(codes: np.ndarray, code: int, places: np.ndarray) -> None:
    """Find the first index of each code from `code` upwards. They must first appear in order."""
    found = 0
    for i in range(len(codes)):
        if codes[i] == code + found:
            places[found] = i
            found += 1


@lean_kernel
def texts_match(
    offsets: np.ndarray,
    text: np.ndarray,
    codes: np.ndarray,
    known_offsets: np.ndarray,
    known_text: np.ndarray,
) -> bool:
    """Tell whether each string `i` equals the known string `codes[i]`."""
    last = len(codes) - 1
    for i in range(len(codes)):
        prefetch(known_offsets, codes[min(i + AHEAD, last)], ITEM)
        prefetch(known_text, known_offsets[codes[min(i + AHEAD // 2, last)]], ITEM)
        mine, theirs = offsets[i], known_offsets[codes[i]]
        length = offsets[i + 1] - mine
        if length != known_offsets[codes[i] + 1] - theirs:
            return False
        for at in range(0, length, 8):
            word = _word(text, mine + at, mine + length)
            if word != _word(known_text, theirs + at, theirs + length):
                return False
    return True
