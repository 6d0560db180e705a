"""A wide table: a name at the start of each row, and a header of column names."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import REPEATED_HEADER, Events, Tally
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.batches import Batch, LineFilter
from dask_dclbm.readers.fields.ids import IdRules, read_ids
from dask_dclbm.readers.fields.list_hints import LISTS_ADVICE
from dask_dclbm.readers.fields.log_layout import LogLayout, plan_log
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.fields.roles import UnclearIdsError
from dask_dclbm.readers.fields.weights import guess_decimal, is_number, read_weights

if TYPE_CHECKING:
    from dask_dclbm.readers.fields.conditions import Condition

_TOTALS = {"total", "totals", "grandtotal", "sum", "all"}
_ZEROS = ("", "0", "0.0")
# A log has few fields, and among a vocabulary of words some will be `user` and `item`.
_MANY_FIELDS = 50


@dataclass(frozen=True)
class WideLayout:
    """A table with a row of the matrix on each line."""

    header: tuple[str, ...]
    decimal: str
    id_rules: IdRules
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    events_per_line: float  # Going by the first lines.
    condition: Condition | None
    precedent = None

    @property
    def wanted(self) -> list[int]:
        """The fields that a batch must hold."""
        return list(range(len(self.header)))

    def role_of(self, index: int) -> str:
        """Return the role that a field would have in a log."""
        return "weight" if index else "row"

    def events(self, batch: Batch, tally: Tally) -> Events:
        """Return the cells of `batch`, and count what is skipped in `tally`."""
        n_rows, n_columns = len(batch), len(self.header) - 1
        lines = LineFilter(n_rows, batch.position, tally)
        with lines.locating():
            rows = read_ids(batch.fields[0], "row", self.id_rules, tally)
        lines.skip(self._headers(batch), REPEATED_HEADER)
        lines.check_ids(rows)
        if names.plain(last := arrays.value_at(rows.values, n_rows - 1)) in _TOTALS:
            tally.warnings["totals"] = _totals_note("row", last)

        written = pa.concat_arrays([batch.fields[index] for index in self.wanted[1:]])
        filled = np.flatnonzero((arrays.lengths(written) > 0) & np.tile(lines.kept, n_columns))
        written = written.take(arrays.from_numpy(filled))
        cells = LineFilter(len(filled), lambda i: batch.position(int(filled[i]) % n_rows), tally)
        with cells.locating():
            weights = read_weights(written, self.decimal)
        columns = arrays.from_bytes([name.encode() for name in self.header[1:]]).view(pa.string())

        def ids_at(places: np.ndarray) -> tuple[pa.Array, pa.Array]:
            column, row = map(arrays.from_numpy, np.divmod(places, n_rows))
            return rows.values.take(row), columns.take(column)

        if self.condition:
            fails = ~self.condition.holds_for_cells(*ids_at(filled), weights)
            cells.exclude(fails & (weights != 0))
        cells.check_weights(written, weights)
        kept = cells.kept & (weights > 0)
        tally.n_events += int(kept.sum())

        # Cells of weight 0 along one row and one column keep the empty ones in the matrix.
        named = np.flatnonzero(lines.kept)
        edges = np.concatenate(
            [named, (named[:1] + n_rows * np.arange(n_columns)[:, None]).ravel()]
        )
        if self.condition:
            edges = edges[self.condition.holds_for_cells(*ids_at(edges), np.zeros(len(edges)))]
        return Events(
            *ids_at(np.concatenate([filled[kept], edges])),
            np.concatenate([weights[kept], np.zeros(len(edges))]),
        )

    def _headers(self, batch: Batch) -> np.ndarray:
        found = np.ones(len(batch), bool)
        for index, name in enumerate(self.header):
            if not found.any():
                break
            values, codes = arrays.distinct(batch.fields[index])
            found &= np.array([arrays.to_text(value).strip() == name for value in values])[codes]
        return found


Layout = LogLayout | WideLayout


def plan_table(
    sample: FieldSample, request: Request, decimal: str, strict_encoding: bool
) -> Layout:
    """Return how to read a table of text, as a log or as a matrix."""
    options = request.options
    if options.layout != "wide" and not _is_wide(sample, request):
        try:
            return plan_log(
                sample,
                request,
                decimal=decimal,
                strict_encoding=strict_encoding,
                header_repeats=sample.has_header,
            )
        except UnclearIdsError as error:
            raise InputError(" ".join([str(error), *_other_layouts(sample, request)])) from None
    if not all(sample.names[1:]):
        raise InputError(
            f"{request.file.label}: a wide table needs a header with a name for each column, and "
            f"field {sample.names.index('', 1) + 1} has none. Add it, or give --layout log."
        )
    if options.time is not None:
        raise InputError(f"{request.file.label} is a wide table, with no times. Leave out --time.")
    cells = [value for values in sample.values[1:] for value in values if value not in _ZEROS]
    decimal = options.decimal or guess_decimal(cells, decimal)
    notes = [
        f"Read as a wide table: row names in field 1, and {len(sample.names) - 1:,} columns named "
        "by the header (--layout log overrides this)."
    ]
    # Only an empty corner is good evidence of a wide table.
    notes, warnings = (notes, []) if options.layout or not sample.names[0] else ([], notes)
    notes += ["Cells have decimal commas (--decimal overrides this)."] * (decimal == ",")
    if names.plain(sample.names[-1]) in _TOTALS:
        warnings.append(_totals_note("column", sample.names[-1]))
    per_line = 1 + len(cells) / max(len(sample.values[0]), 1)
    rules = IdRules(strict_encoding, request.conventions.first_rules)
    condition = None
    if options.where is not None:
        from dask_dclbm.readers.fields.conditions import plan_cell_condition  # This loads DuckDB.

        condition = plan_cell_condition(request, pa.string(), rules)
    return WideLayout(
        tuple(sample.names), decimal, rules, tuple(notes), tuple(warnings), per_line, condition
    )


def may_be_wide(sample: FieldSample) -> bool:
    """Tell whether a table has three fields or more, and mostly numbers after the first."""
    words = {value for value in set().union(*sample.values[1:]) if value and not is_number(value)}
    return len(sample.names) >= 3 and all(
        2 * sum(value in words for value in values) < len(values) for values in sample.values[1:]
    )


def _other_layouts(sample: FieldSample, request: Request) -> Iterator[str]:
    """Yield advice for each other layout that would read the table sensibly."""
    if may_be_wide(sample) and _has_distinct_row_names(sample):
        yield "If it is a matrix with a name for each row and column, give --layout wide."
    if request.suits_lists():
        yield LISTS_ADVICE


def _has_distinct_row_names(sample: FieldSample) -> bool:
    row_names = [name for name in sample.values[0] if name != sample.names[0]]
    return len(set(row_names)) == len(row_names)


def _is_wide(sample: FieldSample, request: Request) -> bool:
    options = request.options
    flags = (options.layout, options.row, options.column, options.weight, options.time)
    if any(flag is not None for flag in flags) or not sample.has_header or not may_be_wide(sample):
        return False
    numbered = all(is_number(name) for name in sample.values[0] if name != sample.names[0])
    if len(sample.names) < _MANY_FIELDS and (
        names.name_both_sides(sample.names)
        or ((sample.names[0] or numbered) and any(map(names.is_weight, sample.names)))
        or (request.precedent and request.precedent.is_named_by(sample.names))
    ):
        return False
    if not _has_distinct_row_names(sample):
        return False
    sparse = any(value in _ZEROS for values in sample.values[1:] for value in values)
    if sample.names[0]:
        # Beside a log, such a table more likely describes its rows or its columns.
        is_beside_log = request.precedent and request.conventions.binding
        return (
            sparse
            and not is_beside_log
            and not any(map(names.is_time, sample.names[:4]))
            and (not numbered or len(sample.names) >= _MANY_FIELDS)
        )
    if numbered and len(sample.names) == 3:
        raise InputError(
            f"{request.file.label} could be a log with line numbers or a wide table of two "
            "columns. Say which with --layout log or --layout wide."
        )
    return True


def _totals_note(side: str, name: str) -> str:
    return (
        f"The {side} '{printable(name, 40)}' is read like any other. If it holds totals, remove it."
    )
