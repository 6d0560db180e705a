"""What attributes and pins gain, and what they cost.

    python benchmarks/attributes.py scores --data FOLDER
    python benchmarks/attributes.py new --data FOLDER
    python benchmarks/attributes.py pins --data FOLDER

All fits have `max_clusters="auto"` and binary weights. Figures are means over --seeds seeds.
benchmarks/scale.py takes `--attributes` for a log of millions of attributed rows.
"""

import argparse
import time
import warnings
from pathlib import Path

import labelled
import lifelike
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score
from sklearn.naive_bayes import MultinomialNB

from dask_dclbm import DCLBM, FitWarning

PINNED_SETS = ("cora", "citeseer", "blogcatalog", "tr41", "hitech", "reviews", "flickr")


def read(folder, name):
    """Return a log as a 0/1 matrix, and its columns' attributes in the order of the columns."""
    log = pd.read_parquet(folder / f"{name}.parquet")
    (rows, _), (columns, ids) = (pd.factorize(log.iloc[:, side]) for side in (0, 1))
    table = pd.read_parquet(folder / f"{name}_columns.parquet").set_index("id").reindex(ids)
    return sp.csr_matrix((np.ones(len(log)), (rows, columns))).sign(), table


def by_position(table):
    return table.reset_index(drop=True).rename_axis("id")


def timed_fit(matrix, seed, **parameters):
    start = time.perf_counter()
    model = DCLBM(max_clusters="auto", random_state=seed, **parameters).fit(matrix)
    return model, time.perf_counter() - start


def scores(arguments):
    print("| log | events alone | with attributes | shuffled | weight | time with, shuffled |")
    for name in arguments.logs:
        matrix, table = read(arguments.data, name)
        # Weights that number the columns show which columns `split` keeps.
        cells = matrix.tocoo()
        numbered = sp.csr_matrix((cells.col + 1.0, (cells.row, cells.col)))
        train, test = lifelike.split_weights(numbered)
        table = table.iloc[train.max(0).toarray().ravel().astype(int) - 1]
        train, test, figures, weights = train.sign(), test.sign(), [], []
        timed_fit(train[:300], 0, column_attributes=by_position(table))  # This loads the kernels.
        for seed in range(arguments.seeds):
            tables = None, by_position(table), by_position(table.sample(frac=1, random_state=seed))
            fits = [timed_fit(train, seed, column_attributes=each) for each in tables]
            weights.append(f"{fits[1][0]._model.features[1].weight:g}")
            figures.append(
                [
                    (lifelike.held_out(train, test, f.row_labels_, f.column_labels_), s)
                    for f, s in fits
                ]
            )
        found, seconds = np.mean(figures, axis=0).T
        changes = " | ".join(f"{score:.3f} ({score / found[0] - 1:+.1%})" for score in found[1:])
        times = ", ".join(f"{each / seconds[0]:.2f}" for each in seconds[1:])
        print(
            f"| {name} | {found[0]:.3f} | {changes} | {', '.join(weights)} | {times} |", flush=True
        )


def new(arguments):
    """Score the events of a tenth of citeulike's articles, which the fit knows only by tags."""
    matrix, table = read(arguments.data, "citeulike")
    found = []
    for seed in range(arguments.seeds):
        is_new = np.random.default_rng(seed).random(matrix.shape[1]) < 0.1
        train, test = (matrix @ sp.diags(1.0 * part) for part in (~is_new, is_new))
        model, _ = timed_fit(train, seed, column_attributes=by_position(table))
        rows, columns = model.row_labels_, model.column_labels_
        assert not model.lambda_[is_new].any(), "the fit has seen events of the new articles"
        lift = lifelike._lift(train, rows.clip(0), columns.clip(0))
        cells = test.tocoo()
        # An article with no tags gets no cluster, and so saves nothing.
        is_placed = (rows[cells.row] >= 0) & (columns[cells.col] >= 0)
        nats = np.log(lift[rows[cells.row], columns[cells.col]]) * is_placed
        found.append((nats.mean(), nats[is_placed].mean()))
    print("All new articles {:.3f}; those with tags {:.3f}".format(*np.mean(found, axis=0)))


def pins(arguments):
    print("| set | no pins | naive Bayes on the pins | pins |")
    lines = []
    for name in PINNED_SETS:
        matrix, classes = labelled.load(arguments.data, name)
        matrix, size, figures = matrix.sign(), len(set(classes)), []
        for seed in range(arguments.seeds):
            is_pinned = np.random.default_rng(seed).random(len(classes)) < 0.05
            given = pd.Series(classes)[is_pinned]
            labels = (
                timed_fit(matrix, seed, n_row_clusters=size)[0].row_labels_,
                MultinomialNB().fit(matrix[is_pinned], given).predict(matrix),
                timed_fit(matrix, seed, n_row_clusters=size, row_pins=given)[0].row_labels_,
            )
            figures.append(
                [adjusted_rand_score(classes[~is_pinned], z[~is_pinned]) for z in labels]
            )
        lines.append(np.mean(figures, axis=0))
        print("| {} | {:.3f} | {:.3f} | {:.3f} |".format(name, *lines[-1]), flush=True)
    print("| mean | {:.3f} | {:.3f} | {:.3f} |".format(*np.mean(lines, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["scores", "new", "pins"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--logs", nargs="+", default=["citeulike", "journey", "anime"])
    parser.add_argument("--seeds", type=int, default=3)
    warnings.simplefilter("ignore", FitWarning)
    arguments = parser.parse_args()
    globals()[arguments.study](arguments)
