"""A nightly job over 400 simulated days with `retain`: the store's size and a run's time.

Users and items come and go. The peer is a store of the same logs that retains everything. Each log
is deleted after its run, unless --keep-logs is given.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from dask_dclbm import DCLBMWarning, ingest, open_store, run_job

JOB = """
input = {paths = "logs", time = "time", window = "30d"}
store = {path = "events.zarr", retain = "45d"}
model = {row_clusters = 4, column_clusters = 4}
output = {path = "results", keep = 3, report = false}
"""
STRETCH = 50  # The days of a line of the table.


def day_log(day, n_events):
    """Draw a day's events. A hundredth of the users, and of the items, are replaced each day."""
    rng = np.random.default_rng(day)
    n_users, n_items = n_events // 2, n_events // 10
    users = day * n_users // 100 + rng.integers(n_users, size=n_events)
    items = day * n_items // 100 + rng.integers(n_items, size=n_events)
    items = np.where(rng.random(n_events) < 0.7, items // 4 * 4 + users % 4, items)
    seconds = pd.to_timedelta(day * 86_400 + rng.integers(86_400, size=n_events), "s")
    return pd.DataFrame({"user": users, "item": items, "time": pd.Timestamp("2020") + seconds})


def kib(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=400)
    parser.add_argument("--events", type=int, default=5_000, help="of a day")
    parser.add_argument("--keep-logs", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DCLBMWarning)
    print("| days | rows × columns | store, KiB | without `retain` | median run, processor s |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), []
        (folder / "logs").mkdir()
        (folder / "job.toml").write_text(JOB)
        for first in range(0, arguments.days, STRETCH):
            logs, times = (
                [day_log(day, arguments.events) for day in range(first, first + STRETCH)],
                [],
            )
            for day, log in enumerate(logs, first):
                log.to_parquet(path := folder / "logs" / f"{day:04}.parquet")
                start = time.process_time()
                run_job(folder / "job.toml", threads=1)
                times.append(time.process_time() - start)
                if not arguments.keep_logs:
                    path.unlink()
            ingest(pd.concat(logs), folder / "peer.zarr", time="time")
            (folder / "peer.zarr" / "manifest.previous.json").unlink(missing_ok=True)
            ingest(pd.concat(logs), folder / "peer.zarr")  # It clears the version before away.
            store = open_store(folder / "events.zarr")
            lines.append((kib(folder / "events.zarr"), np.median(times)))
            print(
                f"| {first + 1}–{first + STRETCH} | {store.n_rows:,} × {store.n_columns:,} "
                f"| {lines[-1][0]:,.0f} | {kib(folder / 'peer.zarr'):,.0f} | {lines[-1][1]:.3f} |",
                flush=True,
            )
    size, seconds = np.divide(lines[-1], lines[min(1, len(lines) - 1)])
    print(f"The last line over the second: size {size:.2f}, time {seconds:.2f}")


if __name__ == "__main__":
    main()
