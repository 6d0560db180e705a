"""Ingest of a CSV log with text ids, beside pandas: time and peak memory.

Each side is a fresh process, timed from start to exit. pandas only builds a matrix in memory;
`dclbm ingest` also writes its store to disk.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from measure import MIB, peak_memory

from dask_dclbm import open_store
from dask_dclbm.simulation import PlantedLog, write_log

WITH_PANDAS = """
import sys, numpy, pandas, scipy.sparse
log = pandas.read_csv(sys.argv[1])
cells = pandas.factorize(log["user"])[0], pandas.factorize(log["item"])[0]
print(scipy.sparse.csr_matrix((numpy.ones(len(log)), cells)).nnz)
"""


def write_csv(folder: Path, n_lines: int) -> Path:
    """Write a planted log whose lines, such as `user123,item45`, are in random order."""
    log = PlantedLog(n_lines // 20, n_lines // 200, 16, 16, n_lines)
    write_log(log, folder / "log.parquet")
    events = pyarrow.parquet.read_table(folder / "log.parquet")
    events = events.take(pc.sort_indices(pc.random(len(events), initializer=0)))
    texts = {
        name: pc.binary_join_element_wise(name, events[name].cast(pa.string()), "")
        for name in ("user", "item")
    }
    plain = pyarrow.csv.WriteOptions(quoting_style="none")
    pyarrow.csv.write_csv(pa.table(texts), folder / "log.csv", plain)
    return folder / "log.csv"


def measured(*arguments: object) -> tuple[float, float, str]:
    """Run Python, and return its seconds, its peak MiB and its output."""
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run,
        peak_memory(run.pid) as peaks,
    ):
        output, errors = run.communicate()
    if run.returncode:
        raise SystemExit(errors)
    return time.perf_counter() - start, peaks[run.pid] / MIB, output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the quickest run of each counts")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        log, store = write_csv(Path(folder), arguments.lines), Path(folder, "store.zarr")
        runs: dict[str, list] = {"pandas": [], "dclbm ingest": []}
        for _ in range(arguments.repeats):
            runs["pandas"].append(measured("-c", WITH_PANDAS, log))
            command = "-m", "dask_dclbm", "ingest", log, "--store", store, "--rebuild"
            runs["dclbm ingest"].append(measured(*command))
        peer, ours = (min(times) for times in runs.values())
        if int(peer[2]) != open_store(store).nnz:
            raise SystemExit("The two matrices differ.")
    print(f"{arguments.lines:,} lines, {int(peer[2]):,} nonzeros")
    for name, (seconds, peak, _) in zip(runs, (peer, ours), strict=True):
        print(f"{name:14}{seconds:7.1f} s{peak:8,.0f} MiB")
    print(f"time {ours[0] / peer[0]:.2f} of pandas' (at most 1)")
    print(f"memory {ours[1] / peer[1]:.2f} of pandas' (at most 0.5)")


if __name__ == "__main__":
    main()
