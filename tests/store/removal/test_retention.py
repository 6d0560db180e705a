from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_dclbm.errors import InputError
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import Retention, TimeView, open_store, verify_store
from dask_dclbm.store.format.manifest import read_manifest, write_manifest
from dask_dclbm.store.format.segments import Segment

START = pd.Timestamp("2025-01-01")


def days(count):
    return timedelta(days=count)


@pytest.fixture(scope="session")
def day_log(random_log):
    """Draw a day's events, a few of them late, with users and items that come and go."""

    def draw(day, n_events=150, seed=0):
        events = random_log(n_events, seed + day, n_users=60, n_items=12)
        events.loc[::5, "user"], events.loc[::7, "item"] = f"guest-{day}-", f"offer-{day}-"
        late = np.where(np.arange(n_events) % 25 == 24, 3, 0)
        return events.assign(time=START + pd.to_timedelta(day - late, "D"))

    return draw


def since(logs, first_day):
    events = pd.concat(logs)
    return events[events["time"] >= START + days(first_day)]


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    chunk_size=st.sampled_from([300, 10_000]),
    spans=st.sampled_from([(2, None), (3, 3), (4, 2), (None, 2)]),
    sizes=st.lists(st.sampled_from([5, 150]), min_size=6, max_size=6),
)
def test_the_store_is_always_that_of_the_retained_events(
    tmp_path_factory, ingest, cells_of, sums_of, day_log, seed, chunk_size, spans, sizes
):
    (retain, window), path, logs = spans, tmp_path_factory.mktemp("retain"), []
    view = TimeView(window and days(window))
    for day, size in enumerate([150, *sizes]):
        logs.append(day_log(day, size, seed))
        retention = Retention(retain and days(retain), view)
        store = ingest(logs[-1], path, chunk_size, retention=retention, time="time").store
        kept = since(logs, day + 1 - (retain or 99))
        assert cells_of(store) == sums_of(kept)
        assert cells_of(store, view) == sums_of(since([kept], day + 1 - (window or 99)))
        assert store.shape == (kept["user"].nunique(), kept["item"].nunique())
        assert (store.nnz, store.total_weight) == (len(sums_of(kept)), kept["count"].sum())
    verify_store(path, SerialRuntime())


def test_expired_ids_leave_the_disk_at_once_even_with_nothing_new(
    ingest, day_log, everything_in, logs, path
):
    for day in range(4):
        day_log(day).to_csv(logs / f"{day}.csv", index=False)
        ingest(logs, path, time="time")
    assert b"guest-0-" in everything_in(path)
    ingested = ingest(logs, path, retention=Retention(days(2)))
    assert "too old to retain" in ingested.report.notes[-1]
    left = everything_in(path)
    assert [name in left for name in (b"guest-1-", b"offer-1-", b"guest-2-")] == [
        False,
        False,
        True,
    ]
    assert ingest(logs, path, retention=Retention(days(2))).store == ingested.store


def test_a_window_does_not_read_the_archive(ingest, cells_of, sums_of, day_log, path, monkeypatch):
    view, logs = TimeView(days(4)), [day_log(day) for day in range(30)]
    for some in (logs[:20], *([log] for log in logs[20:])):
        store = ingest(pd.concat(some), path, retention=Retention(None, view), time="time").store
    decoded, read = [], Segment.read

    def counting(segment, root, array):
        decoded.append(segment.arrays[array].length * (array == "indices"))
        return read(segment, root, array)

    monkeypatch.setattr(Segment, "read", counting)
    assert cells_of(store, view) == sums_of(since(logs, 26))
    assert sum(decoded) <= 1.2 * len(since(logs, 26))
    assert cells_of(store, TimeView(days(9))) == sums_of(since(logs, 21))


@pytest.mark.parametrize("untrue", ["archived_before", "oldest", "newest"])
def test_verify_checks_the_periods_that_the_manifest_gives(ingest, day_log, path, untrue):
    ingest(day_log(5), path, retention=Retention(None, TimeView(days(1))), time="time")
    manifest = read_manifest(str(path))
    write_manifest(str(path), replace(manifest, chunks=(replace(*manifest.chunks, **{untrue: 7}),)))
    with pytest.raises(InputError, match="not what the manifest says"):
        verify_store(path, SerialRuntime())


def test_an_event_in_the_future_expires_nothing(ingest, day_log, path):
    before = ingest(day_log(5), path, time="time").store
    stray = day_log(6, 1).assign(time=pd.Timestamp("2196-01-01"), count=1)
    after = ingest(stray, path, retention=Retention(days(7))).store
    assert after.total_weight == before.total_weight + 1


def test_a_stray_event_long_after_the_rest_does_not_empty_the_store(ingest, day_log, path):
    before = ingest(day_log(5, 400), path, time="time").store
    with pytest.raises(InputError, match=r"up to 2025-07-20 .* ends on 2025-01-06.*Nothing was"):
        ingest(day_log(200, 1), path, retention=Retention(days(7)))
    assert open_store(path) == before


def test_a_replay_keeps_the_window_of_its_own_time(ingest, cells_of, sums_of, day_log, path):
    logs = [day_log(day) for day in range(8)]
    view = TimeView(days(2), as_of=datetime(2025, 1, 4, tzinfo=UTC))
    store = ingest(pd.concat(logs), path, retention=Retention(days(2), view), time="time").store
    assert cells_of(store) == sums_of(since(logs, 2))


def test_deleted_logs_leave_the_record_once_they_can_add_nothing(ingest, day_log, logs, path):
    retention, named, counts = Retention(days(2)), logs.parent / "backfill.csv", []
    day_log(0, seed=99).to_csv(named, index=False)
    for day in range(9):
        day_log(day).to_csv(logs / f"{day}.csv", index=False)
        store = ingest([str(named), str(logs)], path, retention=retention, time="time").store
        counts.append(len(read_manifest(store.path).seen))
        (logs / f"{day}.csv").unlink()
        named.unlink(missing_ok=True)
    assert counts[-1] == counts[-4] < 6
    for day in range(9):
        day_log(day).to_csv(logs / f"{day}.csv", index=False)
    assert ingest(logs, path, retention=retention).store.total_weight == store.total_weight


def test_what_cannot_be_retained_is_refused(ingest, random_log, path):
    with pytest.raises(InputError, match="6d, which is shorter than the window of 7d"):
        Retention(days(6), TimeView(days(7)))
    with pytest.raises(InputError, match="1h or more"):
        Retention(timedelta(0))
    with pytest.raises(InputError, match="have no times"):
        ingest(random_log(10), path, retention=Retention(days(1)))
    assert not path.exists()
