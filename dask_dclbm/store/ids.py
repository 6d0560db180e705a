"""Ids: their stable hash, the order that it gives them, and their form in Zarr arrays."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A row's slot is the upper half of its hash. A chunk owns a range of slots.
SLOT_BITS = 32
N_SLOTS = 2**SLOT_BITS

_IDS_AT_ONCE = 2**16


def as_text(ids: pa.Array) -> pa.Array:
    """Return text or integer ids as large strings."""
    return ids.cast(pa.large_string())


def hash_ids(ids: pa.Array) -> np.ndarray:
    """Return the uint64 hash (n,) of each id. An integer hashes as its decimal text does.

    The hash places rows in every store ever written, so it can never change.
    """
    from dask_dclbm.store.kernels import hashing

    hashes = np.empty(len(ids), np.uint64)
    if not len(ids):
        return hashes
    if pa.types.is_integer(ids.type):
        numbers = ids.to_numpy()
        if max(-int(numbers.min()), int(numbers.max())) < 10**18:
            hashing.hash_numbers(numbers, hashes)
            return hashes
    hashing.hash_texts(*text_buffers(ids), hashes)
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
    """Return the distinct ids of all `parts`, as they first appear, and each one's code (n,)."""
    from dask_dclbm.store.kernels import hashing

    ids = pa.concat_arrays(of_one_type(parts)) if len(parts) > 1 else parts[0]
    codes, count = _number_by_hash(ids)
    first = np.empty(count, np.int64)
    hashing.first_places(codes, first)
    distinct = ids.take(first)
    # The hash is one to one on 32-bit integers. Elsewhere two ids may, very rarely, share one.
    if pa.types.is_integer(ids.type):
        is_exact = ids.type == pa.int32() or distinct.take(codes).equals(ids)
    else:
        is_exact = hashing.texts_match(*text_buffers(ids), codes, *text_buffers(distinct))
    if is_exact:
        return distinct, codes
    encoded = pc.dictionary_encode(ids)
    return encoded.dictionary, encoded.indices.to_numpy().copy()


def _number_by_hash(ids: pa.Array) -> tuple[np.ndarray, int]:
    """Arrow's hash tables wait for memory at each id; this one is several times as fast."""
    from dask_dclbm.store.kernels.hashing import number_hashes

    codes = np.empty(len(ids), np.int32)
    table = np.zeros(2 ** min(len(ids).bit_length() + 2, 20) + 1, np.uint64)
    for start in range(0, len(ids), _IDS_AT_ONCE):
        hashes, done = hash_ids(ids[start : start + _IDS_AT_ONCE]), 0
        while (done := number_hashes(hashes, table, codes[start:], done)) < len(hashes):
            known, pairs = np.empty(table[-1], np.uint64), table[:-1].reshape(-1, 2)
            pairs = pairs[pairs[:, 1] > 0]
            known[pairs[:, 1] - 1] = pairs[:, 0]
            table = np.zeros(2 * len(table) - 1, np.uint64)
            number_hashes(known, table, np.empty(len(known), np.int32), 0)
    return codes, int(table[-1])


def of_one_type(parts: Sequence[pa.Array]) -> list[pa.Array]:
    """Cast ids to a common type: text, unless all are integers."""
    types = {part.type for part in parts}
    if len(types) == 1:
        return list(parts)
    common = pa.int64() if all(map(pa.types.is_integer, types)) else pa.large_string()
    return [part.cast(common) for part in parts]


def ids_to_arrays(ids: pa.Array) -> dict[str, np.ndarray]:
    """Return the arrays that hold `ids` in a segment."""
    offsets, text = text_buffers(ids)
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


def text_buffers(ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets (n + 1,) of ids as text, and the bytes that they point into."""
    ids, offset = (ids, np.int32) if ids.type == pa.string() else (as_text(ids), np.int64)
    _, offsets, text = ids.buffers()
    views = (
        np.frombuffer(offsets, offset, ids.offset + len(ids) + 1)[ids.offset :],
        np.frombuffer(text or b"", np.uint8),
    )
    for view in views:
        view.flags.writeable = False  # Numba would compile again for writable arrays.
    return views


def _differs_from_previous(ids: pa.Array) -> np.ndarray:
    differs = np.ones(len(ids), bool)
    differs[1:] = pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False)
    return differs
