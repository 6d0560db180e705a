from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_dclbm.errors import InputError
from dask_dclbm.store import TimeView

START = datetime(2024, 3, 1, tzinfo=UTC)
lengths = st.none() | st.integers(60, 6000).map(lambda minutes: timedelta(minutes=minutes))


def weighed_directly(events, view):
    now = pd.Timestamp(view.as_of or events["time"].max())
    age = now.floor("h") - events["time"].dt.floor("h")
    kept = age >= timedelta(0)
    if view.window:
        kept &= age < view.window
    if view.half_life:
        kept &= age < 64 * view.half_life
        events = events.assign(count=events["count"] * 0.5 ** (age / view.half_life))
    return events[kept]


@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    cuts=st.sets(st.integers(1, 399) | st.integers(370, 399), max_size=3),
    views=st.lists(
        st.builds(
            TimeView,
            lengths,
            lengths,
            st.none() | st.integers(-60, 9000).map(lambda n: START + timedelta(minutes=n)),
        ),
        min_size=3,
        max_size=3,
    ),
)
def test_windows_and_half_lives_give_the_cells_of_a_direct_computation(
    tmp_path_factory, ingest, cells_of, sums_of, random_log, seed, cuts, views
):
    path = tmp_path_factory.mktemp("timed") / "store"
    # The times are in no order, so every append brings late events.
    seconds = np.random.default_rng(seed).integers(100 * 3600, size=400)
    events = random_log(400, seed, n_users=20, n_items=4)
    events = events.assign(count=events["count"] * 60, time=START + pd.to_timedelta(seconds, "s"))
    for part in np.split(np.arange(400), sorted(cuts)):
        store = ingest(events.iloc[part], path, 300, time="time").store
    assert store.newest_event == events["time"].max()
    assert store.nnz == len(sums_of(events))
    assert cells_of(store) == sums_of(events)
    for view in views:
        expected = sums_of(weighed_directly(events, view))
        assert cells_of(store, view) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_window_of_seven_days_holds_seven_dates_even_before_1970(ingest, cells_of, path):
    events = pd.DataFrame(
        {"user": "a", "item": "b", "time": pd.date_range("1969-12-20", periods=15)}
    )
    store = ingest(events, path, time="time").store
    week, as_of = timedelta(days=7), datetime(1969, 12, 22)
    assert cells_of(store, TimeView(week)) == {("a", "b"): 7}
    assert cells_of(store, TimeView(week, as_of=as_of)) == {("a", "b"): 3}
    assert store.matrix(TimeView(week)).token != store.matrix().token


def test_times_cannot_be_asked_of_a_store_that_has_none(ingest, random_log, path):
    store = ingest(random_log(10), path).store
    with pytest.raises(InputError, match="has no times"):
        store.matrix(TimeView(window=timedelta(days=1)))
    with pytest.raises(InputError, match="with and without times"):
        ingest(random_log(10).assign(time=START), path, time="time")


def test_a_window_finer_than_the_store_is_refused():
    with pytest.raises(InputError, match="to the hour"):
        TimeView(window=timedelta(minutes=10))
