"""The SMS spam collection: two clusters of messages, against two to six of words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import InputError
from dask_dclbm.measures import misclassification_rate
from paper_study.methods import DCLBM_METHODS, METHODS, Task, solve
from paper_study.output import COLOURS, add_legend, panels
from paper_study.real_data import Sizes, best_trials, digest, read_table, to_matrix

WORD_CLUSTERS = (2, 3, 4, 5, 6)
# The paper's table, for comparison only.
PUBLISHED = {
    "ari": {
        "spectral": (0.419,) * 5,
        "profile": (0.085, 0.165, 0.112, 0.125, 0.101),
        "algorithm1": (0.634, 0.617, 0.719, 0.729, 0.644),
    },
    "accuracy": {
        "spectral": (0.851,) * 5,
        "profile": (0.654, 0.716, 0.672, 0.683, 0.661),
        "algorithm1": (0.923, 0.916, 0.944, 0.946, 0.924),
    },
}


@dataclass(frozen=True)
class Messages:
    """Counts (messages, words), and each message's class as a number."""

    matrix: sp.csr_matrix
    classes: np.ndarray


def load(counts_path, labels_path):
    """Read `message,word,count` and `message,label`, each with a header."""
    counts, labels = read_table(counts_path, 3), read_table(labels_path, 2)
    weights = pd.to_numeric(counts.iloc[:, 2], errors="coerce")
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"The third field of {counts_path} must hold positive counts.")
    matrix, messages, _ = to_matrix(counts.iloc[:, 0], counts.iloc[:, 1], weights)
    known = dict(zip(labels.iloc[:, 0], labels.iloc[:, 1], strict=True))
    if missing := [message for message in messages if message not in known]:
        raise InputError(f"{labels_path} has no label for {len(missing)} of the messages.")
    classes = np.unique([known[message] for message in messages], return_inverse=True)[1]
    return Messages(matrix, classes)


def cases(data, quick):
    name = digest(data.matrix, data.classes)
    sizes, n_starts = (WORD_CLUSTERS[:1], 3) if quick else (WORD_CLUSTERS, 30)
    return [Sizes(name, 2, size, n_starts) for size in sizes]


def measure(case, seed, methods, data):
    task = Task(data.matrix, (2, case.n_column_clusters), "poisson", case.n_starts, seed)
    return {method: _figures(data, *found) for method, *found in solve(methods, task)}


def _figures(data, answer, seconds):
    return {
        "ari": adjusted_rand_score(data.classes, answer.row_labels),
        "accuracy": 1 - misclassification_rate(data.classes, answer.row_labels),
        "objective": answer.objective,
        "seconds": seconds,
    }


def report(frame, output):
    """Write a table for each measure, with the paper's figures, and one figure of both."""
    output.trials("sms", frame)
    figure, grid = panels(1, 3)
    for axis, (name, title) in zip(
        grid[0], (("ari", "ARI"), ("accuracy", "Accuracy"), ("objective", "Gain")), strict=True
    ):
        here = frame[frame.method.isin(DCLBM_METHODS)] if name == "objective" else frame
        output.table(f"sms_{name}", _lines(here, name))
        _plot(axis, here, name)
        axis.set(xlabel="Word clusters L", ylabel=title, xticks=WORD_CLUSTERS)
    grid[0, 0].plot([], [], "x", color="grey", label="The paper")
    add_legend(figure)
    output.figure("sms", figure)


def _lines(frame, name):
    lines, digits = {}, 0 if name == "objective" else 3
    for size, here in frame.groupby("n_column_clusters"):
        for method, best, trials in best_trials(here):
            if method in PUBLISHED.get(name, {}):
                published = PUBLISHED[name][method][WORD_CLUSTERS.index(size)]
                lines.setdefault(f"{METHODS[method]}: paper", {})[f"L = {size}"] = published
            chosen, low, high = (
                f"{value:.{digits}f}"
                for value in (best[name], trials[name].min(), trials[name].max())
            )
            cell = chosen if low == high else f"{chosen} ({low}–{high})"
            lines.setdefault(METHODS[method], {})[f"L = {size}"] = cell
    return [{"Method": method} | cells for method, cells in lines.items()]


def _plot(axis, frame, name):
    curves = {}
    for size, here in frame.groupby("n_column_clusters"):
        for method, best, _ in best_trials(here):
            curves.setdefault(method, {})[size] = best[name]
    for method, curve in curves.items():
        axis.plot(pd.Series(curve), ".-", color=COLOURS[method], label=METHODS[method])
    for method, published in PUBLISHED.get(name, {}).items():
        axis.plot(WORD_CLUSTERS, published, "x", color=COLOURS[method])
