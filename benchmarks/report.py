"""The report's share of a default fit, with the gathering of its statistics.

    python benchmarks/report.py [--rows 1000000 --columns 100000 --events 20300000]

The gathering runs inside the pass that labels the rows, so it is timed as that pass with it, less
the same pass without. The page is timed in a new process, so that its imports and the compiling of
its templates count.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace

import pyarrow as pa
from measure import MIB, timed

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.results import write_result
from dask_dclbm.results.gathering import Gatherer
from dask_dclbm.results.labels import encode_parquet, label_table
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.simulation import PlantedLog

# It first imports what `dclbm fit` has loaded by the time that it writes the page.
WRITE_PAGE = """
import sys, time, pandas, dask_dclbm.workflows.fitting_sources
result = dask_dclbm.load_result(sys.argv[1])
start = time.perf_counter()
from dask_dclbm.report import write_report
write_report(result)
print(time.perf_counter() - start)
"""


def label_rows(fit, runtime, gatherer=None):
    """Label every chunk, and return what the gatherer makes of them, if there is one."""
    numbers = range(fit.model.shape[0])

    def step(total, loaded, _):
        rows = fit.labeller(loaded)
        ids = loaded.source.row_ids()
        table = label_table(ids, rows.labels, rows.probability, rows.degrees, numbers)
        found = gatherer.gather(loaded, rows.labels, table) if gatherer else 0
        return found if total is None else total + found

    return runtime.fold("labels", step, lambda left, right: left + right, fit.matrix)


def label_and_gather(fit, runtime, columns):
    gatherer = Gatherer.of(fit.model, fit.matrix.n_rows, columns)
    total = label_rows(fit, runtime, gatherer)
    profile, members = gatherer.finish(total, fit.model.column_labels, columns)
    return profile.encode(), encode_parquet(total.members), encode_parquet(members)


def measure(log, runtime, folder):
    matrix = from_scipy(log.draw().matrix)
    settings = FitSettings(log.n_row_clusters, log.n_column_clusters)
    # A small fit first, so that loading the kernels does not flatter the share.
    small = replace(log, n_rows=2000, n_columns=500, n_events=60_000)
    fit_matrix(from_scipy(small.draw().matrix), settings, runtime)
    start = time.perf_counter()
    fit = fit_matrix(matrix, settings, runtime)
    fitting = time.perf_counter() - start
    result = write_result(fit, folder, runtime)
    columns = pa.Table.from_pandas(result.columns())
    labelling = timed(lambda: label_rows(fit, runtime), 5)
    gathering = timed(lambda: label_and_gather(fit, runtime, columns), 5) - labelling
    tracemalloc.start()
    label_and_gather(fit, runtime, columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    command = [sys.executable, "-c", WRITE_PAGE, folder]
    page = min(float(subprocess.check_output(command)) for _ in range(3))
    print(f"{matrix.nnz:,} nonzeros, {settings.n_row_clusters} × {settings.n_column_clusters}")
    print(f"fit        {fitting:6.2f} s")
    print(f"labels     {labelling:6.2f} s")
    print(f"gathering  {gathering:6.2f} s   the whole pass allocates at most {peak / MIB:.0f} MiB")
    print(f"page       {page:6.2f} s   {os.path.getsize(result.report_path) / 1e3:.0f} kB")
    print(f"the report adds {(gathering + page) / (fitting + labelling):.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--events", type=int, default=20_300_000)
    parser.add_argument("--clusters", type=int, default=16)
    args = parser.parse_args()
    log = PlantedLog(args.rows, args.columns, args.clusters, args.clusters, args.events)
    with connect(ClusterSettings()) as runtime, tempfile.TemporaryDirectory() as folder:
        measure(log, runtime, folder)


if __name__ == "__main__":
    main()
