"""The report's share of a default fit, and how quickly a very large report can be used.

    python benchmarks/report.py [--rows 1000000 --columns 100000 --events 20300000]
    python benchmarks/report.py --browser [--clusters 1024]

The gathering runs inside the pass that labels the rows, so it is timed as that pass with it, less
the same pass without. The page is timed in a new process, so that its imports and the compiling of
its templates count.

With --browser, each cluster of a planted log is cut at random into eight, and the columns get
made-up names. Each step is timed in Chromium, up to the frame that shows its outcome.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pyarrow as pa
from measure import MIB, timed

from dask_dclbm.baselines.methods import fit_from_labels
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.results.format.labels import encode_parquet, label_table
from dask_dclbm.results.writing.gathering import Gatherer
from dask_dclbm.results.writing.publishing import write_result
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
PARTS = 8
QUIET = ["background-networking", "component-update", "sync", "quic"]
IS_READY = "() => !document.getElementById('query').disabled"
NEXT_FRAME = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def label_rows(fit, runtime, gatherer=None):
    """Label every chunk, and return what the gatherer makes of them, if there is one."""
    numbers = range(fit.model.shape[0])

    def step(total, loaded, _):
        rows = fit.labeller(loaded)
        ids = loaded.source.row_ids()
        table = label_table(ids, rows.labels, rows.probability, rows.degrees, numbers)
        return gatherer.gather(total, loaded, rows.labels, table) if gatherer else 0

    return runtime.fold("labels", step, lambda left, right: left + right, fit.matrix)


def label_and_gather(fit, runtime, columns):
    gatherer = Gatherer.of(fit.model, fit.matrix.n_rows, fit.model.column_labels, columns)
    total = label_rows(fit, runtime, gatherer)
    profile, members = gatherer.finish(total, fit.model.column_labels, columns)
    return profile.encode(), encode_parquet(total.members), encode_parquet(members)


def write_page(folder):
    command = [sys.executable, "-c", WRITE_PAGE, folder]
    return min(float(subprocess.check_output(command)) for _ in range(3))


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
    page = write_page(folder)
    print(f"{matrix.nnz:,} nonzeros, {settings.n_row_clusters} × {settings.n_column_clusters}")
    print(f"fit        {fitting:6.2f} s")
    print(f"labels     {labelling:6.2f} s")
    print(f"gathering  {gathering:6.2f} s   the whole pass allocates at most {peak / MIB:.0f} MiB")
    print(f"page       {page:6.2f} s   {os.path.getsize(result.report_path) / 1e3:.0f} kB")
    print(f"the report adds {(gathering + page) / (fitting + labelling):.1%}")


def write_fine_result(count, runtime, folder):
    """Write a result of `count` clusters a side, with more members than a page can search."""
    m, n, random = 100 * count, 60 * count, np.random.default_rng(0)
    drawn = PlantedLog(m, n, count // PARTS, count // PARTS, 10_000 * count).draw()
    labels = (
        PARTS * planted + random.integers(PARTS, size=len(planted))
        for planted in (drawn.row_labels, drawn.column_labels)
    )
    fit = fit_from_labels(from_scipy(drawn.matrix), *labels, FitSettings(count, count), runtime)
    words = ["".join(letters) for letters in random.choice(list(ascii_lowercase), (5000, 7))]
    names = dict(enumerate(map(" ".join, random.choice(words, (n, 4)))))
    return write_result(fit, folder, runtime, column_names=names)


def browse(result):
    from playwright.sync_api import sync_playwright

    print(f"writing the page  {write_page(result.path):5.2f} s")
    print(f"levels {result.levels}, {os.path.getsize(result.report_path) / 1e6:.2f} MB")
    name, address = result.top_members("columns")["name"][0], Path(result.report_path).as_uri()
    steps = {
        "load": lambda page: (page.goto(address), page.wait_for_function(IS_READY)),
        "open a block": lambda page: page.press("#plot", "Enter"),
        "first search": lambda page: page.fill("#query", name),
        "go to the match": lambda page: page.keyboard.press("Enter"),
        "finest level": lambda page: page.click("#levels button >> nth=-1"),
    }
    times = {step: [] for step in steps}
    with sync_playwright() as driver:
        arguments = [f"--disable-{feature}" for feature in QUIET]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=arguments)
        for _ in range(5):
            with browser.new_context() as context:
                page = context.new_page()
                for step, act in steps.items():
                    start = time.perf_counter()
                    act(page)
                    page.evaluate(NEXT_FRAME)
                    times[step].append(time.perf_counter() - start)
                scope = page.inner_text("#scope")
        print(f"Chromium {browser.version}. {scope}")
        browser.close()
    for step, seconds in times.items():
        print(f"{step:16}  {np.median(seconds):5.2f} s   at most {max(seconds):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--columns", type=int, default=100_000)
    parser.add_argument("--events", type=int, default=20_300_000)
    parser.add_argument("--clusters", type=int, help="16, or 1024 with --browser")
    parser.add_argument("--browser", action="store_true")
    args = parser.parse_args()
    count = args.clusters or (1024 if args.browser else 16)
    with connect(ClusterSettings()) as runtime, tempfile.TemporaryDirectory() as folder:
        if args.browser:
            browse(write_fine_result(count, runtime, folder))
        else:
            measure(PlantedLog(args.rows, args.columns, count, count, args.events), runtime, folder)


if __name__ == "__main__":
    main()
