"""The layout of a log: plan it from a sample, then convert batches of fields to checked events."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import DASHES, REPEATED_HEADER, Events, Fault, Tally
from dask_dclbm.readers.fields.batches import Batch, LineFilter
from dask_dclbm.readers.fields.conventions import ROLES, Precedent
from dask_dclbm.readers.fields.id_forms import note_typed_text
from dask_dclbm.readers.fields.ids import IdRules, read_ids
from dask_dclbm.readers.fields.list_hints import text_id_warnings
from dask_dclbm.readers.fields.lists import UNPAIRED, explode
from dask_dclbm.readers.fields.records import RecordOptions, record_fields, records_of
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.fields.roles import Fields, choose_fields
from dask_dclbm.readers.fields.time_formats import epoch_warnings, guess_time_format
from dask_dclbm.readers.fields.times import horizon, read_times, time_problem
from dask_dclbm.readers.fields.weights import (
    LIKELY_POINT,
    guess_decimal,
    read_weights,
    unusable,
)

if TYPE_CHECKING:
    from dask_dclbm.readers.fields.conditions import Condition, Verdict

UNDERLINE = r"[-=+|: ]*(--|==)[-=+|: ]*"  # A line of dashes under a header.


@dataclass(frozen=True)
class LogLayout:
    """A table with an event on each line."""

    fields: Fields
    constants: Mapping[int, str]  # Values of the partition keys.
    decimal: str
    time_format: str | None
    id_rules: IdRules
    header_repeats: bool
    underlined: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    precedent: Precedent  # The fields that the log's other files are expected to have.
    horizon: int  # Later times are in the future.
    condition: Condition | None
    text_fields: Collection[int]  # Those that a format with types holds as text.
    events_per_line = 1.0

    @property
    def wanted(self) -> list[int]:
        """The fields that a batch must hold."""
        tested = self.condition.indices if self.condition else ()
        return sorted({*self.fields.stored, *tested} - self.constants.keys()) or [0]

    def role_of(self, index: int) -> str:
        """Return "row", "column", "weight" or "time" for a field, or "" if it is not used."""
        return next((role for role, place in self.fields.roles.items() if place == index), "")

    def events(self, batch: Batch, tally: Tally) -> Events:
        """Return the good events of `batch`, and count the rest in `tally`."""
        used = {*self.fields.roles.values(), *(self.condition.indices if self.condition else ())}
        batch = Batch({index: self._field(batch, index) for index in used}, batch.position)
        verdict = None
        if self.condition:
            if lists := self.condition.lists_to_expand(batch.fields):
                batch = self._exploded(batch, tally, lists)
            batch, verdict = self._meeting(self.condition, batch, tally)
        if any(pa.types.is_list(batch.fields[index].type) for index in self.fields.roles.values()):
            lines = LineFilter(len(batch), batch.position, tally)
            if verdict:
                lines.reject(verdict.undecided, verdict.problem)
            batch, verdict = self._exploded(batch.where(lines.kept), tally), None
        if len(batch) == 0:
            return Events(*[arrays.from_numpy(np.empty(0, np.int64))] * 2)
        line_filter = LineFilter(len(batch), batch.position, tally)
        written = {role: batch.fields[index] for role, index in self.fields.roles.items()}
        weights = times = None
        with line_filter.locating():
            rows = read_ids(written["row"], "row", self.id_rules, tally)
            columns = read_ids(written["column"], "column", self.id_rules, tally)
            if self.header_repeats:
                line_filter.skip(self._headers(rows.values, columns.values), REPEATED_HEADER)
            if self.underlined:
                line_filter.skip(
                    _are_underlines(rows.values) & _are_underlines(columns.values), DASHES
                )
            if verdict:
                line_filter.reject(verdict.undecided, verdict.problem)
            line_filter.check_ids(rows)
            line_filter.check_ids(columns)
            if "weight" in written:
                weights = read_weights(written["weight"], self.decimal)
                line_filter.check_weights(written["weight"], weights)
            if "time" in written:
                seconds = read_times(written["time"], self.time_format)
                line_filter.reject(
                    np.isnan(seconds),
                    lambda i: time_problem(arrays.value_at(written["time"], i), self.time_format),
                )
                times = np.nan_to_num(seconds).astype(np.int64)
        events = line_filter.select(Events(rows.values, columns.values, weights, times))
        tally.n_events += len(events)
        for side in ("row", "column"):
            if self.fields.roles[side] in self.text_fields:
                note_typed_text(side, tally)
        if events.weights is not None:
            tally.n_zero_weights += int(np.count_nonzero(events.weights == 0))
        if events.times is not None and len(events):
            tally.note_times(events.times, self.horizon)
        return events

    def _exploded(self, batch: Batch, tally: Tally, paired: Collection[int] = ()) -> Batch:
        """Return a line for each event of the lists of ids, and of the lists `paired` with them."""
        others = set(paired) - set(self.fields.roles.values())
        places = self.fields.roles | {str(index): index for index in others}
        written, lines, unpaired = explode({key: batch.fields[i] for key, i in places.items()})
        LineFilter(len(batch), batch.position, tally).reject(unpaired, lambda _: UNPAIRED)
        exploded = {index: written[key] for key, index in places.items()}
        for index in batch.fields.keys() - exploded.keys():
            exploded[index] = batch.fields[index].take(arrays.from_numpy(lines))
        return Batch(exploded, lambda i: batch.position(int(lines[i])))

    def _meeting(self, condition: Condition, batch: Batch, tally: Tally) -> tuple[Batch, Verdict]:
        """Drop the lines that fail `condition`. Those that it cannot decide remain."""
        lines = LineFilter(len(batch), batch.position, tally)
        with lines.locating():
            verdict = condition.judge(batch.fields)
            kept = verdict.holds | verdict.undecided
        if self.header_repeats:  # These are checked and counted with or without a condition.
            ids = {index: batch.fields[index] for index in (self.fields.row, self.fields.column)}
            failed = Batch(ids, batch.position).where(~kept)
            with LineFilter(len(failed), failed.position, tally).locating():
                kept[~kept] = self._headers(
                    *(one.view(pa.string()) for one in failed.fields.values())
                )
        lines.exclude(~kept)
        used = {index: batch.fields[index] for index in self.fields.roles.values()}
        # Weights are parsed only once, unless a message is going to quote one as it was written.
        if (weight := self.fields.weight) is not None and weight in verdict.numbers:
            weights = arrays.to_numpy(verdict.numbers[weight], np.float64, np.nan)
            if not (unusable(weights) & kept).any():
                used[weight] = verdict.numbers[weight]
        return Batch(used, batch.position).where(kept), verdict.where(kept)

    def _field(self, batch: Batch, index: int) -> pa.Array:
        if index in self.constants:
            return arrays.from_bytes([self.constants[index].encode()] * len(batch))
        return batch.fields[index]

    def _headers(self, rows: pa.Array, columns: pa.Array) -> np.ndarray:
        """Return a mask of the lines that repeat the header, as in concatenated files."""
        names = [name.lstrip("#% ").encode().lower() for name in self.fields.names]
        known = arrays.from_bytes([name for name in names if name]).view(pa.string())
        possible = np.zeros(max(map(len, names)) + 2, bool)
        possible[arrays.lengths(known)] = True
        found = possible.take(arrays.lengths(rows), mode="clip")
        for ids in (rows, columns):
            lowered = pc.ascii_lower(ids.filter(arrays.from_numpy(found)))
            found[found] = arrays.to_numpy(pc.is_in(lowered, known), bool)
        expected = [names[self.fields.row], names[self.fields.column]]
        for index in np.flatnonzero(found).tolist():
            pair = [ids[index].as_py().encode().lower() for ids in (rows, columns)]
            if pair[0] == pair[1]:
                found[index] = False
            elif pair != expected:
                raise Fault(
                    index,
                    "the header comes again with its fields in another order. Split the file "
                    "there, or give --no-header and --skip-lines 1 if this line is an event",
                )
        return found


@dataclass(frozen=True)
class RecordLayout(LogLayout):
    """A table with a line for each id, of which all fields are read."""

    @property
    def wanted(self) -> list[int]:
        return list(range(self.fields.n_stored))

    def events(self, batch: Batch, tally: Tally) -> Events:
        written = {index: self._field(batch, index) for index in range(len(self.fields.names))}
        return records_of(self.fields, written, batch, self.id_rules, tally)


def _are_underlines(ids: pa.Array) -> np.ndarray:
    return arrays.to_numpy(pc.match_substring_regex(ids, f"^{UNDERLINE}$"), bool)


def plan_log(
    sample: FieldSample,
    request: Request,
    *,
    decimal: str = LIKELY_POINT,
    strict_encoding: bool = True,
    header_repeats: bool = False,
) -> LogLayout:
    """Return how to read a log that starts as `sample`.

    `decimal` is the decimal mark to assume if the sampled weights show none.
    """
    options, has_records = request.options, isinstance(request.options, RecordOptions)
    fields, warnings = (
        (record_fields(sample, request), []) if has_records else choose_fields(sample, request)
    )
    keys = dict(request.file.partition)
    constants = {i: keys[fields.names[i]] for i in range(fields.n_stored, len(fields.names))}
    values = [*sample.values, *([value] for value in constants.values())]
    notes = [f"Fields: {fields.describe()}."]
    if options.layout is None:
        warnings += text_id_warnings(values, fields, request)
    if options.decimal is None and fields.weight is not None:
        decimal = guess_decimal(values[fields.weight], decimal)
        notes += ["Weights have decimal commas (--decimal overrides this)."] * (decimal == ",")
    time_format = options.time_format
    if time_format is None and fields.time is not None:
        time_format = guess_time_format(values[fields.time], fields.names[fields.time], request)
        if time_format:
            notes.append(f"Dates are read as {time_format} (--time-format overrides this).")
        else:
            warnings += epoch_warnings(values[fields.time])
    named: dict[str, Any] = dict.fromkeys(ROLES, "")
    named |= {role: fields.names[index] for role, index in fields.roles.items()}
    precedent = Precedent(
        sample.names,
        **named,
        places=fields.roles,
        n_spare=sample.n_spare,
        origin=request.file.label,
    )
    rules, condition = IdRules(strict_encoding, request.conventions.first_rules), None
    if options.where is not None:
        from dask_dclbm.readers.fields.conditions import plan_condition  # This loads DuckDB.

        types = dict.fromkeys(sample.lists, pa.list_(pa.null())) | dict(sample.types)
        condition = plan_condition(request, fields, values, types, rules, decimal, time_format)
    return (RecordLayout if has_records else LogLayout)(
        fields,
        constants,
        options.decimal or decimal,
        time_format,
        rules,
        header_repeats,
        sample.underlined,
        tuple(notes),
        tuple(warnings),
        precedent,
        horizon(),
        condition,
        {i for i, kind in sample.types.items() if kind in (pa.string(), pa.list_(pa.string()))},
    )
