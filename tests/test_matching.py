import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm import matching

IDS = st.text("abc", max_size=3)


@given(st.lists(IDS), st.lists(IDS, unique=True), st.integers(0, 9))
def test_ids_are_found_a_few_at_a_time_and_where_they_kept_their_place(ids, known, n_kept):
    ids, at_once = known[:n_kept] + ids, matching._IDS_AT_ONCE
    matching._IDS_AT_ONCE = 3
    try:
        found = matching.positions_among(pa.array(ids, pa.string()), pa.array(known, pa.string()))
    finally:
        matching._IDS_AT_ONCE = at_once
    assert found.tolist() == [known.index(each) if each in known else -1 for each in ids]
