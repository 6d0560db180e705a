from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from dask_dclbm.store import TimeView, open_store

WEEK = TimeView(window=timedelta(days=7))

pytestmark = pytest.mark.usefixtures("clock")


def log(**times):
    return pd.DataFrame({"user": list(times), "item": "tea", "time": list(times.values())})


def test_an_event_in_the_future_is_kept_and_reported_but_does_not_set_now(ingest, cells_of, path):
    first = ingest(log(old="2026-12-01", a="2026-12-18T09:30", x="2096-01-01"), path, time="time")
    assert "1 event dated in the future, up to 2096-01-01" in first.report.warnings[0]
    assert first.store.newest_event == datetime(2026, 12, 18, 9, 30, tzinfo=UTC)
    assert ingest(log(y="9999-12-31"), path).store.newest_event == first.store.newest_event
    assert not ingest(log(b="2026-12-19"), path).report.warnings
    store = open_store(path)
    assert {row for row, _ in cells_of(store, WEEK)} == {"a", "b"}
    assert len(cells_of(store)) == 5
    then = TimeView(timedelta(days=7), as_of=datetime(2096, 1, 2))
    assert cells_of(store, then) == {("x", "tea"): 1}


def test_a_local_time_ahead_of_the_clock_is_not_in_the_future(ingest, clock, path):
    ahead = clock + timedelta(hours=14)
    ingested = ingest(log(a="2026-12-01", b=ahead.isoformat()), path, time="time")
    assert (ingested.store.newest_event, ingested.report.warnings) == (ahead, [])


def test_a_log_wholly_in_the_future_keeps_its_newest_until_a_real_event(ingest, cells_of, path):
    ingest(log(a="2040-01-01"), path, time="time")
    assert cells_of(ingest(log(b="2040-02-01"), path).store, WEEK) == {("b", "tea"): 1}
    assert cells_of(ingest(log(c="2026-12-01"), path).store, WEEK) == {("c", "tea"): 1}
