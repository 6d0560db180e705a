"""How well, and how fast, each method predicts a fifth of a log's cells from the rest.

    python benchmarks/prediction.py real --data FOLDER [--other CHECKOUT]
    python benchmarks/prediction.py slow --data FOLDER [--graph-tool PYTHON]
    python benchmarks/prediction.py nested [--other CHECKOUT]
    python benchmarks/prediction.py workers

Each method runs in a process of its own, with all cores open to it, after a small fit that takes
care of imports and compiling. They take turns, so that a change in the machine's speed meets them
all. --other adds the default fit of another checkout of this package.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import labelled
import lifelike
import numpy as np
import pandas as pd

SMALL_LOGS = ("anime", "retail", "gowalla", "citeulike", "steam")
SUMMED_LOGS = ("news20", "journey", *SMALL_LOGS)
LOGS = ("cards", *SUMMED_LOGS, "movielens")
DEFAULT, AUTO, PLM = "default", "`--max-clusters auto`", "NetworKit PLM"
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


def graph_tool(python, matrix, seed):
    """Also returns its own time, which leaves out starting Python and building the graph."""
    cells = matrix.tocoo()
    with tempfile.TemporaryDirectory() as folder:
        given, found = f"{folder}/cells.npz", f"{folder}/labels.npz"
        np.savez(given, rows=cells.row, columns=cells.col, shape=cells.shape)
        script = Path(__file__).with_name("graph_tool_fit.py")
        subprocess.run([python, script, given, found, str(seed)], check=True)
        with np.load(found) as labels:
            return labels["rows"], labels["columns"], float(labels["seconds"])


def measure(method, train, test, seed):
    """Return the score, the seconds and the numbers of clusters."""
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    rows, columns, *own_time = method(train, seed)
    seconds = own_time[0] if own_time else time.perf_counter() - start
    score = lifelike.held_out(train, test, rows, columns)
    return score, seconds, len(np.unique(rows)), len(np.unique(columns))


def race(methods, logs, seeds, other=None):
    """Print the medians, and return each method's figures (seeds, 4) on each log."""
    if other:
        methods = methods | {"the other checkout": partial(ours, checkout=other)}
    figures, small = {name: {} for name in methods}, lifelike.nested(2_000, 500, 30_000)
    print("| log | " + " | ".join(methods) + " |\n|" + "---|" * (len(methods) + 1))
    with ExitStack() as stack:
        spawn, runners = multiprocessing.get_context("spawn"), {}
        for name, method in methods.items():
            pool = stack.enter_context(ProcessPoolExecutor(1, spawn))
            runners[name] = partial(pool.submit, measure, method)
            runners[name](*lifelike.split(small), 0).result()
        for log, parts in logs.items():
            runs = [
                [run(*parts, seed).result() for run in runners.values()] for seed in range(seeds)
            ]
            for name, own in zip(methods, np.swapaxes(runs, 0, 1), strict=True):
                figures[name][log] = own
            cells = (
                f"{score:.3f}, {s:.2f} s, {k:.0f} × {n:.0f}"
                for score, s, k, n in np.median(runs, 0)
            )
            print(f"| {log}, {parts[0].nnz / 1e6:.2f}M | {' | '.join(cells)} |", flush=True)
    return figures


def read_logs(folder, names):
    return {name: lifelike.split(labelled.read_log(folder, name)[0]) for name in names}


def real(arguments):
    """The quick settings beside the quickest peers."""
    methods = {
        DEFAULT: ours,
        AUTO: partial(ours, max_clusters="auto"),
        PLM: plm,
        "Louvain": louvain,
    }
    figures = race(methods, read_logs(arguments.data, LOGS), arguments.seeds, arguments.other)
    for name, by_log in figures.items():
        scores, seconds, *_ = np.transpose([np.median(by_log[log], 0) for log in SUMMED_LOGS])
        on_cards = np.median(by_log["cards"][:, 1]) / np.median(figures[PLM]["cards"][:, 1])
        print(
            f"{name}: {on_cards:.2f} of PLM's time on cards; from news20 to steam, a mean score of "
            f"{scores.mean():.4f} in {seconds.sum():.2f} s"
        )
    spreads = (f"{log} {np.ptp(x[:, 0]) / x[:, 0].max():.1%}" for log, x in figures[AUTO].items())
    print(f"{AUTO}, the worst seed under the best:", ", ".join(spreads))


def slow(arguments):
    """The thorough settings beside the most accurate peers, with one seed."""
    methods = {
        "`--search thorough`": partial(ours, search="thorough"),
        f"and {AUTO}": partial(ours, search="thorough", max_clusters="auto"),
        "graph-tool": partial(graph_tool, arguments.graph_tool),
        **{f"plain, {size}": partial(plain, size) for size in (32, 128, 256)},
    }
    race(methods, read_logs(arguments.data, SMALL_LOGS), seeds=1)


def nested(arguments):
    methods = {DEFAULT: ours, AUTO: partial(ours, max_clusters="auto"), PLM: plm}
    logs = {"nested": lifelike.split(lifelike.nested(**NESTED))}
    race(methods, logs, arguments.seeds, arguments.other)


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
    parts = {part.__name__: part for part in (real, slow, nested, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, help="the folder of the real logs")
    parser.add_argument("--other", type=Path, help="another checkout of this package")
    parser.add_argument("--graph-tool", default="/usr/bin/python3", help="a Python that has it")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
