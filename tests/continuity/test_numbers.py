import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dask_dclbm.continuity.numbers import Succession, match_by_members, match_by_profile


def follow(flows, before):
    flows = np.array(flows)
    return Succession.of(flows, match_by_members(flows), before, next_number=10)


# The last row of flows holds new members, and the last column those that are gone.
@pytest.mark.parametrize(
    ("flows", "after", "events"),
    [
        ([[2, 98, 0], [95, 5, 0], [0, 0, 0]], (7, 4), {"moved": 7}),
        (
            [[40, 60, 0, 0], [0, 0, 50, 0], [0, 0, 0, 0]],
            (10, 4, 7),
            {"born": [10], "split": [{"from": 4, "into": [4, 10]}], "moved": 40},
        ),
        (
            [[30, 0], [70, 0], [0, 0]],
            (7,),
            {"ended": [4], "merged": [{"from": [4, 7], "into": 7}], "moved": 30},
        ),
        (
            [[100, 0, 0], [48, 2, 0], [0, 80, 0]],
            (4, 10),
            {"born": [10], "ended": [7], "merged": [{"from": [4, 7], "into": 4}], "moved": 50},
        ),
        ([[10, 0, 0, 0], [0, 0, 9, 0], [1, 500, 0, 0]], (4, 10, 7), {"born": [10]}),
        ([[10, 0, 0], [0, 9, 0], [900, 0, 0]], (4, 7), {}),
        ([[10, 0], [0, 9], [0, 0]], (4,), {"ended": [7]}),
        ([[0, 10, 0], [0, 0, 0], [0, 0, 0]], (7, 4), {}),
    ],
    ids=["swap", "split", "merge", "stragglers", "newcomers", "growth", "end", "empty"],
)
def test_clusters_keep_gain_or_lose_their_numbers(flows, after, events):
    succession = follow(flows, (4, 7))
    nothing = {"moved": 0, "born": [], "ended": [], "split": [], "merged": []}
    assert succession.after == after
    assert {key: succession.describe()[key] for key in nothing} == nothing | events


def test_clusters_whose_members_are_all_replaced_are_known_by_their_events():
    flows = np.array([[0, 0, 0, 50], [0, 0, 0, 50], [40, 40, 40, 0]])
    before, after = np.array([[90, 10], [10, 90]]), np.array([[50, 50], [12, 88], [85, 15]])
    swapped_columns = {0: 1, 1: 0}
    assert match_by_members(flows) == {}
    assert match_by_profile(flows, {}, (before, after), swapped_columns) == {1: 0, 2: 1}
    assert match_by_profile(flows, {}, (before, after), {}) == {}


@given(arrays(int, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(0, 9)))
def test_numbers_are_distinct_and_never_used_again(flows):
    flows[-1, -1] = 0
    before = tuple(range(len(flows) - 1))
    succession = follow(flows, before)
    changes = succession.describe()
    assert len(set(succession.after)) == flows.shape[1] - 1
    assert changes["born"] == list(range(10, succession.next_number))
    assert sum(flow["count"] for flow in changes["flows"]) == flows.sum()
    assert changes["new"] + changes["gone"] + changes["continuing"] == flows.sum()
