"""JSON Lines: an object on each line, or several. A nested member is named as `user.id`."""

import json
import math
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, islice, pairwise
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.json

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.content.input_files import Content
from dask_dclbm.readers.events import COMMENT, Events, Tally
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.batches import Batch
from dask_dclbm.readers.fields.conventions import AS_IN_FORMAT_1
from dask_dclbm.readers.fields.ids import ROUNDED, value_as_id
from dask_dclbm.readers.fields.log_layout import LogLayout, plan_log
from dask_dclbm.readers.fields.request import SAMPLE_LINES, FieldSample, Request
from dask_dclbm.readers.fields.times import DIGIT_FORMATS
from dask_dclbm.readers.formats.base.line_ends import (
    LINE,
    OBJECT_BOUNDARY,
    count_lines,
    last_object_end,
)
from dask_dclbm.readers.formats.base.text import Opening, TextReader

# Also matches objects as Python and JavaScript print them, so that the error can say what differs.
JSON_START = re.compile(
    rb"""(?:\s++|(?:#|//)[^\r\n]*+)*+(?:\{\s*(?:["}]|u?'[^']*'\s*:|\w+: )|\[\s*[\[{"])"""
)
_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|([\[\]{}])')
_SINGLE_QUOTED_KEY = re.compile(rb"[\s\[]*\{\s*u?'[^'\r\n]*'\s*:")
_WEIGHT_KEYS = [case(name) for name in names.WEIGHT_NAMES for case in (str, str.title, str.upper)]


class _Number(str):
    """A JSON number, kept as it was written."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=_Number)


@dataclass(frozen=True, kw_only=True)
class JsonLinesReader(TextReader):
    """A log of JSON objects."""

    layout: LogLayout
    types: dict[int, pa.DataType]  # Of the wanted fields, going by the first lines.
    weight_may_appear: bool  # The first lines had none, and no flag said what to do with one.

    def parse(
        self, text: bytes, offset: int, final: bool, tally: Tally
    ) -> tuple[Events | None, int]:
        def position(index: int) -> int:
            return self._by_line(text, offset, Tally()).position(index)

        fields = self._by_arrow(text)
        if fields is None and OBJECT_BOUNDARY.search(text):
            fields = self._by_arrow(OBJECT_BOUNDARY.sub(b"}\n", text))
        batch = self._by_line(text, offset, tally) if fields is None else Batch(fields, position)
        return self.layout.events(batch, tally) if len(batch) else None, len(text)

    def last_end(self, text: bytes, start: int = 0, end: int | None = None) -> int:
        return last_object_end(text, start, end)

    def finished_length(self, content: Content, start: int) -> int:
        if self.codec == "utf-8":
            start, size = max(start, self.body or 0), content.file.size
            for window in (2**16, limits.LINE_BYTES + 1):
                first = max(start, size - window)
                tail = content.read(first, size)
                if (end := self.last_end(tail)) or first == start:
                    return size if _is_object(tail[end:]) else first + end
        return super().finished_length(content, start)

    def _cut_after(self, content: Content, point: int, end: int) -> int | None:
        found = self.last_end(content.read(point, min(end, point + 2**12)))
        return point + found if found else super()._cut_after(content, point, end)

    def _by_arrow(self, text: bytes) -> dict[int, pa.Array] | None:
        """Return the wanted fields, if every line is a shallow object with the expected types."""
        keys = {index: self.layout.fields.names[index] for index in self.types}
        n_lines = _count_shallow_objects(text)
        if not n_lines or any("." in key for key in keys.values()):
            return None
        schema = {key: pa.null() for key in _WEIGHT_KEYS if self.weight_may_appear}
        schema.update((keys[index], kind) for index, kind in self.types.items())
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(text),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1),
                pyarrow.json.ParseOptions(
                    explicit_schema=pa.schema(schema), unexpected_field_behavior="ignore"
                ),
            )
        except pa.ArrowException:
            return None
        if len(table) != n_lines:
            return None
        return {index: arrays.single(table[key]) for index, key in keys.items()}

    def _by_line(self, text: bytes, offset: int, tally: Tally) -> Batch:
        keys = {index: self.layout.fields.names[index] for index in self.types}
        starts, lines = [], []
        for start, members in _objects(text, offset, tally):
            try:
                if self.weight_may_appear and any(members.get(k) is not None for k in _WEIGHT_KEYS):
                    raise ValueError(
                        "it has a weight, and the first lines have none (see --weight none)"
                    )
                lines.append([self._value(members.get(key), i, tally) for i, key in keys.items()])
                starts.append(start)
            except ValueError as problem:
                tally.reject(1, str(problem), partial(int, start))
        columns = ([line[place] for line in lines] for place in range(len(keys)))
        return Batch(dict(zip(keys, map(_as_array, columns), strict=True)), starts.__getitem__)

    def _value(self, value: object, index: int, tally: Tally) -> bytes | list[bytes]:
        """Return the text of a member, or of each of its elements."""
        fields = self.layout.fields
        if isinstance(value, list | dict):
            if not _is_flat_list(value):
                name = printable(fields.names[index], 40)
                raise ValueError(f"'{name}' holds an object or lists of lists, not plain values")
            return [cast(bytes, self._value(element, index, tally)) for element in value]
        if type(value) is _Number and not value.isdigit() and index in (fields.row, fields.column):
            return self._number_id(value, tally).encode()
        return _encoded(value)

    def _number_id(self, written: str, tally: Tally) -> str:
        """Return a JSON number as an id: 7.0 as 7, NaN as empty, and a fraction as written."""
        number, is_integer = float(written), written[1:].isdigit() and written != "-0"
        if is_integer or (math.isfinite(number) and not number.is_integer()):
            return written
        if self.layout.id_rules.first_rules:
            tally.warnings["scale"] = (
                f"An id such as 7.0 or NaN stays as written, {AS_IN_FORMAT_1}."
            )
            return written
        if abs(number) > 2**53:
            raise ValueError(f"the id {printable(written, 40)} {ROUNDED}")
        return value_as_id(number)


def recognises(opening: Opening) -> bool:
    """Tell whether a text starts like JSON."""
    return JSON_START.match(opening.text + opening.unfinished) is not None


def inspect(opening: Opening, request: Request) -> JsonLinesReader | None:
    """Return the reader of a JSON Lines file, or None if it has no line yet."""
    tally = Tally()
    text = opening.text + opening.unfinished * _is_object(opening.unfinished)
    objects = [found for _, found in islice(_objects(text, 0, tally), SAMPLE_LINES)]
    if not objects and tally.first_bad:
        line = count_lines(opening.text[: tally.first_bad.position]) + 1
        remedy = (
            "JSON Lines has one whole object on each line; `jq -c '.[]'` makes that of a JSON "
            "array, and `jq -c .` of objects that take several lines."
        )
        if _SINGLE_QUOTED_KEY.match(text, tally.first_bad.position):
            remedy = (
                "The keys are in single quotes, as Python prints a dictionary, and JSON needs "
                "double quotes. Convert each record with `json.dumps(ast.literal_eval(record))`."
            )
        raise InputError(f"{request.file.label}, line {line}: {tally.first_bad.problem}. {remedy}")
    if not objects:
        return None
    members = [member for found in objects for member in found.items()]
    single = [key for key, value in members if not isinstance(value, list | dict)]
    listed = [key for key, value in members if _is_flat_list(value)]
    keys = list(dict.fromkeys(single + listed))
    elements = [[e for found in objects for e in _elements(found.get(key))] for key in keys]
    values = [[arrays.to_text(_encoded(element)) for element in some] for some in elements]
    lists = {keys.index(key) for key in set(listed)}
    layout = plan_log(
        FieldSample(keys, values, lists=lists), request, strict_encoding=opening.strict
    )
    # The digits of a date can be too many for a floating-point number.
    numeric = (
        layout.fields.weight,
        None if layout.time_format in DIGIT_FORMATS else layout.fields.time,
    )
    types = {}
    for index in layout.wanted:
        quoted = not any(isinstance(element, _Number) for element in elements[index])
        is_float = index in numeric or (
            index not in layout.fields.stored and not all(map(_is_integer, elements[index]))
        )
        kind = pa.string() if quoted else pa.float64() if is_float else pa.int64()
        if index not in layout.fields.stored and any(type(e) is bool for e in elements[index]):
            kind = pa.bool_()
        types[index] = pa.list_(kind) if index in lists else kind
    texts = {i for i, kind in types.items() if kind in (pa.string(), pa.list_(pa.string()))}
    return JsonLinesReader(
        notes=[*opening.notes, *layout.notes],
        warnings=layout.warnings,
        precedent=layout.precedent,
        body=opening.mark_length,
        codec=opening.codec,
        event_bytes=opening.line_bytes
        * len(objects)
        / max(len(objects), *(len(elements[i]) for i in types)),
        layout=replace(layout, text_fields=texts),
        types=types,
        weight_may_appear=request.options.weight is None and layout.fields.weight is None,
    )


def _objects(text: bytes, offset: int, tally: Tally) -> Iterator[tuple[int, dict[str, Any]]]:
    for position, written in _records(text):
        line, start = written.removeprefix(BOM_UTF8).strip(), offset + position
        if line.startswith((b"#", b"//")):
            tally.skipped[COMMENT] += 1
        elif line:
            try:
                members = _decode(line)
            except ValueError as error:
                quoted = printable(arrays.to_text(line[:200]), 60)
                tally.reject(1, f"'{quoted}' {error}", partial(int, start))
            else:
                yield start, members


def _records(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the position and the text of each line, or of each object where a line has several."""
    for match in LINE.finditer(text):
        start, end = match.span(1)
        is_comment = match[1].startswith((b"#", b"//"))
        joints = (
            ()
            if is_comment
            else (joint.end() for joint in OBJECT_BOUNDARY.finditer(text, start, end))
        )
        for first, last in pairwise(chain([start], joints, [end])):
            yield first, text[first:last]


def _is_object(text: bytes) -> bool:
    return any(True for _ in _objects(text, 0, Tally()))


def _decode(line: bytes) -> dict[str, Any]:
    if line.count(b"{") + line.count(b"[") > limits.JSON_DEPTH:
        brackets = (match[1] for match in _STRING_OR_BRACKET.finditer(line) if match[1])
        depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
        if any(depth > limits.JSON_DEPTH for depth in depths):
            raise ValueError(f"is nested deeper than the limit of {limits.JSON_DEPTH} levels")
    try:
        found = _DECODER.decode(line.decode(errors="surrogateescape"))
    except json.JSONDecodeError as error:
        raise ValueError(f"is not valid JSON ({error.msg})") from None
    if not isinstance(found, dict):
        raise ValueError("is not a JSON object")
    return dict(_flatten(found, "")) if line.count(b"{") > 1 else found


def _flatten(members: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in members.items():
        yield prefix + key, value
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and any(isinstance(element, dict) for element in value):
            inner = [
                dict(_flatten(e, f"{prefix}{key}.")) if isinstance(e, dict) else {} for e in value
            ]
            for name in dict.fromkeys(chain.from_iterable(inner)):
                yield name, [element.get(name) for element in inner]


def _is_flat_list(value: object) -> bool:
    return isinstance(value, list) and not any(isinstance(e, list | dict) for e in value)


def _is_integer(element: object) -> bool:
    return not isinstance(element, _Number) or element.lstrip("-").isdigit()


def _elements(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_array(values: list[Any]) -> pa.Array:
    """Return a field's texts as an array, which is one of lists if any of them is a list."""
    if not any(type(value) is list for value in values):
        return arrays.from_bytes(values)
    lists = list(map(_elements, values))
    lengths = np.fromiter(map(len, lists), int, len(lists))
    return arrays.as_lists(arrays.from_bytes(list(chain.from_iterable(lists))), lengths)


def _encoded(value: object) -> bytes:
    if not isinstance(value, str):
        return str(value).lower().encode() if isinstance(value, bool) else b""
    try:
        return value.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # Half of a surrogate pair: it stays invalid, and is reported.
        return value.encode(errors="surrogatepass")


def _count_shallow_objects(text: bytes) -> int:
    """Return the number of lines if each opens with a brace and has few brackets, else 0."""
    content = np.frombuffer(b"\n" + text.rstrip(), np.uint8)
    starts = np.flatnonzero(content[:-1] == ord("\n")) + 1
    if len(starts) == 0 or (content[starts] != ord("{")).any():
        return 0
    brackets = np.flatnonzero((content == ord("{")) | (content == ord("[")))
    most = np.diff(np.searchsorted(brackets, starts), append=len(brackets)).max()
    return len(starts) if most <= limits.JSON_DEPTH else 0
