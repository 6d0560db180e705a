from dataclasses import replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pandas as pd
import pytest

from dask_dclbm.store import Retention, TimeView, open_store
from dask_dclbm.store.format.manifest import read_manifest, write_manifest

WEEK = TimeView(window=timedelta(days=7))
MONTH = Retention(timedelta(days=30))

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


def day_of(store):
    return store.newest_event.date().isoformat()


def test_a_forgotten_ids_new_event_does_not_age_the_others(ingest, forget_rows, path):
    ingest(log(bo="2025-03-01"), path, time="time")
    forget_rows(path, "ann")
    store = ingest(log(ann="2025-06-01", cy="2099-01-01"), path, retention=MONTH).store
    assert (day_of(store), store.n_rows) == ("2025-03-01", 2)


def test_an_event_of_weight_0_does_not_age_the_others(ingest, cells_of, path):
    events = log(bo="2025-03-01", ann="2025-06-01").assign(count=[1, 0])
    store = ingest(events, path, time="time", retention=MONTH).store
    assert (day_of(store), cells_of(store)) == ("2025-03-01", {("bo", "tea"): 1})


def test_a_store_that_forgetting_has_emptied_keeps_no_time(ingest, forget_rows, path):
    ingest(log(ann="2025-06-01"), path, time="time")
    assert forget_rows(path, "ann").store.newest_event is None
    store = ingest(log(bo="2025-03-01"), path, retention=MONTH).store
    assert (day_of(store), store.n_rows) == ("2025-03-01", 1)


def test_forgetting_the_last_past_event_leaves_the_time_of_the_future_ones(
    ingest, forget_rows, path
):
    ingest(log(ann="2025-06-01", cy="2099-01-01"), path, time="time")
    assert day_of(forget_rows(path, "ann").store) == "2099-01-01"
    assert ingest(log(bo="2025-03-01"), path, retention=MONTH).store.n_rows == 2


def test_a_future_event_counts_once_its_time_has_come(ingest, clock, path, monkeypatch):
    ingest(log(bo="2026-12-18", cy="2026-12-24"), path, time="time")
    later = SimpleNamespace(time=(clock + timedelta(days=5)).timestamp)
    monkeypatch.setattr("dask_dclbm.readers.fields.times.time", later)
    assert day_of(ingest(log(di="2026-12-19"), path).store) == "2026-12-24"


@pytest.mark.parametrize("change", ["ingest", "forget"])
@pytest.mark.parametrize("knows_hours", [True, False])
def test_a_wrong_time_in_the_manifest_is_corrected(
    ingest, forget_rows, logs, path, change, knows_hours
):
    log(bo="2025-03-01", cy="2099-01-01").to_csv(logs / "log.csv", index=False)
    ingest(logs, path, time="time")
    forget_rows(path, "ann")
    manifest = read_manifest(str(path))
    chunks = tuple(replace(chunk, oldest=None, newest=None) for chunk in manifest.chunks)
    wrong = replace(manifest, newest_event=manifest.newest_event + 90 * 86400)
    write_manifest(str(path), wrong if knows_hours else replace(wrong, chunks=chunks))
    store = (
        ingest(logs, path, retention=MONTH).store if change == "ingest" else forget_rows(path).store
    )
    assert (day_of(store), store.n_rows) == ("2025-03-01", 2)
