"""Notice text that is read as one id but looks like a list, a tuple or term:count pairs."""

import re
from collections.abc import Sequence
from itertools import chain, islice

from dask_dclbm.errors import printable
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.fields.roles import Fields

LISTS_ADVICE = "If each line lists the columns of a row, give --layout lists."
PAIRS_ADVICE = "To use the counts, write a line of row, term and count for each pair."
_LIST_AS_TEXT = re.compile(r"\[.*,.*\]|[a-z]*\d+([,;| ] ?[a-z]*\d+)+", re.IGNORECASE)
# The start of a tuple, such as `(ana`, or the name of a field, such as `user:`.
_SYNTAX = re.compile(r"[(\[][^)\]]*|[^\W\d][\w/]*:")
_PAIR = re.compile(r"([^:]+):-?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")


def describe_pairs(lists: Sequence[Sequence[str]]) -> str | None:
    """Return a phrase for a message if the lists hold term:count pairs, as in SVMlight files.

    Ids such as `item:7` differ from pairs in that they share the part before the colon.
    """
    terms = [[pair[1] for pair in map(_PAIR.fullmatch, listed) if pair] for listed in lists]
    n_pairs = sum(map(len, terms))
    several = [own for own in terms if len(own) > 1]
    if n_pairs <= 0.7 * sum(map(len, lists)) or not several:
        return None
    if sum(len(set(own)) == len(own) for own in several) < 0.9 * len(several):
        return None
    first = islice(filter(_PAIR.fullmatch, chain.from_iterable(lists)), 3)
    examples = ", ".join(f"'{printable(pair, 40)}'" for pair in first)
    return f"values such as {examples} look like term:count pairs"


def text_id_warnings(values: Sequence[list[str]], fields: Fields, request: Request) -> list[str]:
    """Warn if the sampled ids look like lists, tuples or pairs. `values` are by field."""
    rows, ids = values[fields.row], values[fields.column]
    if rows and all(map(_SYNTAX.fullmatch, rows)):
        return [
            f"Text such as '{printable(rows[0], 40)}' is read as a row id, with its punctuation. "
            "If the lines are tuples or `name: value` records, save them as CSV or JSON Lines."
        ]
    if any(":" in text for text in ids):
        # With no header, the pairs of a line may have been split into the fields that follow.
        onward = [ids] if any(fields.names) else filter(None, values[fields.column :])
        lines = (" ".join(line) for line in zip(*onward, strict=False))
        if pairs := describe_pairs([re.findall(r"[^\s,;|]+", line) for line in lines]):
            return [f"One field is read whole as the column id, though {pairs}. {PAIRS_ADVICE}"]
    found = list(filter(_LIST_AS_TEXT.fullmatch, ids))
    if 3 * len(found) <= len(ids):
        return []
    remedy = "give --layout lists, or " * request.suits_lists()
    return [
        f"Text such as '{printable(found[0], 40)}' is read as one id. If it is several, {remedy}"
        "save the field as lists in JSON or Parquet."
    ]
