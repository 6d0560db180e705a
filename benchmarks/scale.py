"""From a Parquet log to labels on a small cluster: each stage's time and peak memory.

    python benchmarks/scale.py FOLDER --nonzeros 1e9

The log is made by another process, in FOLDER, and everything is deleted at the end.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

import numpy as np
import pyarrow.parquet as pq
from measure import MIB, peak_memory

from dask_dclbm.fitting.fit import fit_matrix, plan_fit
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.results import write_result
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.runtime.budget import LIBRARIES
from dask_dclbm.simulation import PlantedLog
from dask_dclbm.store import append

CLUSTERS = 16


def recovered(result, truth):
    """Return the share of rows whose cluster is their planted cluster's usual one."""
    table = np.zeros((CLUSTERS, CLUSTERS + 1), np.int64)
    for part in result.row_parts():
        rows = pq.read_table(part, columns=["id", "cluster"])
        np.add.at(
            table, (truth[rows["id"].cast("int64").to_numpy()], rows["cluster"].to_numpy()), 1
        )
    assert len(set(table.argmax(1))) == CLUSTERS, "some planted clusters were merged"
    return table.max(1).sum() / table.sum()


def run(folder, log, memory_limit):
    with connect(ClusterSettings(workers=2, memory_limit=memory_limit)) as runtime:
        workers = sorted(runtime.client.run(os.getpid).values())
        times = []

        @contextmanager
        def stage(name, projected):
            with peak_memory(os.getpid(), *workers) as peaks:
                start = time.perf_counter()
                yield
            times.append(time.perf_counter() - start)
            worker = f"{max(peaks[pid] for pid in workers) / MIB:.0f} ({projected[0] / MIB:.0f})"
            driver = f"{peaks[os.getpid()] / MIB:.0f}" + "".join(
                f" ({size / MIB:.0f})" for size in projected[1:]
            )
            print(f"| {name} | {times[-1]:.1f} | {worker} | {driver} |", flush=True)

        print("| stage | s | worker MiB (projected) | driver MiB (projected) |\n|" + "---|" * 4)
        with stage("ingest", [LIBRARIES + runtime.task_memory]):
            store = append(
                [f"{folder}/log.parquet"], f"{folder}/store", ReadOptions(), runtime
            ).store
        settings = FitSettings(CLUSTERS, CLUSTERS)
        plan = plan_fit(store.matrix(), settings, runtime)
        with stage("fit", [plan.worker, plan.driver]):
            fit = fit_matrix(store.matrix(), settings, runtime, checkpoint=f"{folder}/checkpoint")
        with stage("labels", [plan.worker, plan.driver]):
            result = write_result(fit, f"{folder}/result", runtime)
        assert sorted(runtime.client.run(os.getpid).values()) == workers, "a worker restarted"
    print(
        f"\n{store.n_rows:,} × {store.n_columns:,}, {store.nnz:,} nonzeros, {fit.n_passes} passes"
    )
    print("fit:", ", ".join(f"{name} {seconds:.1f} s" for name, seconds in fit.timings.items()))
    print(f"{sum(times) / store.nnz * 1e9:.0f} ns a nonzero; no worker restarted")
    print(f"{recovered(result, log.row_labels()):.2%} of the rows in their planted cluster")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--nonzeros", type=float, default=1e9)
    parser.add_argument("--memory-limit", default="1GiB")
    arguments = parser.parse_args()
    # About 3% of the events repeat a cell.
    rows, events = int(arguments.nonzeros / 49), int(arguments.nonzeros * 1.05)
    log = PlantedLog(rows, 200_000, CLUSTERS, CLUSTERS, events)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        sizes = (
            f"--rows {rows} --columns {log.n_columns} --events {events} -k {CLUSTERS} -l {CLUSTERS}"
        )
        simulate = [
            sys.executable,
            "-m",
            "dask_dclbm",
            "simulate",
            *sizes.split(),
            "--no-labels",
            "--quiet",
        ]
        subprocess.run(
            [*simulate, "--out", f"{folder}/log.parquet"], check=True, stdout=subprocess.DEVNULL
        )
        run(folder, log, arguments.memory_limit)


if __name__ == "__main__":
    main()
