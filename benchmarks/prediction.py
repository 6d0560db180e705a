"""How well, and how fast, each method predicts a fifth of a log's cells from the rest.

    python benchmarks/prediction.py real --data FOLDER [--other CHECKOUT]
    python benchmarks/prediction.py nested [--other CHECKOUT]
    python benchmarks/prediction.py workers

Each method runs in a process of its own, with all cores open to it, after a small fit that takes
care of imports and compiling. --other adds the default fit of another checkout of this package.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import labelled
import lifelike
import numpy as np
import pandas as pd

LOGS = ("citeulike", "retail", "anime", "gowalla", "steam")
NESTED = {"m": 1_000_000, "n": 100_000, "events": 22_000_000, "seed": 1}


def ours(matrix, seed, checkout=None, **parameters):
    if checkout:
        sys.path.insert(0, str(checkout))
    from dask_dclbm import DCLBM

    model = DCLBM(random_state=seed, **parameters).fit(matrix)
    return model.row_labels_, model.column_labels_


def plain(size, matrix, seed):
    return lifelike.plain(matrix, size, seed=seed)


def louvain(matrix, seed):
    from sknetwork.clustering import Louvain

    found = Louvain(random_state=seed, return_probs=False, return_aggregate=False)
    found.fit(matrix, force_bipartite=True)
    return found.labels_row_, found.labels_col_


def plm(matrix, seed):
    """Also returns its own time, which leaves out building the graph."""
    import networkit

    networkit.setNumberOfThreads(os.cpu_count())
    networkit.setSeed(seed, True)
    cells, (m, n) = matrix.tocoo(), matrix.shape
    ends = cells.row.astype(np.uint64), (cells.col + m).astype(np.uint64)
    is_weighted = bool((cells.data != 1).any())
    edges = (cells.data, ends) if is_weighted else ends
    graph = networkit.GraphFromCoo(edges, n=m + n, weighted=is_weighted)
    start = time.perf_counter()
    labels = np.array(networkit.community.PLM(graph, refine=True).run().getPartition().getVector())
    return labels[:m], labels[m:], time.perf_counter() - start


def measure(method, logs, seeds):
    """Return the median score, seconds and numbers of clusters on each log."""
    warnings.simplefilter("ignore")
    method(lifelike.split(lifelike.nested(8_000, 2_000, 300_000))[0], 0)
    figures = []
    for train, test in logs:
        runs = []
        for seed in range(seeds):
            start = time.perf_counter()
            rows, columns, *own_time = method(train, seed)
            seconds = own_time[0] if own_time else time.perf_counter() - start
            score = lifelike.held_out(train, test, rows, columns)
            runs.append((score, seconds, len(np.unique(rows)), len(np.unique(columns))))
        figures.append(np.median(runs, axis=0))
    return figures


def race(methods, logs, arguments):
    """`methods` gives each one's function, and whether it is too slow for more than one seed."""
    if arguments.other:
        methods["the other checkout"] = partial(ours, checkout=arguments.other), True
    print("| method | " + " | ".join(logs) + " | s in all |\n|" + "---|" * (len(logs) + 2))
    for name, (method, is_slow) in methods.items():
        seeds = 1 if is_slow else arguments.seeds
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(measure, method, list(logs.values()), seeds).result()
        cells = (f"{score:.3f}, {s:.2f} s, {k:.0f} × {n:.0f}" for score, s, k, n in figures)
        total = sum(seconds for _, seconds, *_ in figures)
        print(f"| {name} | {' | '.join(cells)} | {total:.1f} |", flush=True)


def real(arguments):
    logs = {name: lifelike.split(labelled.read_log(arguments.data, name)[0]) for name in LOGS}
    methods = {
        "default": (ours, False),
        "`--search thorough`": (partial(ours, search="thorough"), True),
        "`--max-clusters auto`": (partial(ours, max_clusters="auto"), False),
        "Louvain": (louvain, False),
        "plain, 32": (partial(plain, 32), False),
        "plain, 128": (partial(plain, 128), True),
        "plain, 256": (partial(plain, 256), True),
    }
    race(methods, logs, arguments)


def nested(arguments):
    methods = {
        "default": (ours, False),
        "`--max-clusters auto`": (partial(ours, max_clusters="auto"), False),
        "NetworKit PLM": (plm, False),
    }
    race(methods, {"nested": lifelike.split(lifelike.nested(**NESTED))}, arguments)


def workers(arguments):
    """Fit a store on one and on two workers of one thread, which must give the same labels."""
    from dask_dclbm import ingest

    cells = lifelike.split(lifelike.nested(**NESTED))[0].tocoo()
    print("| fit | 1 worker s | 2 workers s | ratio |\n|" + "---|" * 4)
    with tempfile.TemporaryDirectory() as folder:
        store = ingest(pd.DataFrame({"user": cells.row, "item": cells.col}), f"{folder}/store")
        for cap in (32, "auto"):
            runs = [on_workers(count, store.matrix(), cap, arguments.seeds) for count in (1, 2)]
            (one, labels), (two, other_labels) = runs
            assert np.array_equal(labels, other_labels), "the labels depend on the workers"
            print(
                f"| `--max-clusters {cap}` | {one:.1f} | {two:.1f} | {one / two:.2f} |", flush=True
            )


def on_workers(count, matrix, cap, repeats):
    """Return the median time to all labels, after a fit that warms the workers, and the labels."""
    from dask_dclbm.fitting.fit import fit_matrix
    from dask_dclbm.fitting.outcome import apply_labeller
    from dask_dclbm.options.settings import FitSettings
    from dask_dclbm.runtime import ClusterSettings, connect

    times = []
    with connect(ClusterSettings(workers=count, threads=1, memory_limit="10GiB")) as runtime:
        fit_matrix(matrix, FitSettings(), runtime)
        for _ in range(repeats):
            start = time.perf_counter()
            fit = fit_matrix(matrix, FitSettings(max_clusters=cap), runtime)
            labeller = partial(labels_of, fit.labeller)
            labels = runtime.map_chunks("labels", apply_labeller, fit.matrix, labeller)
            times.append(time.perf_counter() - start)
    print({stage: round(seconds, 1) for stage, seconds in fit.timings.items()}, file=sys.stderr)
    return np.median(times), np.concatenate([*labels, fit.model.column_labels])


def labels_of(labeller, loaded):
    return labeller(loaded).labels


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, nested, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, help="the folder of the real logs")
    parser.add_argument("--other", type=Path, help="another checkout of this package")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
