"""One iteration on a store: streamed against cached, and worker processes against threads.

python benchmarks/passes.py FOLDER --nonzeros 2e8
"""

import argparse
import tempfile
from functools import partial

import numpy as np
from measure import timed

from dask_dclbm import open_store
from dask_dclbm.fitting.em import Problem
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.runtime.pools import one_thread
from dask_dclbm.simulation import PlantedLog, write_log

CLUSTERS = 16


def true_labels(labels, loaded):
    return labels[loaded.source.row_ids().cast("int64").to_numpy()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--nonzeros", type=float, default=2e8)
    arguments = parser.parse_args()
    log = PlantedLog(
        int(arguments.nonzeros / 49), 200_000, CLUSTERS, CLUSTERS, int(arguments.nonzeros * 1.05)
    )
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, one_thread():
        write_log(log, f"{folder}/log.zarr")
        store = open_store(f"{folder}/log.zarr")
        matrix, columns = store.matrix(), log.column_labels()[store.column_ids().astype(np.int64)]
        with connect() as runtime:
            degrees = prepare(matrix, FitSettings(), runtime).column_degrees
            rows = partial(true_labels, log.row_labels())
            model = Problem(matrix, degrees, True, runtime).from_labels(
                rows, columns, (CLUSTERS,) * 2
            )
        print(
            f"{store.nnz:,} nonzeros\n\n| runtime | cached s | streamed s | ratio |\n|" + "---|" * 4
        )
        for name, workers in (("threads", None), ("1 worker", 1), ("2 workers", 2)):
            with connect(ClusterSettings(workers=workers)) as runtime:
                iterate = partial(Problem(matrix, degrees, True, runtime).iterate, model)
                cached = timed(iterate, 6)
                runtime.reserve(runtime.budget.limit)  # Leaves no room for the cache.
                streamed = timed(iterate, 4)
            print(
                f"| {name} | {cached:.2f} | {streamed:.2f} | {streamed / cached:.2f} |", flush=True
            )


if __name__ == "__main__":
    main()
