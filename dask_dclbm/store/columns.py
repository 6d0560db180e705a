"""The column dictionary. It only grows, so a column keeps its position for the life of a store."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dask_dclbm.errors import InputError
from dask_dclbm.store.ids import as_text, encode_ids, ids_to_arrays
from dask_dclbm.store.layout import read_ids
from dask_dclbm.store.segments import Segment, write_segment
from dask_dclbm.store.shuffle import Spill

_MAX_COLUMNS = 2**31 - 1
_COUNTS_AT_ONCE = 1_000_000


def extend_columns(root: str, columns: Segment | None, spills: Sequence[Spill]) -> Segment | None:
    """Return a dictionary with the new columns of `spills` after the known ones.

    The busiest come first, so that what a pass uses most lies together in the processor's cache.
    """
    known = read_ids(root, columns)
    ids, counts = _count_columns(spills)
    is_new = encode_ids([known, ids])[1][len(known) :] >= len(known)
    new = pa.table({"id": ids, "count": counts}).filter(is_new)
    if not len(new):
        return columns
    if len(known) + len(new) > _MAX_COLUMNS:
        raise InputError(
            f"The log has over {_MAX_COLUMNS:,} distinct columns. Swap --row and --column."
        )
    ordered = new.sort_by([("count", "descending"), ("id", "ascending")])["id"]
    return write_segment(root, ids_to_arrays(pa.concat_arrays([known, *ordered.chunks])))


def column_positions(dictionary: pa.Array, parts: Sequence[pa.Array]) -> np.ndarray:
    """Return the int32 position (events,) in `dictionary` of each id of `parts`."""
    ids, codes = encode_ids(parts)
    # Ids are numbered as they first appear, so those of the dictionary get their positions.
    return encode_ids([dictionary, as_text(ids)])[1][len(dictionary) :][codes]


def _count_columns(spills: Sequence[Spill]) -> tuple[pa.Array, np.ndarray]:
    ids: list[pa.Array] = []
    counts: list[np.ndarray] = []
    for spill in spills:
        (batch,) = spill.column_counts.read().to_batches()
        ids.append(batch["id"])
        counts.append(batch["count"].to_numpy())
        if spill is spills[-1] or sum(map(len, ids[1:])) > max(_COUNTS_AT_ONCE, len(ids[0])):
            distinct, codes = encode_ids(ids)
            ids, counts = [distinct], [np.bincount(codes, np.concatenate(counts))]
    return as_text(ids[0]), counts[0]
