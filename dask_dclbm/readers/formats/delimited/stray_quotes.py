"""Detect two unrelated quote marks that would join the lines between them into one field.

Such a field is valid CSV. It is recognised by the fact that each of its lines fits the table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Fault, Tally
from dask_dclbm.readers.formats.delimited.grammar import Grammar
from dask_dclbm.readers.formats.tabular.lines import is_value

_EXAMINED_RECORDS = 50  # Of each block, the longest.
_EXAMINED_LINES = 1000  # Of each record.


@dataclass(frozen=True)
class StrayQuoteCheck:
    """The check for one file."""

    grammar: Grammar
    width: int | None  # None for lists, whose lines may have any length.
    numeric: Sequence[int]  # The fields that hold numbers or times.
    quotes_may_be_text: bool  # The file has no other need of quoting.

    def run(self, text: bytes, records: list[range], offset: int, tally: Tally) -> None:
        """Refuse or warn of multi-line records, given as byte ranges, whose lines look like events.

        Prose can fit a table without numbers by chance, so in such a table most of the examined
        lines must fit.
        """
        longest = sorted(records, key=len, reverse=True)[:_EXAMINED_RECORDS]
        lines = {one.start: text[one.start : one.stop].splitlines() for one in longest}
        suspect = {start: own for start, own in lines.items() if self._are_events(own)}
        are_most = 2 * sum(map(len, suspect.values())) > sum(map(len, lines.values()))
        if not suspect or not (are_most or self.numeric):
            return
        start = min(suspect, key=lambda start: (len(suspect[start]) == 2, start))
        first, n_lines = arrays.to_text(suspect[start][0]), len(suspect[start])
        remedy = "give --quote none" if self.quotes_may_be_text else "remove them"
        problem = (
            f"quote mark in '{printable(first, 60)}' makes one field of {n_lines:,} lines that "
            f"look like events of their own. If the marks at its ends are ordinary text, {remedy}. "
            "If the field is meant to hold those lines, give --quote '\"'"
        )
        if n_lines > 2:
            raise Fault(offset + start, f"a {problem}")
        # The two halves of a real field fit the table too often for this to be an error.
        tally.warnings.setdefault("quotes", f"A {problem}.")

    def _are_events(self, lines: list[bytes]) -> bool:
        """Tell whether nearly all of `lines` are lines of the table."""
        text = b"\n".join(lines[:_EXAMINED_LINES])
        records = replace(self.grammar, quote=b"").records(text, final=True)
        split = [one.fields for one in records if one.kind == "fields" and any(one.fields)]
        if len(split) < 2:
            return False
        fit = [self._fits(fields, split[0]) for fields in split]
        return sum(fit) >= 0.8 * len(fit)

    def _fits(self, fields: list[bytes], first: list[bytes]) -> bool:
        width = self.width or max(len(fields), 2)
        if len(fields) < width or any(fields[width:]):
            return False
        # In prose a blank follows each comma. In a table that is so on all lines or on none.
        if _has_padding(fields) and not _has_padding(first):
            return False
        values = (arrays.to_text(fields[index]).strip(' "') for index in self.numeric)
        return all(is_value(value) for value in values if value)


def _has_padding(fields: list[bytes]) -> bool:
    return any(field.startswith(b" ") for field in fields)
