"""Logs that behave like real ones, a score for any co-clustering of a log, and a plain method.

Nothing here uses the package, so every method is scored alike.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

BRANCHES = (8, 6, 5)


def nested(m, n, events, seed=0):
    """Draw the counts of a log with 8 themes, 48 topics and 240 niches of unequal size.

    A user has a home niche and a second interest, strays up the tree, and repeats items. So no
    block model is exactly true, as in a real log.
    """
    return nested_with_truth(m, n, events, seed)[0]


def nested_with_truth(m, n, events, seed=0):
    """Return that log, and (3, n) each column's theme, topic and niche."""
    rng = np.random.default_rng(seed)
    share = np.ones(1)
    for count in BRANCHES:
        share = (share[:, None] * rng.dirichlet(np.full(count, 4.0), len(share))).ravel()
    spans = [len(share), BRANCHES[1] * BRANCHES[2], BRANCHES[2], 1]
    niche = np.sort(rng.choice(len(share), n, p=share))
    mass = np.concatenate([[0], np.cumsum(rng.lognormal(0, 1.5, n))])
    edges = mass[np.searchsorted(niche, np.arange(len(share) + 1))]
    home, second = rng.choice(len(share), (2, m), p=share).astype(np.int16)
    activity, loyalty = rng.lognormal(0, 1, m), rng.beta(6, 2, m)
    rows = np.repeat(np.arange(m, dtype=np.int32), rng.poisson(activity / activity.sum() * events))
    columns, names = np.empty_like(rows), rng.permutation(n)
    for start in range(0, len(rows), 2_000_000):
        who = rows[start : start + 2_000_000]
        interest = np.where(rng.random(len(who)) < loyalty[who], home[who], second[who])
        span = rng.choice(spans, len(who), p=[0.25, 0.25, 0.2, 0.3])
        first = interest // span * span
        at = rng.uniform(edges[first], edges[first + span])
        what = names[np.clip(np.searchsorted(mass, at) - 1, 0, n - 1)]
        again = np.flatnonzero((who[1:] == who[:-1]) & (rng.random(len(who) - 1) < 0.08))
        what[again + 1] = what[again]
        columns[start : start + len(who)] = what
    matrix = sp.csr_matrix((np.ones(len(rows)), (rows, columns)), (m, n))
    return matrix, niche[np.argsort(names)] // np.array(spans[1:])[:, None]


def split(matrix, seed=0, share=0.2):
    """Hold out a share of the cells. Returns two 0/1 matrices, of the members that still train."""
    return tuple(part.sign() for part in split_weights(matrix, seed, share))


def split_weights(matrix, seed=0, share=0.2):
    """Return what `split` does, with the cells' weights."""
    cells = matrix.tocoo()
    held = np.random.default_rng(seed).random(cells.nnz) < share
    train, test = (
        sp.csr_matrix((cells.data[part], (cells.row[part], cells.col[part])), matrix.shape)
        for part in (~held, held)
    )
    rows, columns = train.getnnz(1) > 0, train.getnnz(0) > 0
    return train[rows][:, columns], test[rows][:, columns]


def temper(matrix, power):
    """Cap the weights at their 99th percentile, raise them to a power, and remove their unit."""
    x = np.minimum(matrix.data, np.quantile(matrix.data, 0.99)) ** power
    return sp.csr_matrix((x * x.sum() / (x @ x), matrix.indices, matrix.indptr), matrix.shape)


def held_out_both(train, test, row_labels, column_labels):
    """Return `held_out` twice: with each cell counted once, and by its weight."""
    unit = train.data @ train.data / train.data.sum()
    pairs = (train.sign(), test.sign()), (train / unit, test / unit)
    return [held_out(*pair, row_labels, column_labels) for pair in pairs]


def held_out(train, test, row_labels, column_labels):
    """Return the nats that the labels save on a held-out cell, against popularity alone."""
    z, w = (pd.factorize(np.asarray(labels))[0] for labels in (row_labels, column_labels))
    new = test.tocoo()
    return float(np.log(_lift(train, z, w)[z[new.row], w[new.col]]) @ new.data / new.data.sum())


def held_out_mixed(train, test, memberships, row_labels, column_labels):
    """Return `held_out` for rows that mix the clusters by `memberships`. Labels run from 0."""
    shape = memberships.shape[1], column_labels.max() + 1
    lifts, new = memberships @ _lift(train, row_labels, column_labels, shape), test.tocoo()
    return float(np.log(lifts[new.row, column_labels[new.col]]) @ new.data / new.data.sum())


def stays(labels, other):
    """Tell for each member whether another fit puts it in the partner of its cluster.

    Partners are chosen one to one, so that they share as many members as possible.
    """
    shared = pd.crosstab(labels, other)
    ours, theirs = linear_sum_assignment(shared, maximize=True)
    partners = pd.Series(shared.columns[theirs], shared.index[ours])
    return partners.reindex(labels).to_numpy() == other


def _lift(train, z, w, shape=None):
    seen = train.tocoo()
    blocks = sp.coo_matrix((seen.data, (z[seen.row], w[seen.col])), shape).toarray()
    column_share = blocks.sum(0) / blocks.sum()
    lift = (blocks + 0.5) / (np.outer(blocks.sum(1), column_share) + 0.5)
    return lift / (lift @ column_share)[:, None]


def plain(matrix, k, iterations=25, seed=0):
    """Return both sides' labels by one regularised SVD, k-means, and Algorithm 1 in SciPy."""
    d, e = (np.asarray(matrix.sum(axis)).ravel() for axis in (1, 0))
    scaled = sp.diags((d + d.mean()) ** -0.5) @ matrix @ sp.diags((e + e.mean()) ** -0.5)
    u, _, v = randomized_svd(scaled.astype(np.float32), min(k, 64), n_iter=4, random_state=seed)
    posteriors = []
    for points in (normalize(u), normalize(v.T)):
        some = np.random.default_rng(seed).permutation(len(points))[:50_000]
        labels = KMeans(k, n_init=1, random_state=seed).fit(points[some]).predict(points)
        posteriors.append(0.9 * np.eye(k)[labels] + 0.1 / k)
    q, r = posteriors
    blocks = (matrix.T @ q).T @ r
    for _ in range(iterations):
        expected = np.outer(blocks.sum(1), blocks.sum(0)) / blocks.sum()
        mu = blocks / np.maximum(expected, 1e-300)
        q = _e_step(matrix @ r, mu.T, blocks.sum(0), q)
        events = matrix.T @ q
        r = _e_step(events, mu, events.sum(0), r)
        blocks = events.T @ r
    return q.argmax(1), r.argmax(1)


def _e_step(events, mu, mass, posterior):
    expected = np.outer(events.sum(1), mass @ mu / mass.sum())
    prior = np.log(np.maximum(posterior.mean(0), 1e-300))
    return softmax(events @ np.log(np.maximum(mu, 1e-30)) - expected + prior, 1)
