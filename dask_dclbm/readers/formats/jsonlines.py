"""JSON Lines: an object on each line. Members of nested objects are named as `user.id`."""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays, limits
from dask_dclbm.readers.events import COMMENT, Events, Tally
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.conversion import Batch, LogLayout, plan_log
from dask_dclbm.readers.fields.roles import FieldSample, Request
from dask_dclbm.readers.formats.heading import SAMPLE_LINES
from dask_dclbm.readers.formats.text import LINE, Opening, TextReader, count_lines

_STRING_OR_BRACKET = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|([\[\]{}])')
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
        batch = self._by_line(text, offset, tally) if fields is None else Batch(fields, position)
        return self.layout.events(batch, tally) if len(batch) else None, len(text)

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
        keys = [self.layout.fields.names[index] for index in self.types]
        starts, lines = [], []
        for start, members in _objects(text, offset, tally):
            nested = [key for key in keys if isinstance(members.get(key), list | dict)]
            if nested:
                problem = f"'{printable(nested[0], 40)}' holds a list or an object, not one value"
            elif self.weight_may_appear and any(members.get(k) is not None for k in _WEIGHT_KEYS):
                problem = "it has a weight, and the first lines have none (see --weight none)"
            else:
                starts.append(start)
                lines.append([_encoded(members.get(key)) for key in keys])
                continue
            tally.reject(1, problem, partial(int, start))
        columns = ([line[place] for line in lines] for place in range(len(keys)))
        fields = dict(zip(self.types, map(arrays.from_bytes, columns), strict=True))
        return Batch(fields, starts.__getitem__)


def inspect_json_lines(opening: Opening, request: Request) -> JsonLinesReader | None:
    """Return the reader of a JSON Lines file, or None if it has no line yet."""
    tally = Tally()
    objects = [found for _, found in islice(_objects(opening.text, 0, tally), SAMPLE_LINES)]
    if not objects and tally.first_bad:
        line = count_lines(opening.text[: tally.first_bad.position]) + 1
        raise InputError(
            f"{request.file.label}, line {line}: {tally.first_bad.problem}. JSON Lines has one "
            "whole object on each line; `jq -c '.[]'` makes that of a JSON array."
        )
    if not objects:
        return None
    single = (k for found in objects for k, v in found.items() if not isinstance(v, list | dict))
    keys = list(dict.fromkeys(single))
    values = [[arrays.shown(_encoded(found.get(key))) for found in objects] for key in keys]
    layout = plan_log(FieldSample(keys, values), request, strict_encoding=opening.strict)
    numeric = (layout.fields.weight, layout.fields.time)
    types = {}
    for index in layout.wanted:
        quoted = not any(isinstance(found.get(keys[index]), _Number) for found in objects)
        types[index] = pa.string() if quoted else pa.float64() if index in numeric else pa.int64()
    return JsonLinesReader(
        notes=[*opening.notes, *layout.notes],
        warnings=layout.warnings,
        precedent=layout.precedent,
        body=opening.mark_length,
        codec=opening.codec,
        event_bytes=opening.line_bytes,
        layout=layout,
        types=types,
        weight_may_appear=request.options.weight is None and layout.fields.weight is None,
    )


def _objects(text: bytes, offset: int, tally: Tally) -> Iterator[tuple[int, dict[str, Any]]]:
    for match in LINE.finditer(text):
        line, start = match[1].removeprefix(BOM_UTF8).strip(), offset + match.start()
        if line.startswith((b"#", b"//")):
            tally.skipped[COMMENT] += 1
        elif line:
            try:
                members = _decode(line)
            except ValueError as error:
                quoted = printable(arrays.shown(line[:200]), 60)
                tally.reject(1, f"'{quoted}' {error}", partial(int, start))
            else:
                yield start, members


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
