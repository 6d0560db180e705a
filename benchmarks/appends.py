"""What a growing log costs: an append of 1%, a scheduled run after it, and passes after many.

Commands are fresh processes, timed from start to exit. Run this twice on a new installation, as
the first run also compiles the kernels.
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
from measure import timed

from dask_dclbm import ingest, load_result, open_store
from dask_dclbm.fitting.em import Problem
from dask_dclbm.runtime import SerialRuntime, connect
from dask_dclbm.simulation import PlantedLog, write_log

JOB = """
[input]
paths = ["logs"]
row = "user"
column = "item"

[store]
path = "job.zarr"

[model]
row_clusters = 16
column_clusters = 16

[output]
path = "results"
"""
FIELDS = {"row": "user", "column": "item"}


def command(folder: Path, *arguments: str) -> float:
    """Run `dclbm` in `folder`, and return its seconds."""
    line = [sys.executable, "-m", "dask_dclbm", *arguments]
    return timed(partial(subprocess.run, line, cwd=folder, check=True, capture_output=True))


def compare(what: str, seconds: float, other: str, baseline: float, limit: float) -> None:
    ratio = f"{seconds / baseline:.2f} (at most {limit})"
    print(f"{what:26}{seconds:7.2f} s   {other:14}{baseline:7.2f} s   {ratio}", flush=True)


def warm_up(folder: Path) -> None:
    """Load the kernels of a first ingest and of an append, so that neither is timed with that."""
    for n_events in (10_000, 100):
        write_log(PlantedLog(n_events=n_events), folder / f"{n_events}.parquet")
        ingest(folder / f"{n_events}.parquet", folder / "warm.zarr")


def compare_passes(folder: Path, n_appends: int) -> None:
    """Time passes over the grown store, and over one ingest of the same events."""
    fresh = ingest(folder / "logs", folder / f"fresh-{n_appends}.zarr", **FIELDS)
    grown = open_store(folder / "grown.zarr")
    assert (grown.nnz, grown.total_weight) == (fresh.nnz, fresh.total_weight)
    # The model only has to have the right shape: which column is which does not alter the work.
    model = load_result(max((folder / "results" / "runs").iterdir())).model
    model = model.reindexed(np.arange(grown.n_columns) % len(model.column_degrees))
    with connect() as caching:
        for kind, runtime in (("cached", caching), ("streamed", SerialRuntime())):
            problems = [
                Problem(store.matrix(), model.column_degrees, True, runtime)
                for store in (grown, fresh)
            ]
            seconds = [timed(partial(problem.row_step, model), repeats=4) for problem in problems]
            compare(f"{kind} pass after {n_appends}", seconds[0], "fresh store", seconds[1], 1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000_000)
    parser.add_argument("--appends", type=int, default=100)
    arguments = parser.parse_args()
    n_events = arguments.events
    log = PlantedLog(n_events // 50, n_events // 1000, 16, 16, n_events)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.toml").write_text(JOB)

        def write_day(day: int) -> None:
            size, when = n_events // 100 if day else n_events, date(2025, 1, 1) + timedelta(day)
            write_log(replace(log, n_events=size, day=when), folder / "logs" / f"{day}.parquet")

        warm_up(folder)
        calls, ingests, runs = [], [], []
        for day in (0, 1):
            write_day(day)
            calls.append(timed(partial(ingest, folder / "logs", folder / "grown.zarr", **FIELDS)))
            flags = [f"--{flag}={field}" for flag, field in FIELDS.items()]
            ingests.append(command(folder, "ingest", "logs", "--store=alone.zarr", *flags))
            runs.append(command(folder, "run", "job.toml"))
        print(f"{n_events:,} events, then appends of 1%")
        compare("append, in this process", calls[1], "first ingest", calls[0], 0.1)
        compare("append, as a command", ingests[1], "first ingest", ingests[0], 0.1)
        compare("run after an append", runs[1], "first run", runs[0], 0.25)
        print(f"{'run with nothing new':26}{command(folder, 'run', 'job.toml'):7.2f} s")
        for day in range(2, arguments.appends + 1):
            write_day(day)
            ingest(folder / "logs", folder / "grown.zarr")
        compare_passes(folder, arguments.appends)


if __name__ == "__main__":
    main()
