"""What a growing log costs: an append of 1%, a scheduled run after it, and passes after many.

Commands are fresh processes, timed from start to exit; calls are made in this one. A small log
goes first, to compile the kernels. An append's time is the median of several days'.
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

from dask_dclbm import ingest, load_result, open_store, run_job
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.matching import positions_among
from dask_dclbm.runtime import SerialRuntime, connect
from dask_dclbm.simulation import PlantedLog, write_log

JOB = """
[input]
paths = ["logs"]
row = "user"
column = "item"

[store]
path = "{name}.zarr"

[model]
row_clusters = {size!r}
column_clusters = {size!r}

[output]
path = "results-{name}"
"""
ROWS = [
    ("append, as a call", "first ingest", 0.1),
    ("append, as a command", "first ingest", 0.1),
    ("run at 16 × 16, call", "first run", 0.25),
    ("run at 16 × 16, command", "first run", 0.25),
    ("run with auto, command", "first run", 0.25),
]
TIMED_DAYS = 3
FIELDS = {"row": "user", "column": "item"}


def command(folder: Path, *arguments: str) -> float:
    """Run `dclbm` in `folder`, and return its seconds."""
    line = [sys.executable, "-m", "dask_dclbm", *arguments]
    return timed(partial(subprocess.run, line, cwd=folder, check=True, capture_output=True))


def compare(what: str, seconds: float, other: str, baseline: float, limit: float) -> None:
    ratio = f"{seconds / baseline:.2f} (at most {limit})"
    print(f"{what:26}{seconds:7.2f} s   {other:14}{baseline:7.2f} s   {ratio}", flush=True)


def write_day(folder: Path, n_events: int, day: int, suffix: str) -> None:
    """Write all of `n_events` for day 0, and 1% of them for a later day."""
    log = PlantedLog(n_events // 50, n_events // 1000, 16, 16, n_events)
    size, when = n_events // 100 if day else n_events, date(2025, 1, 1) + timedelta(day)
    write_log(replace(log, n_events=size, day=when), folder / "logs" / f"{day}.{suffix}")


def time_day(folder: Path) -> list[float]:
    """Return the seconds that each of `ROWS` takes on the logs so far."""
    flags = [f"--{flag}={field}" for flag, field in FIELDS.items()]
    for name, size in ("call", 16), ("fixed", 16), ("auto", "auto"):
        (folder / f"{name}.toml").write_text(JOB.format(name=name, size=size))
    return [
        timed(partial(ingest, folder / "logs", folder / "grown.zarr", **FIELDS)),
        command(folder, "ingest", "logs", "--store=alone.zarr", *flags),
        timed(partial(run_job, folder / "call.toml")),
        command(folder, "run", "fixed.toml"),
        command(folder, "run", "auto.toml"),
    ]


def compare_passes(folder: Path, n_appends: int) -> None:
    """Time passes over the grown store, and over one ingest of the same events."""
    fresh = ingest(folder / "logs", folder / f"fresh-{n_appends}.zarr", **FIELDS)
    grown = open_store(folder / "grown.zarr")
    assert (grown.nnz, grown.total_weight) == (fresh.nnz, fresh.total_weight)
    result = load_result(max((folder / "results-fixed" / "runs").iterdir()))
    with connect() as caching:
        for kind, runtime in (("cached", caching), ("streamed", SerialRuntime())):
            seconds = []
            for matrix in grown.matrix(), fresh.matrix():
                model = result.model.with_columns(
                    positions_among(matrix.column_ids(), result.column_ids)
                )
                problem = DenseProblem(matrix, model.column_degrees, True, runtime)
                seconds.append(timed(partial(problem.row_step, model), repeats=5))
            compare(f"{kind} pass after {n_appends}", seconds[0], "fresh store", seconds[1], 1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000_000)
    parser.add_argument("--appends", type=int, default=100)
    parser.add_argument("--format", choices=["parquet", "csv"], default="parquet")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, days = Path(name), []
        for day in (0, 1):
            write_day(folder / "small", 5_000_000, day, arguments.format)
            time_day(folder / "small")
        for day in range(TIMED_DAYS + 1):
            write_day(folder, arguments.events, day, arguments.format)
            days.append(time_day(folder))
        first, later = days[0], np.median(days[1:], axis=0)
        print(f"{arguments.events:,} events in {arguments.format}, then appends of 1%")
        for (what, other, limit), seconds, baseline in zip(ROWS, later, first, strict=True):
            compare(what, seconds, other, baseline, limit)
        print(f"{'run with nothing new':26}{command(folder, 'run', 'fixed.toml'):7.2f} s")
        if arguments.appends > TIMED_DAYS:
            for day in range(TIMED_DAYS + 1, arguments.appends + 1):
                write_day(folder, arguments.events, day, arguments.format)
                ingest(folder / "logs", folder / "grown.zarr")
            compare_passes(folder, arguments.appends)


if __name__ == "__main__":
    main()
