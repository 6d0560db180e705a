"""`dclbm fit`, with its report, beside a script that reads the log with pandas and runs PLM.

    python benchmarks/command.py --data FOLDER

Both are timed from start to exit, in turns, after a run of each that fills the caches.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measure import timed

LOGS = ("cards", "retail")
SCRIPT = """
import sys

import networkit
import numpy as np
import pandas as pd
import scipy.sparse as sp

log = pd.read_parquet(sys.argv[1])
(rows, row_ids), (columns, column_ids) = (pd.factorize(log.iloc[:, side]) for side in (0, 1))
cells = sp.csr_matrix((np.ones(len(log)), (rows, columns))).tocoo()
m, n = cells.shape
ends = cells.row.astype(np.uint64), (cells.col + m).astype(np.uint64)
plm = networkit.community.PLM(networkit.GraphFromCoo(ends, n=m + n), refine=True).run()
labels = np.array(plm.getPartition().getVector())
pd.DataFrame({"id": row_ids, "cluster": labels[:m]}).to_parquet("rows.parquet")
pd.DataFrame({"id": column_ids, "cluster": labels[m:]}).to_parquet("columns.parquet")
"""


def seconds(arguments):
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, *arguments]
        return timed(partial(subprocess.run, line, cwd=folder, check=True, capture_output=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the real logs")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print("| log | `dclbm fit`, s | pandas and PLM, s | ratio |\n|" + "---|" * 4)
    for name in LOGS:
        log = arguments.data.absolute() / f"{name}.parquet"
        both = ["-m", "dask_dclbm", "fit", log, "--out", "result"], ["-c", SCRIPT, log]
        runs = [list(map(seconds, both)) for _ in range(arguments.repeats + 1)]
        ours, theirs = np.median(runs[1:], axis=0)
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
