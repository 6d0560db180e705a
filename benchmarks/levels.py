"""What the cuts of the tree keep, and what mixed memberships add.

python benchmarks/levels.py cuts --data FOLDER
python benchmarks/levels.py nested
python benchmarks/levels.py memberships --data FOLDER
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import labelled
import lifelike
import numpy as np
from measure import timed
from prediction import SMALL_LOGS
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

import dask_dclbm
from dask_dclbm import DCLBM
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.results import Numbering
from dask_dclbm.results.format.levels import numbered_trees


def real_logs(arguments):
    return {name: lifelike.split(labelled.read_log(arguments.data, name)[0]) for name in SMALL_LOGS}


def show(name, values, style):
    print(f"| {name} | " + " | ".join(format(x, style) for x in [*values, np.mean(values)]) + " |")


def heading(first):
    print(f"| {first} | {' | '.join(SMALL_LOGS)} | mean |\n|" + "---|" * (len(SMALL_LOGS) + 2))


def cuts(arguments):
    """Cuts of `--max-clusters auto`, as shares of the score of the plain method at their size."""
    shares = {8: [], 32: []}
    for train, test in real_logs(arguments).values():
        fits = [
            DCLBM(max_clusters="auto", random_state=s).fit(train) for s in range(arguments.seeds)
        ]
        score = partial(lifelike.held_out, train, test)
        for size, found in shares.items():
            ours = [score(*fit.cut(*np.minimum(size, fit.mu_.shape))) for fit in fits]
            plain = [score(*lifelike.plain(train, size, seed=s)) for s in range(arguments.seeds)]
            found.append(np.median(ours) / np.median(plain))
    heading("cut")
    for size, found in shares.items():
        show(size, found, ".0%")


def nested(arguments):
    """The ARI of the columns' cuts with the true levels, and the time of the largest trees."""
    print("| log | fit | suggested for the columns | ARI at 8 | ARI at 48 |\n|" + "---|" * 5)
    for seed in range(arguments.seeds):
        matrix, (themes, topics, _) = lifelike.nested_with_truth(200_000, 20_000, 6_000_000, seed)
        fit = DCLBM(max_clusters="auto").fit(matrix)
        scores = [
            adjusted_rand_score(x, fit.cut(None, n)[1]) for x, n in ((themes, 8), (topics, 48))
        ]
        suggested = ", ".join(map(str, sorted({size for _, size in fit.levels_})))
        print(
            "| {} | {} × {} | {} | {:.3f} | {:.3f} |".format(
                seed, *fit.mu_.shape, suggested, *scores
            )
        )
    random, sizes = np.random.default_rng(0), np.ones(1024)
    rates = random.gamma(0.3, 2, (1024, 20)) @ random.gamma(0.3, 2, (20, 1024))
    columns = PackedPosterior.of_labels(np.arange(1024), sizes / sizes.sum())
    model = Model(random.poisson(rates) * 1.0, sizes, sizes, columns, sizes, True)
    seconds = timed(partial(numbered_trees, model, Numbering.default(1024, 1024)))
    print(f"\nBoth trees of 1,024 clusters: {seconds:.2f} s")


def als_and_k_means(train, size):
    from implicit.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):  # As implicit asks: it has threads of its own.
        als = AlternatingLeastSquares(size, random_state=0)
        als.fit(train, show_progress=False)
    means = KMeans(size, n_init=1, random_state=0)
    return [means.fit_predict(normalize(side)) for side in (als.user_factors, als.item_factors)]


def memberships(arguments):
    """Scores and times at 64 × 64. Writing adds both sides' tables to a result."""
    figures, logs = [], list(real_logs(arguments).values())
    for train, test in [logs[-1], *logs]:  # The first takes care of imports and compiling.
        fit = DCLBM(64, 64)
        fitting = timed(partial(fit.fit, train))
        labels, mixing = (
            (fit.row_labels_, fit.column_labels_),
            timed(partial(fit.memberships, train)),
        )
        hard = lifelike.held_out(train, test, *labels)
        mixed = lifelike.held_out_mixed(train, test, fit.memberships(train), *labels)
        with tempfile.TemporaryDirectory() as folder:
            save = partial(fit.save, folder, train, overwrite=True, report=False)
            writing = timed(partial(save, memberships=True), 3) - timed(save, 3)
        start = time.perf_counter()
        peer, seconds = als_and_k_means(train, 64), time.perf_counter() - start
        peer_score = lifelike.held_out(train, test, *peer)
        ratios = mixed / hard - 1, mixing / fitting, writing / fitting
        figures.append((hard, mixed, peer_score, *ratios, fitting, seconds))
    lines = {
        "score of the labels": ".3f",
        "score of the memberships": ".3f",
        "score of ALS and k-means": ".3f",
        "rise by memberships": ".0%",
        "time of the rows' memberships ÷ the fit's": ".0%",
        "time to write both sides' ÷ the fit's": ".0%",
        "the fit, s": ".2f",
        "ALS and k-means, s": ".2f",
    }
    heading("")
    for (name, style), values in zip(lines.items(), np.transpose(figures[1:]), strict=True):
        show(name, values, style)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cuts, nested, memberships)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, help="the folder of the real logs")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dask_dclbm.DCLBMWarning)
    parts[arguments.part](arguments)
