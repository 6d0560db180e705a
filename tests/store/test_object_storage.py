import io
import json
import subprocess
import sys
import time

import pandas as pd
import pytest

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import export_cells, verify_store
from dask_dclbm.store.locking import LockedError, exclusive


def test_a_round_trip_on_s3(s3_bucket, ingest, cells_of, sums_of, random_log):
    path, days = f"{s3_bucket}/events.zarr", [random_log(size, size) for size in (400, 10, 100)]

    def add(day):
        files.write_atomically(
            f"{s3_bucket}/logs/{day}.csv", days[day].to_csv(index=False).encode()
        )
        return ingest(f"{s3_bucket}/logs/*.csv", path)

    first = add(0).store
    with first.reading():
        add(1), add(2)
        assert not add(2).changed
        assert cells_of(first) == sums_of(days[0])
    add(2)
    store = verify_store(path, SerialRuntime())
    export_cells(store, f"{s3_bucket}/cells.csv", SerialRuntime())
    cells = pd.read_csv(io.BytesIO(files.read_bytes(f"{s3_bucket}/cells.csv")))
    assert cells.set_index(["row", "column"])["weight"].to_dict() == sums_of(*days)
    filesystem, name = files.locate(path)
    assert len(filesystem.ls(name)) == 3
    assert len(filesystem.glob(f"{name}/segments/*/zarr.json")) == 2
    filesystem.rm_file(*filesystem.glob(f"{name}/segments/*/indices/c.0"))
    with pytest.raises(InputError, match=r"indices/c\.0 is missing"):
        cells_of(store)


def test_a_lock_on_s3_excludes_others_while_its_holder_lives(s3_bucket):
    lock = f"{s3_bucket}/.lock"
    with exclusive(s3_bucket):
        holder = json.loads(files.read_bytes(lock))
        with pytest.raises(LockedError), exclusive(s3_bucket):
            pass
    assert not files.exists(lock)

    files.write_atomically(lock, json.dumps(holder | {"machine": "another"}).encode())
    with pytest.raises(LockedError, match="within 300 seconds"), exclusive(s3_bucket):
        pass

    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    for dead in ({"machine": "another", "renewed": time.time() - 301}, {"process": ended.pid}):
        files.write_atomically(lock, json.dumps(holder | dead).encode())
        with exclusive(s3_bucket) as confirm:
            confirm()


def test_a_writer_that_has_lost_its_lock_does_not_publish(s3_bucket, ingest, random_log):
    class Overtaken(SerialRuntime):
        def map(self, *arguments):
            successor = {"id": "another", "renewed": time.time()}
            files.write_atomically(f"{s3_bucket}/store/.lock", json.dumps(successor).encode())
            return super().map(*arguments)

    with pytest.raises(LockedError):
        ingest(random_log(10), f"{s3_bucket}/store", runtime=Overtaken())
    assert not files.exists(f"{s3_bucket}/store/manifest.json")
    assert files.exists(f"{s3_bucket}/store/.lock")
