"""Fields that hold lists: a line makes one event for each element of its list of ids."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.readers import arrays

UNPAIRED = (
    "its lists do not pair up. Only the row or the column may hold several ids, and a list of "
    "weights or times must be as long as that"
)


def explode(fields: Mapping[str, pa.Array]) -> tuple[dict[str, pa.Array], np.ndarray, np.ndarray]:
    """Expand lists into one value for each event.

    Return the expanded fields by role, the line of each event, and a mask of the lines whose lists
    do not pair up. An empty list of ids makes one event with an empty id, so that its line is
    counted as skipped.
    """
    lengths = {
        role: arrays.to_numpy(pc.list_value_length(array), np.int64)
        for role, array in fields.items()
        if pa.types.is_list(array.type)
    }
    ones = np.ones(len(fields["row"]), np.int64)
    n_rows, n_columns = (lengths.get(side, ones) for side in ("row", "column"))
    n_events = n_rows * n_columns
    bad = (n_rows > 1) & (n_columns > 1)
    for role in lengths.keys() - {"row", "column"}:
        bad |= (lengths[role] != n_events) & (n_events > 0)
    counts = np.where(bad, 0, np.maximum(n_events, 1))
    lines = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(lines)) - _starts(counts)[lines]
    exploded = {}
    for role, array in fields.items():
        places = lines
        if role in lengths:
            elements, sizes = pc.list_flatten(array), lengths[role][lines]
            places = _starts(lengths[role])[lines] + np.minimum(within, sizes - 1)
            places[sizes == 0] = len(elements)
            array = pa.concat_arrays([elements, pa.nulls(1, elements.type)])
        exploded[role] = array.take(arrays.from_numpy(places))
    return exploded, lines, bad


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths
