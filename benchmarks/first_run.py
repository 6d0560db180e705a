"""The CPU time of the first `dclbm demo` on a machine, which compiles, and of the next one.

python benchmarks/first_run.py [OTHER_CHECKOUT]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

REPEATS = 5


def first_and_next(checkout):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
        command, seconds = [sys.executable, "-m", "dask_dclbm", "demo", "--quiet"], []
        for _ in range(2):
            before = os.times()
            subprocess.run(command, cwd=folder, env=environment, check=True)
            seconds.append(sum(os.times()[2:4]) - sum(before[2:4]))
    return *seconds, seconds[0] - seconds[1]


if __name__ == "__main__":
    checkouts = [Path(__file__).parents[1].resolve(), *(Path(a).resolve() for a in sys.argv[1:])]
    runs = [[first_and_next(checkout) for checkout in checkouts] for _ in range(REPEATS)]
    print("| checkout | first CPU s | next | difference |\n|" + "---|" * 4)
    for checkout, figures in zip(checkouts, np.median(runs, axis=0), strict=True):
        print(f"| {checkout.name} | " + " | ".join(f"{value:.1f}" for value in figures) + " |")
