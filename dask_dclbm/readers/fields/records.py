"""A table with a line for each id, such as a catalogue. It is read as a log is, but whole."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Events, Tally
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.batches import Batch, LineFilter
from dask_dclbm.readers.fields.ids import IdRules, read_ids
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.fields.roles import Fields

# The elements of a list are joined by this control character.
LIST_MARK = "\x1f"
NO_ID = -1  # The index of the id's field in a table that has none.


@dataclass(frozen=True)
class RecordOptions(ReadOptions):
    """Options of this type make every reader give `Records`."""

    weight: str | int | None = "none"
    layout: str | None = "log"
    has_ids: bool = True  # Otherwise the first field is like the others.


@dataclass(frozen=True, kw_only=True)
class Records(Events):
    """Lines whose ids are the `rows`. Their other `fields` are text, which is empty if missing."""

    fields: Mapping[str, pa.Array]


def record_fields(sample: FieldSample, request: Request) -> Fields:
    """Take the first field as the id, or the second if the first only numbers the lines."""
    keys = [key for key, _ in request.file.partition if key not in sample.names]
    is_index = sample.has_header and sample.names[0] in ("", "Unnamed: 0")
    first = int(is_index and len(sample.names) > 2 and names.is_id(sample.names[1]))
    if isinstance(request.options, RecordOptions) and not request.options.has_ids:
        first = NO_ID
    return Fields((*sample.names, *keys), len(sample.names), first, first)


def records_of(
    fields: Fields, written: Mapping[int, pa.Array], batch: Batch, rules: IdRules, tally: Tally
) -> Records:
    """Return the lines that have an id, given the values that are `written` in each field."""
    # In a table without ids, each line's place stands in for one.
    written = {NO_ID: arrays.from_numpy(np.arange(len(batch))), **written}
    lines, texts = LineFilter(len(batch), batch.position, tally), dict[str, pa.Array]()
    with lines.locating():
        ids = read_ids(written[fields.row], "row", rules, tally)
        lines.check_ids(ids)
        kept = arrays.from_numpy(lines.kept)
        for index in range(fields.row + 1, len(fields.names)):
            name = fields.names[index]
            if not name.startswith("__index_level_"):
                name = f"field {index + 1}" if name in texts or not name else name
                texts[name] = _as_text(written[index], rules).filter(kept)
    values = ids.values.filter(kept).cast(pa.string())
    tally.n_events += len(values)
    return Records(values, values, fields=texts)


def _as_text(array: pa.Array, rules: IdRules) -> pa.Array:
    if pa.types.is_list(array.type):
        lengths = arrays.to_numpy(pc.list_value_length(array), np.int64)
        elements = _as_text(pc.list_flatten(array), rules)
        return pc.binary_join(arrays.as_lists(elements, lengths), LIST_MARK)
    if pa.types.is_nested(array.type):
        return pa.repeat("", len(array))
    if arrays.is_text(array):
        text = read_ids(array, "row", rules, Tally())
        return pc.if_else(arrays.from_numpy(text.empty), "", text.values)
    if pa.types.is_floating(array.type):
        array = pc.if_else(pc.is_finite(array), array, pa.scalar(None, array.type))
    return array.cast(pa.string()).fill_null("")
