"""Apply the condition of --where to a file's fields.

Text has no types, so a field of text is read as the condition uses it: as numbers in `quantity >
0`, as times in `day >= '2024-01-01'`, and else as text. That makes all the files of a log agree,
whatever their first lines hold.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import lru_cache, reduce
from itertools import islice, product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Fault, Tally
from dask_dclbm.readers.fields import sql
from dask_dclbm.readers.fields.ids import NULL, SPACES, IdRules, read_ids
from dask_dclbm.readers.fields.names import find_field
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.fields.roles import Fields
from dask_dclbm.readers.fields.time_formats import guess_time_format
from dask_dclbm.readers.fields.times import looks_like_time, read_times
from dask_dclbm.readers.fields.weights import LIKELY_POINT, guess_decimal, is_number, read_weights

_TEXT, _NUMBER, _TIME = pa.string(), pa.float64(), pa.timestamp("s")
_MAX_TRIALS = 256
# How programs write a missing number or time.
_MISSING = {"", "na", "n/a", "nan", "nat", "none", "null", NULL.lower()}


@dataclass(frozen=True)
class _Operand:
    """A field, and how it is converted for the condition. `type` is that of each element."""

    index: int
    name: str
    type: pa.DataType
    as_list: bool = False  # The condition takes the whole list, and not each element.
    decimal: str = LIKELY_POINT
    time_format: str | None = None
    keeps_empty: bool = True  # Otherwise empty text is null.
    is_verbatim: bool = False  # Typed text that is no id is neither trimmed nor decoded.

    def convert(self, array: pa.Array, rules: IdRules) -> tuple[pa.Array, np.ndarray]:
        """Return the values, and a mask of the lines whose value could not be read."""
        if pa.types.is_list(array.type):
            lengths = arrays.to_numpy(pc.list_value_length(array), np.int64)
            values, _ = replace(self, as_list=False).convert(pc.list_flatten(array), rules)
            return arrays.as_lists(values, lengths), np.zeros(len(array), bool)
        values, unread = self._convert_values(array, rules)
        return arrays.as_lists(values, np.ones(len(values))) if self.as_list else values, unread

    def _convert_values(self, array: pa.Array, rules: IdRules) -> tuple[pa.Array, np.ndarray]:
        unread = np.zeros(len(array), bool)
        if array.null_count == len(array):
            return pa.nulls(len(array), self.type), unread
        if self.type == _TEXT and arrays.is_text(array) and not self.is_verbatim:
            return self._as_text(array, rules), unread
        if self.type not in (_NUMBER, _TIME) or array.type == self.type:
            return array.cast(self.type), unread
        if self.type == _TIME:
            numbers = read_times(array, self.time_format)
        else:
            numbers = read_weights(_without_empty(array), self.decimal)
        if (missing := np.isnan(numbers)).any():
            texts = array.filter(arrays.from_numpy(missing))
            unread[missing] = arrays.parse_distinct(
                texts if arrays.is_text(texts) else texts.cast(_TEXT),
                lambda text: text.lower() not in _MISSING,
            )
        if self.type == _TIME:
            numbers = np.nan_to_num(numbers).astype(np.int64)
        return _nulled(arrays.from_numpy(numbers).view(self.type), missing), unread

    def _as_text(self, array: pa.Array, rules: IdRules) -> pa.Array:
        """Decode and trim text as ids are, so that `item = 'x'` means the id x."""
        content = arrays.characters(array)
        if content.max(initial=0) >= 128 or (content == ord("\\")).any():
            ids = read_ids(array, "row", rules, Tally())
            return ids.values if self.keeps_empty else _nulled(ids.values, ids.empty)
        text = array.view(_TEXT)
        text = pc.ascii_trim(text, SPACES[:2]) if content.min(initial=255) <= 32 else text
        return text if self.keeps_empty else _without_empty(text)


@dataclass(frozen=True)
class Verdict:
    """What a condition makes of n lines.

    A line is `undecided` where the outcome depends on a value that cannot be read.
    """

    holds: np.ndarray  # (n,) bool
    undecided: np.ndarray  # (n,) bool
    problem: Callable[[int], str]  # Says what is wrong with an undecided line.
    numbers: Mapping[int, pa.Array] = field(default_factory=dict)  # The fields parsed as such.

    def where(self, kept: np.ndarray) -> "Verdict":
        """Return the verdict on the lines in the mask `kept`."""
        return Verdict(
            self.holds[kept],
            self.undecided[kept],
            lambda line: self.problem(int(np.flatnonzero(kept)[line])),
        )


@dataclass(frozen=True)
class Condition:
    """A condition that has been checked against the fields of one file."""

    text: str
    operands: tuple[_Operand, ...]
    id_rules: IdRules
    label: str  # Of the file.

    @property
    def indices(self) -> list[int]:
        """The fields that it needs."""
        return [operand.index for operand in self.operands]

    def lists_to_expand(self, fields: Mapping[int, pa.Array]) -> set[int]:
        """Return the `fields` of lists whose elements it takes one by one."""
        single = (operand.index for operand in self.operands if not operand.as_list)
        return {index for index in single if pa.types.is_list(fields[index].type)}

    def judge(self, fields: Mapping[int, pa.Array]) -> Verdict:
        """Evaluate the condition. The position of a `Fault` is an index into the `fields`."""
        converted = [one.convert(fields[one.index], self.id_rules) for one in self.operands]
        values = {one.name: array for one, (array, _) in zip(self.operands, converted, strict=True)}
        try:
            outcome = sql.evaluate(f"({self.text})::BOOLEAN", values)
        except sql.EvaluationError as error:
            raise InputError(
                f"{self.label}: --where cannot be worked out: {error}. Change the condition; "
                "TRY_CAST(field AS type) gives NULL for a value that does not fit."
            ) from None
        unread = [mask for _, mask in converted]
        undecided = reduce(np.logical_or, unread)
        undecided = undecided & _is_null(outcome) if undecided.any() else undecided

        def problem(line: int) -> str:
            operand = self.operands[[mask[line] for mask in unread].index(True)]
            return (
                f"--where takes the field '{printable(operand.name, 60)}' as a "
                f"{'time' if operand.type == _TIME else 'number'}, and "
                f"'{printable(arrays.value_at(fields[operand.index], line), 60)}' is not one"
            )

        numbers = {o.index: values[o.name] for o in self.operands if values[o.name].type == _NUMBER}
        return Verdict(arrays.to_numpy(outcome, bool), undecided, problem, numbers)

    def holds_for_cells(self, rows: pa.Array, columns: pa.Array, weights: np.ndarray) -> np.ndarray:
        """Return a mask of the cells of a matrix that meet the condition."""
        try:
            verdict = self.judge({0: rows, 1: columns, 2: arrays.from_numpy(weights)})
            if verdict.undecided.any():
                raise Fault(0, verdict.problem(int(verdict.undecided.argmax())))
        except Fault as fault:
            raise InputError(f"{self.label}: {fault.problem}.") from None
        return verdict.holds


def plan_condition(
    request: Request,
    fields: Fields,
    values: Sequence[list[str]],
    types: Mapping[int, pa.DataType],
    id_rules: IdRules,
    decimal: str,
    time_format: str | None,
) -> Condition:
    """Check --where against a file's `fields`, given their first `values`.

    `types` has those of the fields that are typed, and `list<null>` for a list of untyped values.
    `decimal` and `time_format` are those of the weight and the time.
    """
    condition, label = str(request.options.where), request.file.label
    mentions = sql.mentions(condition)
    places = {name: _find(name, fields, label) for name in mentions}
    names = {index: _unique_name(fields.names, index) for index in places.values()}
    text = sql.rewritten(condition, tuple((old, names[index]) for old, index in places.items()))
    choices = []
    for index, name in names.items():
        own = [mention for old, mention in mentions.items() if places[old] == index]
        constants = tuple(value for mention in own for value in mention.constants)
        mention = sql.Mention(constants, any(mention.meets_fields for mention in own))
        kind, sampled = types.get(index, pa.null()), list(filter(None, values[index]))
        is_list = pa.types.is_list(kind)
        element = kind.value_type if is_list else kind
        keeps_empty = element != pa.null() or "" in constants
        is_verbatim = element == _TEXT and index not in (fields.row, fields.column)
        plain = _Operand(index, name, element, keeps_empty=keeps_empty, is_verbatim=is_verbatim)
        choices.append(
            tuple(
                replace(plain, type=candidate, as_list=as_list)
                for as_list in (True, False)[not is_list :]
                for candidate in _likely_types(element, mention, sampled, index == fields.time)
            )
        )
    try:
        chosen = _first_that_applies(text, tuple(choices))
    except sql.EvaluationError as error:
        raise InputError(
            f"{label}: --where does not fit the types of its fields: {error}. Put text in single "
            "quotes and numbers in none, or convert a field with CAST(field AS type)."
        ) from None
    operands = []
    for one in chosen:
        sampled = values[one.index]
        if one.type == _NUMBER:
            one = replace(one, decimal=request.options.decimal or guess_decimal(sampled, decimal))
        elif one.type == _TIME and one.index == fields.time:
            one = replace(one, time_format=time_format)
        elif one.type == _TIME:
            one = replace(one, time_format=_time_format(sampled, one.name, request))
        operands.append(one)
    return Condition(text, tuple(operands), id_rules, label)


def plan_cell_condition(request: Request, id_type: pa.DataType, id_rules: IdRules) -> Condition:
    """Check --where against the cells of a matrix, whose fields are row, column and weight."""
    fields = Fields(("row", "column", "weight"), 3, 0, 1, 2)
    types = {0: id_type, 1: id_type, 2: _NUMBER}
    return plan_condition(request, fields, [[], [], []], types, id_rules, LIKELY_POINT, None)


def _find(name: str, fields: Fields, label: str) -> int:
    """Return the field of this name or position, or else the one with this role."""
    found = find_field(fields.names, name)
    if not found and name.lower() in fields.roles:
        return fields.roles[name.lower()]
    if len(found) == 1:
        return found[0]
    known = ", ".join(own or f'"{place}"' for place, own in enumerate(fields.names, 1))
    raise InputError(
        f"{label} has {'several fields' if found else 'no field'} '{printable(name, 60)}', which "
        f"--where names. Its fields are {printable(known, 400)}. In the condition, put text in "
        "single quotes."
    )


def _unique_name(names: Sequence[str], index: int) -> str:
    """Return a name for a field that DuckDB, which ignores case, takes for no other."""
    name = names[index]
    is_unique = [other.lower() for other in names].count(name.lower()) == 1
    return name if name and is_unique and name.isprintable() else f"field {index + 1}"


def _likely_types(
    stored: pa.DataType, mention: sql.Mention, sampled: list[str], is_time_field: bool
) -> list[pa.DataType]:
    """Return the types in which a field might be meant, the likeliest first."""
    texts = [value for value in mention.constants if isinstance(value, str) and value]
    numbers = [value for value in mention.constants if type(value) in (int, float, Decimal)]
    meets_dates = any(isinstance(value, date) for value in mention.constants)
    if stored not in (_TEXT, pa.binary(), pa.null()):
        is_epoch = is_time_field and not pa.types.is_temporal(stored)
        if is_epoch and (meets_dates or any(map(_is_date, texts))):
            return [_TIME]
        return [pa.timestamp(stored.unit) if pa.types.is_timestamp(stored) else stored]
    sampled = sampled[:50]
    has_dates = 2 * sum(map(_is_date, sampled)) > len(sampled)
    has_numbers = 2 * sum(map(is_number, sampled)) > len(sampled)
    may_be_times = is_time_field or has_numbers or not sampled
    if meets_dates or (texts and has_dates) or (may_be_times and any(map(_is_date, texts))):
        return [_TIME]
    if numbers and max(map(abs, numbers)) < 2**53:  # A longer id would be rounded.
        return [_NUMBER]
    if texts:
        return [_TEXT]
    others = [_TIME, _NUMBER] if has_dates else [_NUMBER, _TIME]
    if mention.meets_fields and (has_dates or has_numbers):
        return [others[0], _TEXT, others[1]]
    return [_TEXT, *others]


@lru_cache(maxsize=64)
def _first_that_applies(
    text: str, choices: tuple[tuple[_Operand, ...], ...]
) -> tuple[_Operand, ...]:
    """Return the likeliest choice of one operand for each field that DuckDB accepts."""
    ranks = islice(product(*(range(len(options)) for options in choices)), 64 * _MAX_TRIALS)
    errors = []
    for rank in sorted(ranks, key=sum)[:_MAX_TRIALS]:
        operands = tuple(options[place] for options, place in zip(choices, rank, strict=True))
        example = {
            one.name: pa.nulls(1, pa.list_(one.type) if one.as_list else one.type)
            for one in operands
        }
        try:
            sql.evaluate(f"({text})::BOOLEAN", example)
        except sql.EvaluationError as error:
            errors.append(error)
        else:
            return operands
    raise errors[0]


def _time_format(sampled: list[str], name: str, request: Request) -> str | None:
    """Return the format of a field that is not the log's time: --time-format, if that fits."""
    given = request.options.time_format
    first = arrays.from_bytes([value.encode(errors="replace") for value in sampled if value][:50])
    if given and not np.isnan(read_times(first, given)).all():
        return given
    return guess_time_format(sampled, name, request)


def _is_date(text: str) -> bool:
    return looks_like_time(text) and not re.match(r"\d\d?:", text)


def _is_null(array: pa.Array) -> np.ndarray:
    return arrays.to_numpy(array.is_null(), bool)


def _without_empty(array: pa.Array) -> pa.Array:
    return _nulled(array, arrays.lengths(array) == 0) if arrays.is_text(array) else array


def _nulled(array: pa.Array, missing: np.ndarray) -> pa.Array:
    if not missing.any():
        return array
    return pc.if_else(arrays.from_numpy(missing), pa.nulls(len(array), array.type), array)
