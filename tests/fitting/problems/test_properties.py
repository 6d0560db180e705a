"""What holds for an iteration of every kind: dense, compact or sharded, and tied or untied."""

import tempfile
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import entr, softmax, xlogy

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.problems import dense
from dask_dclbm.fitting.problems.base import given_labels
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.problems.sharded import ShardedProblem
from dask_dclbm.fitting.problems.tied_dense import TiedDenseProblem
from dask_dclbm.fitting.problems.tied_sharded import TiedShardedProblem
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.model.serialising import from_arrays, to_arrays
from dask_dclbm.runtime import SerialRuntime

KINDS = ["dense", "compact", "sharded", "tied dense", "tied sharded"]
pytestmark = pytest.mark.parametrize("kind", KINDS)


def cases(most_clusters=5):
    """Give a test a seed, the number of clusters, and whether there is degree correction."""
    examples = given(
        seed=st.integers(0, 2**32), count=st.integers(2, most_clusters), corrected=st.booleans()
    )
    return lambda test: settings(max_examples=12)(examples(test))


def network(seed, count):
    """Return weights with loops and with nodes that lack a direction, and noisy labels."""
    random, labels = np.random.default_rng(seed), np.arange(60) % count
    rates = random.uniform(0.1, 1, (count, count)) + np.eye(count)
    cells = random.poisson(rates[np.ix_(labels, labels)] * random.gamma(3, 0.2, (60, 1))) * 0.7
    cells[10], cells[:, 11], cells[12], cells[:, 12] = 0, 0, 0, 0
    return cells, np.where(random.random(60) < 0.2, random.integers(count, size=60), labels)


@contextmanager
def started(kind, cells, labels, count, corrected, chunk_nnz=10**6):
    """Yield a problem, and its model after the M step for the labels."""
    order = np.random.default_rng(0).permutation(len(cells))
    matrix = from_scipy(sp.csr_matrix(cells[order]), chunk_nnz=chunk_nnz)
    arguments = matrix, cells.sum(0), corrected, SerialRuntime()
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense, "_COMPACT_CLUSTERS", 0)
        patch.setattr(dense, "_COMPACT_TABLE", 0)
        problem = DenseProblem(*arguments, exact=kind != "compact")
        if "sharded" in kind:
            problem = ShardedProblem(*arguments, folder)
        nodes = PackedPosterior.of_labels(labels, np.full(count, 1 / count))
        if kind == "tied dense":
            problem = TiedDenseProblem(problem, order)
            model = problem.from_posterior(nodes)
        elif kind == "tied sharded":
            problem = TiedShardedProblem(problem, order, 1e-3)
            model = problem.m_step(nodes)
        else:
            model = problem.from_labels(partial(given_labels, labels[order]), labels, (count,) * 2)
        yield problem, model


class Equations:
    """The paper's equations in float64, for the posteriors `q` and `r`."""

    def __init__(self, cells, q, r, corrected, tied):
        self.tied, self.loops = tied, np.diag(cells) * tied
        self.links = cells - np.diag(self.loops)
        self.active = [cells.sum(axis) + tied * cells.sum(1 - axis) > 0 for axis in (1, 0)]
        self.theta, self.lambda_ = (
            cells.sum(axis) if corrected else active * 1.0
            for axis, active in zip((1, 0), self.active, strict=True)
        )
        self.lambda_ = self.lambda_ * cells.sum() / self.theta.sum() / self.lambda_.sum()
        self.m_step(q, r)

    def m_step(self, q, r):
        self.q, self.r = q, r = q * self.active[0][:, None], r * self.active[1][:, None]
        self.blocks = q.T @ self.links @ r + np.diag(self.loops @ q)
        self.lift = self.blocks / np.outer(self.theta @ q, self.lambda_ @ r)
        self.pi, self.rho = q.sum(0) / q.sum(), r.sum(0) / r.sum()

    def row_scores(self):
        expected = np.outer(self.theta, self.lift @ (self.lambda_ @ self.r))
        return self.links @ self.r @ np.log(self.lift).T - expected + np.log(self.pi)

    def column_scores(self, q):
        expected = np.outer(self.lambda_, self.theta @ q @ self.lift)
        return self.links.T @ q @ np.log(self.lift) - expected + np.log(self.rho)

    def gain(self):
        sides = [(self.q, self.pi), (self.r, self.rho)][: 2 - self.tied]
        labels = sum(xlogy(values, shares).sum() + entr(values).sum() for values, shares in sides)
        return xlogy(self.blocks, self.lift).sum() + labels


@cases(most_clusters=2)  # Two clusters lose nothing by packing.
def test_an_iteration_follows_the_equations(kind, seed, count, corrected):
    cells, labels = network(seed, count)
    certain, tied = np.eye(count)[labels], "tied" in kind
    wanted = Equations(cells, certain, certain, corrected, tied)
    with started(kind, cells, labels, count, corrected) as (problem, model):
        assert model.gain == pytest.approx(wanted.gain(), abs=1e-2)
        after = problem.iterate(model)
        found = problem.e_step(model).toarray() if kind == "tied sharded" else None
    if tied:
        scores = wanted.row_scores() + wanted.column_scores(wanted.q) - np.log(wanted.pi)
        q = r = softmax(scores + np.outer(wanted.loops, np.log(wanted.lift.diagonal())), 1)
        if kind == "tied dense":  # The step may have been halved.
            moved, linked = after.column_posterior - certain, wanted.active[0]
            found = (
                certain + moved * np.abs(q - certain)[linked].sum() / np.abs(moved[linked]).sum()
            )
    else:
        q = softmax(wanted.row_scores(), 1) * wanted.active[0][:, None]
        if kind == "sharded":
            wanted.m_step(q, wanted.r)
        r, found = softmax(wanted.column_scores(q), 1), after.column_posterior
    active = wanted.active[1]
    np.testing.assert_allclose(found[active], r[active], atol=2e-2 if kind == "compact" else 2e-3)
    wanted.m_step(after.column_posterior if tied else q, after.column_posterior)
    assert after.gain == pytest.approx(wanted.gain(), abs=0.3 if kind == "compact" else 1e-2)


@cases()
def test_the_bound_never_falls_beyond_rounding(kind, seed, count, corrected):
    with started(kind, *network(seed, count), count, corrected) as (problem, model):
        first = model.gain
        for _ in range(8):
            before, model = model, problem.iterate(model)
            assert model.gain >= before.gain - problem.rounding(before)
    assert model.gain > first


@cases()
def test_the_sums_are_those_of_the_posterior_and_hold_every_event(kind, seed, count, corrected):
    cells, labels = network(seed, count)
    with started(kind, cells, labels, count, corrected) as (problem, model):
        model = problem.iterate(problem.iterate(model))
    known = cells.sum(0) + model.tied * cells.sum(1) > 0
    values = model.column_posterior[known].astype(np.float64)
    assert model.tied == ("tied" in kind)
    np.testing.assert_array_equal(model.column_labels >= 0, known)
    np.testing.assert_allclose(model.column_sizes, values.sum(0), atol=1e-3)
    np.testing.assert_allclose(model.blocks.sum(0), cells.sum(0)[known] @ values, atol=2e-2)
    entropy = model.row_entropy if model.tied else model.column_entropy
    assert entropy == pytest.approx(entr(values).sum(), abs=1e-2)


@cases()
def test_chunking_changes_the_m_step_and_the_e_step_only_by_rounding(kind, seed, count, corrected):
    outcomes = []
    for chunk_nnz in (10**6, 300):
        with started(kind, *network(seed, count), count, corrected, chunk_nnz) as (problem, model):
            # Which nodes move in a partial step depends on their shards, so all are moved.
            full = problem.m_step(problem.e_step(model)) if kind == "tied sharded" else None
            outcomes.append(full or problem.iterate(model))
    one, many = outcomes
    np.testing.assert_allclose(many.column_posterior, one.column_posterior, atol=1e-3)
    assert many.gain == pytest.approx(one.gain, abs=1e-2)


@cases()
def test_a_saved_model_has_its_gain_and_its_labels_and_iterates_alike(kind, seed, count, corrected):
    with started(kind, *network(seed, count), count, corrected) as (problem, model):
        model = problem.iterate(model)
        loaded = from_arrays(to_arrays(model))
        assert (loaded.gain, loaded.criterion) == (model.gain, model.criterion)
        np.testing.assert_array_equal(loaded.column_labels, model.column_labels)
        assert problem.iterate(loaded).gain == pytest.approx(problem.iterate(model).gain, abs=1e-3)
