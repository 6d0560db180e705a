"""Numbers and lists as a reader wants to see them."""

from collections.abc import Sequence

from dask_dclbm.report.views.nouns import Noun


def amount(value: float) -> str:
    """Return a count or a weight: in full where that is short, else to three digits."""
    if value == 0 or 100 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def brief(value: float, digits: int = 3) -> str:
    """Return a number short enough for an axis, such as 1,024 or 1.5M."""
    for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if max(size, 10 ** (digits + 1)) <= abs(value) < 1000 * size:
            return f"{value / size:.{max(digits, 3)}g}{suffix}"
    return amount(value) if abs(value) >= 10 ** (digits - 1) else f"{value:,.{digits}g}"


def percent(share: float) -> str:
    """Return a share, never rounded to all or nothing unless it is."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.9995 <= share < 1 - 1e-12:
        return ">99.9%"
    is_extreme = 0 < share < 0.0995 or 0.99 < share < 1 - 1e-12
    return f"{share:.1%}" if is_extreme else f"{share:.0%}"


def times(lift: float) -> str:
    """Return a lift, such as 3.2×."""
    if 0 < lift < 0.005:
        return "<0.01×"
    return f"{lift:,.{0 if lift >= 9.95 or lift == 0 else 1 if lift >= 1.15 else 2}f}×"


def counted(count: float, noun: Noun | str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows". Text is a regular plural."""
    noun = Noun.of_plural(noun) if isinstance(noun, str) else noun
    return f"{amount(count)} {noun.one if count == 1 else noun.many}"


def listed(words: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
