"""Ids: their stable hash, the order that it gives them, and their form in Zarr arrays."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A row's slot is the upper half of its hash. A chunk owns a range of slots.
SLOT_BITS = 32
N_SLOTS = 2**SLOT_BITS


def as_text(ids: pa.Array) -> pa.Array:
    """Return text or integer ids as large strings."""
    return ids.cast(pa.large_string())


def hash_ids(ids: pa.Array) -> np.ndarray:
    """Return the uint64 hash (n,) of each id. An integer hashes as its decimal text does.

    The hash places rows in every store ever written, so it can never change.
    """
    from dask_dclbm.store import kernels

    hashes = np.empty(len(ids), np.uint64)
    if not len(ids):
        return hashes
    if pa.types.is_integer(ids.type):
        numbers = ids.to_numpy()
        if max(-int(numbers.min()), int(numbers.max())) < 10**18:
            kernels.hash_numbers(numbers, hashes)
            return hashes
    kernels.hash_texts(*_buffers(ids), hashes)
    return hashes


def slots_of(ids: pa.Array) -> np.ndarray:
    """Return the slot (n,) of each id."""
    return (hash_ids(ids) >> np.uint64(64 - SLOT_BITS)).view(np.int64)


def rank_ids(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct text ids in row order, and the place (n,) of each id among them.

    Row order is by hash, and by text where hashes are equal.
    """
    hashes = hash_ids(ids)
    order = np.argsort(hashes)
    is_first = _differs_from_previous(ids.take(order))
    if (is_first[1:] & (np.diff(hashes[order]) == 0)).any():
        table = pa.table({"hash": hashes, "id": ids})
        order = pc.sort_indices(table, [("hash", "ascending"), ("id", "ascending")]).to_numpy()
        is_first = _differs_from_previous(ids.take(order))
    places = np.empty(len(ids), np.int32)
    places[order] = np.cumsum(is_first) - 1
    return ids.take(order[is_first]), places


def encode_ids(parts: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct ids of all `parts`, and each id's int32 code (n,)."""
    encoded = pc.dictionary_encode(join_ids(parts))
    return encoded.dictionary, encoded.indices.to_numpy()


def join_ids(parts: Sequence[pa.Array]) -> pa.Array:
    """Concatenate ids, as text unless all are integers."""
    types = {part.type for part in parts}
    if len(types) > 1:
        common = pa.int64() if all(map(pa.types.is_integer, types)) else pa.large_string()
        parts = [part.cast(common) for part in parts]
    return pa.concat_arrays(parts)


def ids_to_arrays(ids: pa.Array) -> dict[str, np.ndarray]:
    """Return the arrays that hold `ids` in a segment."""
    offsets, text = _buffers(ids)
    return {
        "id_lengths": np.diff(offsets).astype(np.uint32),
        "id_text": text[offsets[0] : offsets[-1]],
    }


def ids_from_arrays(lengths: np.ndarray, text: np.ndarray) -> pa.Array:
    """Undo `ids_to_arrays`."""
    buffers = pa.py_buffer(offsets_of(lengths)), pa.py_buffer(text)
    return pa.LargeStringArray.from_buffers(len(lengths), *buffers)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Return where runs of these lengths (n,) start and end, as int64 (n + 1,)."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def _buffers(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    ids = as_text(ids)
    _, offsets, text = ids.buffers()
    views = (
        np.frombuffer(offsets, np.int64, len(ids) + 1, 8 * ids.offset),
        np.frombuffer(text or b"", np.uint8),
    )
    for view in views:
        view.flags.writeable = False  # Numba would compile again for writable arrays.
    return views


def _differs_from_previous(ids: pa.Array) -> np.ndarray:
    differs = np.ones(len(ids), bool)
    differs[1:] = pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False)
    return differs
