from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.runtime.budget import MIB, Budget
from dask_dclbm.store import open_store
from dask_dclbm.store.format.manifest import Manifest, read_manifest, write_manifest
from dask_dclbm.store.ingest import plan as ingest_plan


def limited(limit, threads=1):
    runtime = SerialRuntime()
    runtime.budget = Budget(limit, threads)
    runtime.task_memory = runtime.budget.task_memory
    return runtime


def test_the_plan_of_a_worker_does_not_grow_with_the_log():
    small, large = (ingest_plan.plan_ingest(Manifest(), n, limited(2**30)) for n in (10**6, 10**10))
    assert small.worker == large.worker < 0.6 * 2**30
    assert small.driver < large.driver < 2**30


def test_a_store_cut_for_larger_workers_is_refused_before_any_reading(ingest, random_log, path):
    manifest = read_manifest(ingest(random_log(10), path).store.path)
    huge = replace(manifest.chunks[0], n_rows=8_000_000)
    write_manifest(str(path), replace(manifest, chunks=(huge,)))
    runtime = limited(1024 * MIB, threads=2)
    runtime.map = None
    with pytest.raises(InputError, match=r"limit of 1,298 MiB.*has 1,024 MiB.*fewer threads"):
        ingest(random_log(10, 1), path, runtime=runtime)


def test_a_driver_without_room_for_the_index_is_refused(monkeypatch):
    monkeypatch.setattr(ingest_plan, "machine_memory", lambda: 2**30)
    with pytest.raises(InputError, match=r"1,000,000,000,000 events needs .* GiB in this process"):
        ingest_plan.plan_ingest(Manifest(), 10**12, limited(2**31))


def test_a_row_that_no_worker_can_hold_is_refused(ingest, random_log, path):
    before = ingest(random_log(10), path).store
    events = pd.DataFrame({"user": 1, "item": np.arange(50_000), "count": 1})
    with pytest.raises(InputError, match=r"One row has about 50,000 entries.*swap --row"):
        ingest(events, path, 10_000, limited(321 * MIB))
    assert open_store(path) == before
