"""Row ARI and time beside other co-clustering tools, in one run with all cores open to each.

    python benchmarks/peers.py --data FOLDER

Each method runs in a process of its own, after a small fit that takes care of imports and
compiling. Louvain chooses its own number of clusters; the others are given the true one.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
import warnings
from pathlib import Path

import labelled
import numpy as np
from sklearn.metrics import adjusted_rand_score

from dask_dclbm.simulation import PlantedLog

PLANTED = {
    "diagonal 4 × 5, 0.3M": PlantedLog(10_000, 2_000, 4, 5, 300_000),
    "diagonal 16 × 16, 20M": PlantedLog(1_000_000, 100_000, 16, 16, 21_000_000),
    "overlapping 16 × 16, 20M": PlantedLog(1_000_000, 100_000, 16, 16, 21_000_000, "overlapping"),
}
# Past this, sparsebm takes many minutes.
SPARSEBM_NONZEROS = 500_000
ONCE_OVER_SECONDS = 15


def ours(matrix, shape, seed, **parameters):
    from dask_dclbm import DCLBM

    return DCLBM(*shape, random_state=seed, **parameters).fit(matrix).row_labels_


def louvain(matrix, shape, seed):
    from sknetwork.clustering import Louvain

    found = Louvain(random_state=seed, return_probs=False, return_aggregate=False)
    return found.fit(matrix, force_bipartite=True).labels_row_


def spectral(matrix, shape, seed):
    from sklearn.cluster import SpectralCoclustering

    return SpectralCoclustering(shape[0], random_state=seed).fit(matrix).row_labels_


def sparsebm(matrix, shape, seed):
    os.chdir(tempfile.gettempdir())  # It writes a log where it is imported.
    from sparsebm import LBM

    np.random.seed(seed)
    # Its default of 100 starts is affordable only on the smallest data.
    starts = {} if 15_000 < matrix.nnz < 50_000 else {"n_init": 10, "n_init_total_run": 2}
    model = LBM(*shape, **starts, use_gpu=False, verbosity=0)
    model.fit((matrix > 0).astype(np.float64))
    return model.row_labels


METHODS = {
    "dask-dclbm": ours,
    "Louvain": louvain,
    "SpectralCoclustering": spectral,
    "sparsebm": sparsebm,
}


def measure(method, matrix, shape, classes, seeds):
    warnings.simplefilter("ignore")
    method(PlantedLog(400, 100, 2, 2, 12_000).draw().matrix.astype(np.float64), shape, 0)
    runs = []
    for seed in range(seeds):
        start = time.perf_counter()
        labels = method(matrix, shape, seed)
        runs.append((time.perf_counter() - start, adjusted_rand_score(classes, labels)))
        if runs[0][0] > ONCE_OVER_SECONDS:
            break
    seconds, ari = np.median(runs, axis=0)
    return f"{ari:.3f}, {seconds:.3g} s"


def data_sets(arguments):
    for name, shape in labelled.SIZES.items() if arguments.data else ():
        yield f"{name} {shape[0]} × {shape[1]}", shape, *labelled.load(arguments.data, name), None
    for name, log in PLANTED.items():
        drawn = log.draw()
        # SpectralCoclustering divides by the degrees, so no one gets empty rows or columns.
        rows, columns = (drawn.matrix.getnnz(axis) > 0 for axis in (1, 0))
        truth = drawn.row_labels[rows], drawn.column_labels[columns]
        matrix = drawn.matrix[rows][:, columns].astype(np.float64)
        yield name, (log.n_row_clusters, log.n_column_clusters), matrix, truth[0], truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the labelled data sets")
    parser.add_argument("--seeds", type=int, default=5, help="for this package")
    parser.add_argument("--peer-seeds", type=int, default=1)
    arguments = parser.parse_args()
    print("| data | " + " | ".join(METHODS) + " | truth-started |\n|" + "---|" * (len(METHODS) + 2))
    for name, shape, matrix, classes, truth in data_sets(arguments):
        cells = []
        for method in METHODS.values():
            if method is sparsebm and matrix.nnz > SPARSEBM_NONZEROS:
                cells.append("not run")
                continue
            seeds = arguments.seeds if method is ours else arguments.peer_seeds
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                cells.append(pool.apply(measure, (method, matrix, shape, classes, seeds)))
        best = ""
        if truth:
            labels = ours(matrix, shape, 0, search="none", init=truth)
            best = f"{adjusted_rand_score(classes, labels):.3f}"
        print(f"| {name} | " + " | ".join(cells) + f" | {best} |", flush=True)


if __name__ == "__main__":
    main()
