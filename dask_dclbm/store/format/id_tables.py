"""Hash, sort, merge and number ids, and convert them to and from the arrays of a segment."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.buffers import from_numpy, of_one_type, offsets_of, text_buffers
from dask_dclbm.readers.arrays import single, to_numpy

# A row's slot is the upper half of its hash. A chunk owns a range of slots.
SLOT_BITS = 32
N_SLOTS = 2**SLOT_BITS

_FEW_IDS = 2**14
_IDS_PER_BATCH = 2**16
# The ids that a new hash table has room for, and the share of its entries that may be filled.
_INITIAL_CAPACITY, _MAX_LOAD_FACTOR = 300_000, 0.6


def hash_ids(ids: pa.Array) -> np.ndarray:
    """Return the uint64 hash (n,) of each id. An integer hashes as its decimal text does.

    The hash places rows in every store ever written, so it can never change.
    """
    from dask_dclbm.store.kernels import hashing

    hashes = np.empty(len(ids), np.uint64)
    if not len(ids):
        return hashes
    if pa.types.is_integer(ids.type):
        numbers = np.from_dlpack(ids)
        if max(-int(numbers.min()), int(numbers.max())) < 10**18:
            hashing.hash_numbers(numbers, hashes)
            return hashes
    hashing.hash_texts(*text_buffers(ids), hashes)
    return hashes


def slots_of(ids: pa.Array) -> np.ndarray:
    """Return the uint32 slot (n,) of each id."""
    slots = np.empty(len(ids), np.uint32)
    for start in range(0, len(ids), _IDS_PER_BATCH):
        block = slice(start, start + _IDS_PER_BATCH)
        slots[block] = hash_ids(ids[block]) >> (64 - SLOT_BITS)
    return slots


def rank_ids(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct text ids in row order, and the index (n,) of each id among them.

    Row order is by hash, and by text where hashes are equal.
    """
    hashes = hash_ids(ids)
    order = np.argsort(hashes)
    is_first = _differs_from_previous(ids.take(from_numpy(order)))
    if (is_first[1:] & (np.diff(hashes[order]) == 0)).any():
        table = pa.table({"hash": hashes, "id": ids})
        order = pc.sort_indices(table, [("hash", "ascending"), ("id", "ascending")]).to_numpy()
        is_first = _differs_from_previous(ids.take(from_numpy(order)))
    places = np.empty(len(ids), np.int32)
    places[order] = np.cumsum(is_first) - 1
    return ids.take(from_numpy(order[is_first])), places


def unite_ids(many: pa.Array, few: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Merge two sets of text ids in row order. Return the union, and each set's indices in it."""
    hashes, sought = hash_ids(many), hash_ids(few)
    before = np.searchsorted(hashes, sought)
    is_new = hashes.take(before, mode="clip") != sought
    if not many.take(from_numpy(before[~is_new])).equals(few.filter(from_numpy(~is_new))):
        ids, places = rank_ids(pa.concat_arrays([many, few]))  # Two ids have one hash.
        return ids, places[: len(many)], places[len(many) :]
    few_places = before + np.cumsum(is_new) - is_new
    if not is_new.any():
        return many, np.arange(len(many)), few_places
    is_old = np.ones(len(many) + np.count_nonzero(is_new), bool)
    is_old[few_places[is_new]] = False
    return (
        interleave_ids(many, few.filter(from_numpy(is_new)), is_old),
        np.flatnonzero(is_old),
        few_places,
    )


def interleave_ids(first: pa.Array, second: pa.Array, is_first: np.ndarray) -> pa.Array:
    """Interleave two arrays of ids, taking the next of `first` wherever `is_first` is true."""
    order = np.empty(len(is_first), np.int64)
    order[is_first], order[~is_first] = np.arange(len(first)), np.arange(len(first), len(order))
    return pa.concat_arrays([first, second]).take(from_numpy(order))


def encode_ids(parts: Sequence[pa.Array]) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct ids of `parts` in order of appearance, and each id's index (n,) in them.

    Arrow's `dictionary_encode` has a cache miss for each id, and takes several times as long.
    """
    from dask_dclbm.store.kernels import hashing

    ids = pa.chunked_array(of_one_type(parts))
    codes = np.empty(len(ids), np.int32)
    table, left = _hash_table(min(len(ids), _INITIAL_CAPACITY), []), len(ids)
    found: list[pa.Array] = []
    for block, block_codes in _blocks(ids, codes):
        known = int(table[-1])
        if known + len(block) > _MAX_LOAD_FACTOR * (len(table) // 2):
            # New ids become rarer as a log goes on, so expect half the rate of the last block.
            expected = left * len(found[-1]) // (2 * _IDS_PER_BATCH)
            del table
            table = _hash_table(known + len(block) + expected, found)
        hashing.number_hashes(hash_ids(block), table, block_codes)
        left -= len(block)
        first = np.empty(int(table[-1]) - known, np.int64)
        hashing.first_places(block_codes, known, first)
        found.append(block.take(from_numpy(first)))
    del table
    distinct = pa.chunked_array(found, ids.type).combine_chunks()
    # The hash is one to one on 32-bit integers. Elsewhere two ids may, very rarely, share one.
    if ids.type == pa.int32() or all(_match(distinct, *block) for block in _blocks(ids, codes)):
        return distinct, codes
    encoded = pc.dictionary_encode(ids.combine_chunks())
    return encoded.dictionary, np.from_dlpack(encoded.indices).copy()


def _blocks(ids: pa.ChunkedArray, codes: np.ndarray) -> Iterator[tuple[pa.Array, np.ndarray]]:
    for start in range(0, len(ids), _IDS_PER_BATCH):
        block = slice(start, start + _IDS_PER_BATCH)
        yield single(ids[block]), codes[block]


def _hash_table(capacity: int, known: Sequence[pa.Array]) -> np.ndarray:
    """Return a table for `number_hashes` that holds `known`, with room for `capacity` ids."""
    from dask_dclbm.store.kernels import hashing

    table = np.zeros(2 * 2 ** int(capacity / _MAX_LOAD_FACTOR + 1).bit_length() + 1, np.uint64)
    for ids in known:
        hashing.number_hashes(hash_ids(ids), table, np.empty(len(ids), np.int32))
    return table


def _match(distinct: pa.Array, ids: pa.Array, codes: np.ndarray) -> bool:
    from dask_dclbm.store.kernels import hashing

    # A few ids fit in the CPU's cache, so Arrow is as quick as the kernel and needs no compiling.
    if pa.types.is_integer(ids.type) or len(distinct) <= _FEW_IDS:
        return bool(distinct.take(from_numpy(codes)).equals(ids))
    return bool(hashing.texts_match(*text_buffers(ids), codes, *text_buffers(distinct)))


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


def _differs_from_previous(ids: pa.Array) -> np.ndarray:
    differs = np.ones(len(ids), bool)
    differs[1:] = to_numpy(pc.not_equal(ids[1:], ids[:-1]), bool)
    return differs
