import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dask_dclbm.store.format import id_tables


def documented_hash(text):
    """The hash as docs/store.md defines it."""
    digits = text.removeprefix("-")
    if digits.isascii() and digits.isdigit() and len(digits) <= 18 and str(int(text)) == text:
        value = int(text)
    else:
        encoded = text.encode()
        value = len(encoded)
        for at in range(0, len(encoded), 8):
            value = mix(value) ^ int.from_bytes(encoded[at : at + 8], "little")
    return mix(value)


def mix(value):
    value = (value + 0x9E3779B97F4A7C15) % 2**64
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
    return value ^ value >> 31


@given(st.lists(st.text() | st.text("-0179", max_size=21)))
@example(["x", "0", "-0", "00", "007", "-", "-5", "9" * 18, "9" * 19, "-" + "9" * 18, "1e3", "٧"])
def test_text_hashes_as_the_format_says(texts):
    sliced = pa.array(texts, pa.string())[1:]
    assert id_tables.hash_ids(sliced).tolist() == [documented_hash(text) for text in texts[1:]]


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-9, 9), max_size=4))
def test_an_integer_hashes_as_its_text(numbers):
    expected = [documented_hash(str(number)) for number in numbers]
    assert id_tables.hash_ids(pa.array(numbers, pa.int64())).tolist() == expected


@pytest.mark.parametrize("few", [0, 100])
def test_ids_whose_hashes_collide_stay_apart(monkeypatch, few):
    monkeypatch.setattr("dask_dclbm.store.format.id_tables._FEW_IDS", few)
    monkeypatch.setattr(id_tables, "hash_ids", lambda texts: np.zeros(len(texts), np.uint64))
    distinct, places = id_tables.rank_ids(pa.array(["b", "a", "b", "c", "a"], pa.large_string()))
    assert distinct.to_pylist() == ["a", "b", "c"]
    assert places.tolist() == [1, 0, 1, 2, 0]
    for values in (["longer id 2", "longer id 1", "longer id 2"], ["ab", "a", "ab"], [5, 2**40, 5]):
        distinct, codes = id_tables.encode_ids([pa.array(values)])
        assert (distinct.to_pylist(), codes.tolist()) == (values[:2], [0, 1, 0])


@pytest.mark.parametrize("n_hashes", [3, 2**62])
@given(*[st.sets(st.text("ab7", max_size=2), min_size=1)] * 2)
def test_uniting_two_sets_is_ranking_them_together(n_hashes, many, few):
    exact = id_tables.hash_ids
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(id_tables, "hash_ids", lambda texts: exact(texts) % n_hashes)
        sets = [
            id_tables.rank_ids(pa.array(list(some), pa.large_string()))[0] for some in (many, few)
        ]
        united, *places = id_tables.unite_ids(*sets)
        assert united == id_tables.rank_ids(pa.concat_arrays(sets))[0]
    assert [united.take(at) for at in places] == sets


def test_ids_are_numbered_as_they_appear_while_the_table_grows():
    values = np.random.default_rng(0).integers(1_000_000, size=700_000)
    distinct, codes = id_tables.encode_ids(
        [pa.array(values[:9]).cast(pa.string()), pa.array(values[9:])]
    )
    expected_codes, expected = pd.factorize(values)
    assert np.array_equal(codes, expected_codes)
    assert np.array_equal(distinct.cast(pa.int64()), expected)
