"""Find ids among many others, in bounded memory."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.buffers import as_text

# Arrow's hash table takes about 100 bytes for each id, so the known ids go into it in batches.
_IDS_AT_ONCE = 2**21


def positions_among(ids: pa.Array, known: pa.Array) -> np.ndarray:
    """Return the int32 position of each of `ids` among the distinct `known` ones, or −1."""
    ids, known = as_text(ids), as_text(known)
    positions = np.full(len(ids), -1, np.int32)
    # A store's columns keep their positions as it grows, so most ids need no search.
    shared = min(len(ids), len(known))
    in_place = np.flatnonzero(pc.equal(ids[:shared], known[:shared]).to_numpy(False))
    positions[in_place] = in_place
    for start in range(0, len(known), _IDS_AT_ONCE):
        if not (missing := positions < 0).any():
            break
        sought = ids if missing.all() else ids.filter(missing)
        found = pc.index_in(sought, known[start : start + _IDS_AT_ONCE])
        positions[missing] = pc.add(found, pa.scalar(start, pa.int32())).fill_null(-1).to_numpy()
    return positions
