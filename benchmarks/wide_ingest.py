"""Ingest of Parquet logs with millions of columns, on two workers: time and peak memory.

    python benchmarks/wide_ingest.py FOLDER --sizes 1e6,1e6,4e7,1GiB 1e7,1e7,4e8,2GiB

A size is the rows, the columns, the events and each worker's memory limit. One per cent more events
are then appended. Logs are made in FOLDER by another process and kept, so that a second run only
measures. Their events are in random order, and activity and popularity are log-normal.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from measure import MIB, peak_memory

from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.store import append
from dask_dclbm.store.ingest_plan import plan_ingest
from dask_dclbm.store.manifest import Manifest

BATCH = 1_000_000


def write_logs(folder, n_rows, n_columns, n_events, prefix):
    rng = np.random.default_rng(0)
    sides = {"user": rng.lognormal(0, 1, n_rows), "item": rng.lognormal(0, 1.5, n_columns)}
    sides = {name: np.cumsum(weights) for name, weights in sides.items()}

    def draw(mass, count):
        ids = pa.array(
            rng.permutation(np.searchsorted(mass, np.sort(rng.random(count)) * mass[-1]))
        )
        return pc.binary_join_element_wise(prefix, ids.cast(pa.string()), "") if prefix else ids

    for name, count in (("first", n_events), ("more", n_events // 100)):
        (folder / name).mkdir(parents=True)
        for start in range(0, count, BATCH):
            events = {side: draw(mass, min(BATCH, count - start)) for side, mass in sides.items()}
            pq.write_table(
                pa.table(events), folder / name / f"{start}.parquet", use_dictionary=False
            )


def measure(logs, store, runtime):
    workers = sorted(runtime.client.run(os.getpid).values())
    with peak_memory(os.getpid(), *workers) as peaks:
        start = time.perf_counter()
        ingested = append([str(logs)], store, ReadOptions(), runtime)
        seconds = time.perf_counter() - start
    assert sorted(runtime.client.run(os.getpid).values()) == workers, "a worker restarted"
    n_events, (n_rows, n_columns) = ingested.report.n_events, ingested.store.shape
    plan = plan_ingest(Manifest(), n_events, runtime)
    print(
        f"| {n_rows:,} × {n_columns:,} | {n_events:,} | {seconds:.1f} "
        f"| {seconds / n_events * 1e9:.0f} "
        f"| {max(peaks[pid] for pid in workers) / MIB:.0f} ({plan.worker / MIB:.0f}) "
        f"| {peaks[os.getpid()] / MIB:.0f} ({plan.driver / MIB:.0f}) |",
        flush=True,
    )
    return ingested.store


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", nargs="+", default=["1e6,1e6,4e7,1GiB", "1e7,1e7,4e8,2GiB"])
    parser.add_argument("--prefix", default="", help="makes the ids text that begins with this")
    parser.add_argument("--logs-only", action="store_true", help="make the logs, and stop")
    arguments = parser.parse_args()
    print("| store | events added | s | ns an event | worker MiB (plan) | driver MiB (plan) |")
    print("|---" * 6 + "|")
    for size in arguments.sizes:
        *counts, limit = size.split(",")
        logs = arguments.folder / "-".join([*counts, arguments.prefix])
        counts = [int(float(count)) for count in counts]
        if not logs.exists():
            maker = multiprocessing.Process(
                target=write_logs, args=(logs, *counts, arguments.prefix)
            )
            maker.start()
            maker.join()
        if arguments.logs_only:
            continue
        with (
            tempfile.TemporaryDirectory(dir=arguments.folder) as folder,
            connect(ClusterSettings(workers=2, memory_limit=limit)) as runtime,
        ):
            measure(logs / "first", folder, runtime)
            store = measure(logs / "more", folder, runtime)
            assert store.total_weight == counts[2] + counts[2] // 100, "events were lost"


if __name__ == "__main__":
    main()
