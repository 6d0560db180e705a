import os
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.runtime import ClusterSettings, SerialRuntime, connect
from dask_dclbm.store import Retention, TimeView, open_store, verify_store
from dask_dclbm.store.format import blocklist
from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.store.ingest import numbering
from dask_dclbm.store.removal.erasing import forget_ids

PERSON = "annabel-lee"


def texts(*ids):
    return pa.array(ids, pa.large_string())


def forget(path, rows=(), columns=(), runtime=None):
    return forget_ids(path, texts(*rows), texts(*columns), runtime or SerialRuntime())


@pytest.fixture
def events(random_log):
    """A log in which the person has the only events of one item."""
    log = random_log(400)
    log.loc[::30, "user"] = PERSON
    log.loc[0, "item"] = "rare-book"
    return log


@pytest.fixture
def others(events):
    return events[events["user"] != PERSON]


@pytest.fixture
def store(ingest, events, logs, path):
    """The person is in a base, in a delta, and in what only the version before needs."""
    for start, stop in ((0, 200), (200, 390), (390, 400)):
        events[start:stop].to_csv(logs / f"{start}.csv", index=False)
        ingested = ingest(logs, path)
    return ingested.store


@settings(max_examples=10)
@given(
    seed=st.integers(0, 1000),
    chunk_size=st.sampled_from([150, 10_000]),
    users=st.sets(st.integers(0, 110), max_size=30),
    items=st.sets(st.integers(0, 160), max_size=60),
)
def test_the_store_is_that_of_a_log_without_the_ids_before_and_after_more_appends(
    tmp_path_factory, ingest, cells_of, sums_of, random_log, seed, chunk_size, users, items
):
    path, retention = tmp_path_factory.mktemp("forget"), Retention(None, TimeView(timedelta(2)))
    users, items = [f"u{user}" for user in users], [f"i{item}" for item in items]
    log = random_log(330, seed, 100, 150).assign(count=1)
    log["time"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(330) // 60, "D")

    def check(store, read):
        left = read[~read["user"].isin(users) & ~read["item"].isin(items)]
        assert cells_of(store) == sums_of(left)
        assert store.shape == (left["user"].nunique(), left["item"].nunique())
        assert (store.nnz, store.total_weight) == (len(sums_of(left)), len(left))
        assert (store.info()["n_events"], store.newest_event.date()) == (
            len(left),
            left["time"].max().date(),
        )
        assert verify_store(path, SerialRuntime()) == store

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(numbering, "_MIN_BUCKET_SIZE", 1)
        for part in (log[:240], log[240:243]):
            ingest(part, path, chunk_size, retention=retention, time="time")
        erased = forget(path, users, items)
        check(erased.store, log[:243])
        check(ingest(log[243:], path, chunk_size).store, log)
    assert erased.n_rows == log[:243]["user"][lambda ids: ids.isin(users)].nunique()
    assert erased.n_rows + erased.n_columns + erased.n_unknown == len(users) + len(items)


def test_no_file_holds_the_id_afterwards(store, everything_in, path):
    (path / ".scratch").mkdir()
    (path / ".scratch" / "left-by-a-kill").write_text(PERSON)
    assert b"rare-book" in everything_in(path)
    forget(path, [PERSON])
    assert PERSON.encode() not in everything_in(path)
    assert b"rare-book" not in everything_in(path)


@pytest.mark.parametrize("lost", [None, "manifest.json"])
def test_a_rebuild_keeps_the_id_out(store, ingest, cells_of, sums_of, others, logs, path, lost):
    forget(path, [PERSON])
    if lost:
        (path / lost).unlink()
    ingested = ingest(logs, path, rebuild=True)
    assert cells_of(ingested.store) == sums_of(others)
    assert ingested.report.n_events == len(others)
    assert "Left out 14 events of forgotten ids." in ingested.report.notes


def test_a_rebuild_that_could_not_keep_the_id_out_is_refused(store, ingest, logs, path):
    forget(path, [PERSON])
    for name in ("manifest.json", "manifest.previous.json"):
        (path / name).write_text("{")
    with pytest.raises(InputError, match="has forgotten some ids"):
        ingest(logs, path, rebuild=True)


def test_a_table_that_is_read_again_does_not_bring_the_id_back(
    ingest, cells_of, sums_of, events, others, logs, path
):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(logs / "table", events)
    ingest(logs / "table", path)
    forget(path, [PERSON])
    deltalake.DeltaTable(logs / "table").delete("item = 'i3'")
    ingested = ingest(logs / "table", path)
    assert ingested.report.starts_over
    assert cells_of(ingested.store) == sums_of(others[others["item"] != "i3"])


def test_a_kill_at_any_step_leaves_the_old_or_the_new_and_the_next_call_finishes(
    store, moments_of, cells_of, sums_of, everything_in, events, others, path
):
    states, both = set(), [sums_of(events), sums_of(others)]
    for moment in moments_of(lambda: forget(path, [PERSON])):
        states.add(both.index(cells_of(open_store(moment))))
        assert cells_of(forget(moment, [PERSON]).store) == both[1]
        assert PERSON.encode() not in everything_in(moment)
    assert states == {0, 1}


def test_the_last_reader_takes_the_replaced_segments_with_it(
    store, cells_of, sums_of, everything_in, events, path
):
    with store.reading():
        with store.reading():
            assert forget(path, [PERSON]).n_held_segments
        assert cells_of(store) == sums_of(events)
    assert PERSON.encode() not in everything_in(path)
    assert not os.listdir(path / ".readers")


def test_a_number_is_kept_out_in_any_type_and_on_its_own_side_only(ingest, cells_of, path):
    ingest(pd.DataFrame({"user": ["7", "8"], "item": ["8", "7"]}), path)
    forget(path, ["7"])
    store = ingest(pd.DataFrame({"user": [7, 9], "item": [1, 7]}), path).store
    assert cells_of(store) == {("8", "7"): 1, ("9", "7"): 1}


def test_ids_whose_hashes_collide_are_told_apart(monkeypatch):
    monkeypatch.setattr(blocklist, "hash_ids", lambda ids: np.zeros(len(ids), np.uint64))
    listed = Blocklist().adding(texts("a"), texts())
    assert listed.holds("rows", texts("b", "a", "c")).tolist() == [False, True, False]


def test_other_ids_without_events_stay_and_an_emptied_store_goes_on(ingest, cells_of, path):
    ingest(pd.DataFrame({"user": ["a", "b"], "item": ["x", "y"], "count": [1, 0]}), path)
    assert forget(path, ["a"]).store.shape == (1, 1)
    assert forget(path, ["b"], ["y"]).store.shape == (0, 0)
    verify_store(path, SerialRuntime())
    store = ingest(pd.DataFrame({"user": ["a", "c"], "item": ["z", "x"], "count": 2}), path).store
    assert cells_of(store) == {("c", "x"): 2}


def test_the_paths_of_logs_do_not_keep_the_id(ingest, cells_of, everything_in, logs, tmp_path):
    for user in (PERSON, "bo"):
        (logs / f"user={user}").mkdir()
        (logs / f"user={user}" / "part.csv").write_text("item,count\ntea,2\n")
    ingest(logs, tmp_path / "by folder", row="user", column="item")
    forget(tmp_path / "by folder", [PERSON])
    assert cells_of(ingest(logs, tmp_path / "by folder").store) == {("bo", "tea"): 2}
    assert PERSON.encode() not in everything_in(tmp_path / "by folder")

    shutil.rmtree(logs / f"user={PERSON}")
    shutil.rmtree(logs / "user=bo")
    for user in (PERSON, "bo"):
        (logs / f"{user}.csv").write_text(f"user,item\n{user},tea\n")
    ingest(logs, tmp_path / "by name")
    assert forget(tmp_path / "by name", [PERSON]).named_logs == [str(logs / f"{PERSON}.csv")]
    (logs / f"{PERSON}.csv").unlink()
    assert cells_of(ingest(logs, tmp_path / "by name").store) == {("bo", "tea"): 1}
    assert PERSON.encode() not in everything_in(tmp_path / "by name")


def test_forgetting_on_a_cluster(store, cells_of, sums_of, others, client, path):
    with connect(ClusterSettings(client.scheduler.address)) as runtime:
        erased = forget(path, [PERSON], ["i3"], runtime)
    assert cells_of(erased.store) == sums_of(others[others["item"] != "i3"])


def test_forgetting_on_object_storage(ingest, cells_of, sums_of, events, others, s3_bucket):
    path = f"{s3_bucket}/events.zarr"
    with ingest(events, path).store.reading():
        store = forget(path, [PERSON]).store
    assert cells_of(store) == sums_of(others)
    assert len(files.names(f"{path}/segments")) == 4  # A base, a page, the blocklist and zarr.json.
