"""Ingest of a Delta table beside that of its bare Parquet files: all of it, then appends of 1%.

The bare files are hard links to the table's own. Each ingest is a fresh process, timed from start
to exit, and the two sides take turns to go first.
"""

import argparse
import shutil
import tempfile
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow.dataset
from appends import command, compare
from deltalake import write_deltalake

from dask_dclbm import open_store
from dask_dclbm.simulation import PlantedLog, write_log

SIDES = ("table", "files")


def add_day(folder: Path, n_events: int, day: int) -> None:
    """Append all of `n_events` for day 0, and 1% of them for a later day."""
    log = PlantedLog(n_events // 50, n_events // 1000, 16, 16, n_events)
    size, when = n_events // 100 if day else n_events, date(2025, 1, 1) + timedelta(day)
    write_log(replace(log, n_events=size, day=when), folder / "day.parquet")
    events = pyarrow.dataset.dataset(folder / "day.parquet").scanner(use_threads=False)
    write_deltalake(folder / "table", events.to_reader(), mode="append")
    shutil.rmtree(folder / "day.parquet")
    (folder / "files").mkdir(exist_ok=True)
    for file in (folder / "table").glob("*.parquet"):
        if not (folder / "files" / file.name).exists():
            (folder / "files" / file.name).hardlink_to(file)


def ingest_both(folder: Path, turn: int, *flags: str) -> list[float]:
    """Return the seconds for the table and for the files, having checked that they agree."""
    seconds = {
        side: command(folder, "ingest", side, f"--store={side}.zarr", *flags)
        for side in (SIDES[::-1] if turn % 2 else SIDES)
    }
    stores = [open_store(folder / f"{side}.zarr") for side in SIDES]
    if len({(store.shape, store.nnz, store.total_weight) for store in stores}) > 1:
        raise SystemExit("The two stores differ.")
    return [seconds[side] for side in SIDES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the quickest whole ingest counts")
    parser.add_argument("--appends", type=int, default=7, help="their median counts")
    parser.add_argument("--folder", type=Path, help="where the table is, or is to be kept")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, whole, appends = arguments.folder or Path(name), [], []
        if not (folder / "table").exists():
            add_day(folder, arguments.events, 0)
        for turn in range(arguments.repeats):
            for side in SIDES:
                shutil.rmtree(folder / f"{side}.zarr", ignore_errors=True)
            whole.append(ingest_both(folder, turn))
        for day in range(1, arguments.appends + 1):
            add_day(folder, arguments.events, day)
            appends.append(ingest_both(folder, day))
    print(f"{arguments.events:,} events")
    for what, (table, files) in ("whole", np.min(whole, 0)), ("1% append", np.median(appends, 0)):
        compare(f"{what}, Delta table", table, "bare Parquet", files, 1.2)


if __name__ == "__main__":
    main()
