"""The column dictionary. It only grows, so a column keeps its position for the life of a store."""

import uuid
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.buffers import as_text
from dask_dclbm.errors import InputError
from dask_dclbm.readers.arrays import from_numpy
from dask_dclbm.store.id_tables import encode_ids, ids_to_arrays, slots_of
from dask_dclbm.store.layout import read_ids
from dask_dclbm.store.segments import Segment, write_segment
from dask_dclbm.store.shuffle import Bytes, Spill

_MAX_COLUMNS = 2**31 - 1
_IDS_AT_ONCE = 1_000_000


def extend_columns(root: str, columns: Segment | None, spills: Sequence[Spill]) -> Segment | None:
    """Return a dictionary with the new columns of `spills` after the known ones.

    The busiest come first, so that what a pass uses most lies together in the processor's cache.
    """
    known = read_ids(root, columns)
    ids, counts = _count_columns(spills)
    is_new = _positions_in(known, ids) >= len(known)
    new = pa.table({"id": ids, "count": from_numpy(counts)}).filter(from_numpy(is_new))
    if not len(new):
        return columns
    if len(known) + len(new) > _MAX_COLUMNS:
        raise InputError(
            f"The log has over {_MAX_COLUMNS:,} distinct columns. Swap --row and --column."
        )
    ordered = new.sort_by([("count", "descending"), ("id", "ascending")])["id"]
    return write_segment(root, ids_to_arrays(pa.concat_arrays([known, *ordered.chunks])))


def write_positions(spill: tuple[Bytes, Bytes], dictionary: tuple[str, Segment | None]) -> str:
    """Turn a spill's codes into positions in a store's dictionary. Return their new file."""
    codes, columns = spill
    known, ids = read_ids(*dictionary), as_text(columns.table()["id"].chunk(0))
    positions = _positions_in(known, ids)[codes.integers()]
    url = f"{codes.url}-{uuid.uuid4().hex}"
    files.write_with(url, lambda file: file.write(memoryview(positions).cast("B")), durable=False)
    return url


def _positions_in(known: pa.Array, ids: pa.Array) -> np.ndarray:
    """Return the position of each id in `known`, or `len(known)` if it is not there."""
    # Equal ids have equal hashes, so a large dictionary is searched a share of hashes at a time.
    n_shares = 1 + (len(known) + len(ids)) // _IDS_AT_ONCE
    shares = [(slots_of(side) % n_shares).astype(np.uint16) for side in (known, ids)]
    positions = np.empty(len(ids), np.int32)
    for share in range(n_shares):
        places, wanted = (np.flatnonzero(side == share) for side in shares)
        _, codes = encode_ids([known.take(from_numpy(places)), ids.take(from_numpy(wanted))])
        positions[wanted] = np.append(places, len(known)).take(codes[len(places) :], mode="clip")
    return positions


def _count_columns(spills: Sequence[Spill]) -> tuple[pa.Array, np.ndarray]:
    ids: list[pa.Array] = []
    counts: list[np.ndarray] = []
    for spill in spills:
        (batch,) = spill.columns.table().to_batches()
        ids.append(batch["id"])
        counts.append(np.from_dlpack(batch["count"]))
        if spill is spills[-1] or sum(map(len, ids[1:])) > max(_IDS_AT_ONCE, len(ids[0])):
            distinct, codes = encode_ids(ids)
            ids, counts = [distinct], [np.bincount(codes, np.concatenate(counts))]
    return as_text(ids[0]), counts[0]
