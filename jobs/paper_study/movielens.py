"""MovieLens 100k as who rated what, in three clusters of users and four of films."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.stats import chi2_contingency

from dask_dclbm import InputError
from paper_study.methods import DCLBM_METHODS, METHODS, Task, solve
from paper_study.output import add_legend, panels
from paper_study.real_data import Sizes, best_trials, digest, read_table, to_matrix

SHAPE = (3, 4)
# The paper's p-values, for comparison only.
PUBLISHED = {"profile": 0.0415, "algorithm1": 2.66e-7}
_FIRST_GENRE_FIELD = 5


@dataclass(frozen=True)
class Ratings:
    """A binary matrix (users, films), and each film's genre, or −1 where it has several."""

    matrix: sp.csr_matrix
    genres: np.ndarray


def load(folder):
    """Read `u.data` and `u.item`."""
    ratings = read_table(folder / "u.data", 2, sep=r"\s+", header=None, usecols=[0, 1], dtype=int)
    films = read_table(
        folder / "u.item", _FIRST_GENRE_FIELD, sep="|", header=None, index_col=0, encoding="latin-1"
    )
    # GroupLens numbers its users from 1. Some copies add a user 0.
    if added := int((ratings[0] < 1).sum()):
        print(f"movielens: left out {added} ratings by a user numbered under 1", file=sys.stderr)
    ratings = ratings[ratings[0] >= 1].drop_duplicates()
    matrix, _, film_ids = to_matrix(ratings[0], ratings[1], np.ones(len(ratings), np.int64))
    if not np.isin(film_ids, films.index).all():
        raise InputError(f"u.item in {folder} lacks films of u.data. Use both from one download.")
    flags = films.loc[film_ids, _FIRST_GENRE_FIELD:].to_numpy()
    return Ratings(matrix, np.where(flags.sum(1) == 1, flags.argmax(1), -1))


def cases(data, quick):
    return [Sizes(digest(data.matrix, data.genres), *SHAPE, n_starts=3 if quick else 250)]


def measure(case, seed, methods, data):
    task = Task(data.matrix, SHAPE, "bernoulli", case.n_starts, seed)
    return {method: _figures(data, *found) for method, *found in solve(methods, task)}


def _figures(data, answer, seconds):
    single = data.genres >= 0
    test = chi2_contingency(pd.crosstab(answer.column_labels[single], data.genres[single]))
    return {
        "p": float(test.pvalue),
        "chi_squared": float(test.statistic),
        "films_tested": int(single.sum()),
        "objective": answer.objective,
        "seconds": seconds,
        "users": answer.row_labels.tolist(),
        "films": answer.column_labels.tolist(),
    }


def report(frame, output, data):
    """Write the test of genres, the shares of ratings, and the three figures."""
    output.trials("movielens", frame.drop(columns=["users", "films"]))
    chosen = list(best_trials(frame))
    output.table("movielens", [_test_line(*trial, data.matrix) for trial in chosen])
    fits = {
        METHODS[method]: (np.array(best.users), np.array(best.films)) for method, best, _ in chosen
    }
    shares = {name: _shares(data.matrix, *labels) for name, labels in fits.items()}
    lines = [
        {"Method": name, "User cluster": user_cluster}
        | {f"Film cluster {number}": f"{share:.0%}" for number, share in enumerate(row)}
        for name, table in shares.items()
        for user_cluster, row in enumerate(table)
    ]
    output.table("movielens_shares", lines)
    output.figure("movielens_shares", _shares_figure(shares))
    output.figure("movielens_matrices", _matrices_figure(data.matrix, fits))
    output.figure("movielens_degrees", _degrees_figure(data.matrix, fits))


def _degrees(matrix):
    return [np.asarray(matrix.sum(axis)).ravel() for axis in (1, 0)]


def _test_line(method, best, trials, matrix):
    explained = []
    for degrees, labels in zip(_degrees(matrix), (best.users, best.films), strict=True):
        logs = pd.Series(np.log(degrees))
        explained.append(
            f"{logs.groupby(np.array(labels)).transform('mean').var() / logs.var():.0%}"
        )
    return {
        "Method": METHODS[method],
        "Paper's p": f"{PUBLISHED[method]:.3g}" if method in PUBLISHED else "",
        "p": f"{best.p:.3g}",
        "p over seeds": f"{trials.p.min():.2g} to {trials.p.max():.2g}",
        "χ²": f"{best.chi_squared:.1f}",
        "Gain": f"{best.objective:.1f}" if method in DCLBM_METHODS else "",
        "Films tested": best.films_tested,
        "Log-degree explained: users, films": ", ".join(explained),
    }


def _shares(matrix, users, films):
    """Return the share of each user cluster's ratings that goes to each film cluster."""
    blocks = np.eye(SHAPE[0])[users].T @ (matrix @ np.eye(SHAPE[1])[films])
    return blocks / np.maximum(blocks.sum(1, keepdims=True), 1)


def _shares_figure(shares):
    figure, grid = panels(1, len(shares), sharey=True)
    for axis, (name, table) in zip(grid[0], shares.items(), strict=True):
        for number, (share, end) in enumerate(zip(table.T, table.cumsum(1).T, strict=True)):
            axis.bar(range(len(table)), share, bottom=end - share, label=f"Film cluster {number}")
        axis.set(title=name, xlabel="User cluster", xticks=range(len(table)))
    grid[0, 0].set_ylabel("Share of the cluster's ratings")
    add_legend(figure)
    return figure


def _matrices_figure(matrix, fits):
    figure, grid = panels(1, len(fits))
    for axis, (name, (users, films)) in zip(grid[0], fits.items(), strict=True):
        ordered = matrix[np.argsort(users, kind="stable")][:, np.argsort(films, kind="stable")]
        axis.imshow(ordered.toarray(), cmap="Greys", aspect="auto", interpolation_stage="rgba")
        for draw, labels in (axis.axhline, users), (axis.axvline, films):
            for edge in np.cumsum(np.bincount(labels))[:-1]:
                draw(edge - 0.5, color="#d55e00", linewidth=1)
        axis.set(title=name, xlabel="Films", ylabel="Users", xticks=[], yticks=[])
    return figure


def _degrees_figure(matrix, fits):
    figure, grid = panels(2, len(fits), sharex="row", sharey="row")
    for column, (name, labels) in zip(grid.T, fits.items(), strict=True):
        column[0].set_title(name)
        sides = zip(column, _degrees(matrix), labels, ("user", "film"), strict=True)
        for axis, degrees, clusters, noun in sides:
            bins = np.unique(np.geomspace(degrees.min(), degrees.max() + 1, 20).round())
            for cluster in np.unique(clusters):
                axis.hist(degrees[clusters == cluster], bins, alpha=0.5)
            axis.set(xscale="log", xlabel=f"Ratings a {noun}, by cluster")
            axis.minorticks_off()
    return figure
