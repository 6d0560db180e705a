"""One iteration on a store: streamed against cached, and worker processes against threads.

    python benchmarks/passes.py FOLDER --nonzeros 2e8

The runtimes take turns, so that a change in the machine's speed falls on all alike. Only one is
open at a time, as an idle cluster would take from the others' cores.
"""

import argparse
import tempfile
from functools import partial

import numpy as np
from measure import timed

from dask_dclbm import open_store
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.runtime.pools import one_thread
from dask_dclbm.simulation import PlantedLog, write_log

CLUSTERS = 16
WORKERS = {"threads": None, "1 worker": 1, "2 workers": 2}
TURNS, REPEATS = 3, 3


def true_labels(labels, loaded):
    return labels[loaded.source.row_ids().cast("int64").to_numpy()]


def time_passes(matrix, degrees, model, workers):
    """Return the seconds of some cached iterations, and of some streamed ones."""
    with connect(ClusterSettings(workers=workers)) as runtime:
        iterate = partial(DenseProblem(matrix, degrees, True, runtime).iterate, model)
        iterate()
        cached = [timed(iterate) for _ in range(REPEATS)]
        runtime.reserve(runtime.budget.limit)  # Leaves no room for the cache.
        iterate()
        return cached, [timed(iterate) for _ in range(REPEATS)]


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
            model = DenseProblem(matrix, degrees, True, runtime).from_labels(
                rows, columns, (CLUSTERS,) * 2
            )
        turns = [
            [time_passes(matrix, degrees, model, workers) for workers in WORKERS.values()]
            for _ in range(TURNS)
        ]
    cached, streamed = np.median(turns, axis=(0, 3)).T
    print(f"{store.nnz:,} nonzeros\n\n| runtime | cached s | streamed s | ratio |\n|" + "---|" * 4)
    for name, fast, slow in zip(WORKERS, cached, streamed, strict=True):
        print(f"| {name} | {fast:.2f} | {slow:.2f} | {slow / fast:.2f} |")
    for name, times in (("cached", cached), ("streamed", streamed)):
        threads, one, two = times
        print(
            f"{name}: two workers are {one / two:.2f} times as fast as one (at least 1.7), and "
            f"take {two / threads:.2f} times as long as threads (at most 1.3)"
        )


if __name__ == "__main__":
    main()
