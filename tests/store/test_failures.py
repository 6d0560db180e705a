import errno
import os
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster
from fsspec.implementations.local import LocalFileOpener

from dask_dclbm.errors import InputError
from dask_dclbm.runtime import ClusterSettings, SerialRuntime, connect
from dask_dclbm.store import is_store, open_store, verify_store
from dask_dclbm.store.format.manifest import read_manifest, read_previous
from dask_dclbm.store.locks.locking import LockedError, exclusive

# The number of events already in the store, and of those to append.
APPENDS = {"first ingest": (0, 50), "delta": (400, 10), "compaction": (400, 100)}


def unlisted(path):
    versions = filter(None, (read_manifest(str(path)), read_previous(str(path))))
    listed = {segment.name for version in versions for segment in version.segments} | {"zarr.json"}
    ours = {"manifest.json", "manifest.previous.json", "zarr.json", "segments", ".lock", ".readers"}
    return (set(os.listdir(path / "segments")) - listed) | (set(os.listdir(path)) - ours)


@pytest.fixture(params=APPENDS)
def old_and_new(request, ingest, random_log, sums_of, logs, path):
    """Leave a log waiting to be appended, and return the cells before and after."""
    old, new = (random_log(size, size, n_items=40 + size) for size in APPENDS[request.param])
    for number, part in enumerate([old[:300], old[300:]] if len(old) else []):
        part.to_csv(logs / f"{number}.csv", index=False)
        ingest(logs, path)
    new.to_csv(logs / "new.csv", index=False)
    return sums_of(old) or None, sums_of(old, new)


def test_a_kill_at_any_step_leaves_the_old_or_the_new_and_the_next_run_finishes(
    old_and_new, moments_of, ingest, cells_of, logs, path
):
    states = set()
    for moment in moments_of(lambda: ingest(logs, path)):
        found = cells_of(open_store(moment)) if is_store(moment) else None
        states.add(old_and_new.index(found))
        assert cells_of(ingest(logs, moment).store) == old_and_new[1]
        ingest(logs, moment)
        assert not unlisted(moment)
    assert states == {0, 1}


def test_a_disk_that_fills_at_any_write_leaves_the_store_as_it_was(
    old_and_new, before_each, ingest, cells_of, logs, path
):
    writes = [(Path, "write_bytes"), (Path, "replace"), (LocalFileOpener, "write")]
    for room in range(0, 1000, 3):
        left = iter(range(room))

        def spend(left=left):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        try:
            with before_each(spend, *writes):
                ingest(logs, path)
            break
        except OSError as error:
            failure = error
        assert failure.errno == errno.ENOSPC
        if old_and_new[0] is None:
            assert not path.exists()
        else:
            assert cells_of(open_store(path)) == old_and_new[0]
            assert not unlisted(path)
    assert room > 10
    assert cells_of(verify_store(path, SerialRuntime())) == old_and_new[1]


def test_workers_killed_in_each_stage_of_an_ingest_change_nothing(
    ingest, random_log, logs, path, tmp_path
):
    for day in range(4):
        random_log(1000, day).to_csv(logs / f"{day}.csv", index=False)

    def dying_once(stage, function):
        def task(item, shared):
            answer = function(item, shared)  # All its files are written, and then it dies.
            try:
                (tmp_path / f"died in {stage}").touch(exist_ok=False)
            except FileExistsError:
                return answer
            os._exit(1)

        return task

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        connect(ClusterSettings(cluster.scheduler_address)) as runtime,
    ):
        run = runtime.map
        runtime.map = lambda stage, task, *rest: run(stage, dying_once(stage, task), *rest)
        store = ingest(logs, path, 1100, runtime).store
    assert {file.name[8:] for file in tmp_path.glob("died in *")} == {"read", "index", "store"}
    assert store.token == ingest(logs, tmp_path / "calm", 1100).store.token
    assert not unlisted(path)


def test_a_second_writer_is_refused(ingest, random_log, path):
    before = ingest(random_log(10), path).store
    with exclusive(path), pytest.raises(LockedError, match="Another run is writing"):
        ingest(random_log(10, 1), path)
    assert open_store(path) == before


def test_a_reader_keeps_its_version_through_compactions(ingest, cells_of, random_log, path):
    store = ingest(random_log(100), path).store
    expected = cells_of(store)
    with store.reading():
        for seed in (1, 2, 3):
            ingest(random_log(100, seed), path)
        assert cells_of(store) == expected
    ingest(random_log(100, 4), path)
    with pytest.raises(InputError, match="has been appended to since it was opened"):
        cells_of(store)


def test_the_lock_and_the_lease_of_a_killed_process_hold_nothing(ingest, random_log, logs, path):
    random_log(100).to_csv(logs / "1.csv", index=False)
    ingest(logs, path)
    script = (
        "import sys; from dask_dclbm.store import open_store\n"
        "from dask_dclbm.store.locks import locking\n"
        "with locking.exclusive(sys.argv[1]), open_store(sys.argv[1]).reading():\n"
        "    print(flush=True); input()"
    )
    command = [sys.executable, "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(LockedError):
            ingest(logs, path)
        holder.kill()
    random_log(100, 1).to_csv(logs / "2.csv", index=False)
    assert ingest(logs, path).changed
    ingest(logs, path)
    assert not unlisted(path)
    assert not os.listdir(path / ".readers")
