"""The compiled steps against a dense float64 transcription of Algorithm 1."""

import warnings
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax, xlogy

from dask_dclbm import DCLBM
from dask_dclbm.chunks import Chunk, from_scipy
from dask_dclbm.fitting.problems.base import given_labels
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.model.moves.merging import Merger, overlap
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.steps import column_sums
from dask_dclbm.model.steps import dense as dense_step
from dask_dclbm.model.steps.assignment import RowAssigner
from dask_dclbm.model.steps.compact import CompactStep
from dask_dclbm.model.steps.half_step import HalfStep
from dask_dclbm.runtime import SerialRuntime


class Dense:
    def __init__(self, A, z, w, K, L, corrected):
        m, n = A.shape
        root = np.sqrt(A.sum() / (m * n))
        self.theta = A.sum(1) / (n * root) if corrected else np.ones(m)
        self.lam = A.sum(0) / (m * root) if corrected else np.ones(n)
        self.A, self.q, self.r = A, np.eye(K)[z], np.eye(L)[w]
        self.m_step()

    def m_step(self):
        self.mu = self.q.T @ self.A @ self.r / (self.q.T @ np.outer(self.theta, self.lam) @ self.r)
        self.pi, self.rho = self.q.mean(0), self.r.mean(0)

    def row_step(self):
        expected = np.outer(self.theta, self.lam) @ self.r @ self.mu.T
        self.q = softmax(-expected + self.A @ self.r @ np.log(self.mu).T + np.log(self.pi), 1)

    def column_step(self):
        expected = np.outer(self.lam, self.theta) @ self.q @ self.mu
        self.r = softmax(-expected + self.A.T @ self.q @ np.log(self.mu) + np.log(self.rho), 1)

    def bound(self):
        q, r = self.q, self.r
        expected = (np.outer(self.theta, self.lam) * (q @ self.mu @ r.T)).sum()
        observed = (self.A * (q @ np.log(self.mu) @ r.T)).sum()
        priors = (q @ np.log(self.pi)).sum() + (r @ np.log(self.rho)).sum()
        return -expected + observed + priors - xlogy(q, q).sum() - xlogy(r, r).sum()


def started(A, z, w, shape, corrected=True, chunk_nnz=10**6):
    matrix = from_scipy(sp.csr_matrix(A), chunk_nnz=chunk_nnz)
    problem = DenseProblem(matrix, A.sum(0, float), corrected, SerialRuntime())
    return problem, problem.from_labels(partial(given_labels, z), w, shape)


def example(K, L, seed=0):
    rng = np.random.default_rng(seed)
    m, n = 60 + 2 * K, 40 + 2 * L
    z, w = np.arange(m) % K, np.arange(n) % L
    means = rng.uniform(0.6, 1.4, (K, L))[z][:, w] * np.outer(
        *(rng.uniform(0.5, 2, s) for s in (m, n))
    )
    return rng.poisson(means) + 0.05, z, w


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 3), (3, 4), (7, 2), (16, 17), (40, 9), (256, 70), (5, 300)]
)
def test_each_step_follows_the_papers_equations(shape, corrected):
    A, z, w = example(*shape)
    dense, (problem, model) = Dense(A, z, w, *shape, corrected), started(A, z, w, shape, corrected)
    np.testing.assert_allclose(model.theta(A.sum(1)), dense.theta, rtol=1e-6)
    np.testing.assert_allclose(model.lambda_(A.sum(0)), dense.lam, rtol=1e-6)
    for _ in range(3):
        np.testing.assert_allclose(model.mu, dense.mu, rtol=3e-4)
        np.testing.assert_allclose(model.pi, dense.pi, atol=2e-5)
        np.testing.assert_allclose(model.rho, dense.rho, atol=2e-5)
        assert model.gain + model.null_bound == pytest.approx(dense.bound(), rel=1e-6)
        dense.row_step()
        rows = RowAssigner.of(model)(Chunk.of(sp.csr_matrix(A)))
        np.testing.assert_allclose(rows.posterior, dense.q, atol=3e-4)
        dense.column_step()
        model = problem.iterate(model)
        np.testing.assert_allclose(model.column_posterior, dense.r, atol=3e-4)
        dense.m_step()


def test_the_estimator_reports_the_same_iterations():
    A, z, w = example(3, 4)
    dense, bounds = Dense(A, z, w, 3, 4, True), []
    for _ in range(4):
        dense.row_step()
        dense.column_step()
        dense.m_step()
        bounds.append(dense.bound())
    dense.row_step()
    with pytest.warns(UserWarning, match="not converged"):
        model = DCLBM(3, 4, search="none", init=(z, w), max_iter=4, tol=0).fit(A)
    np.testing.assert_allclose(model.lower_bounds_, bounds, rtol=1e-6)
    np.testing.assert_allclose(model.row_posterior_, dense.q, atol=1e-4)
    np.testing.assert_allclose(model.theta_, dense.theta, rtol=1e-6)
    assert model.gain_ == pytest.approx(
        bounds[-1] - Dense(A, z * 0, w * 0, 1, 1, True).bound(), abs=0.01
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
@pytest.mark.parametrize("shape", [(3, 6), (16, 5), (40, 9)])
def test_the_short_cuts_for_large_tables_take_the_same_step(monkeypatch, shape, dtype):
    A, z, w = example(*shape)
    A[:, 9], A[4], w[:7] = 0, 0, -1
    A[z[:, None] % shape[1] == w] *= 20
    problem, model = started(A.astype(dtype), z, w, shape, chunk_nnz=1500)
    chunk = Chunk.of(sp.csr_matrix(A.astype(dtype)))
    plain, rows = problem.row_step(model), RowAssigner.of(model)(chunk)
    monkeypatch.setattr(dense_step, "CACHED_TABLE", 0)
    monkeypatch.setattr(column_sums, "_LINE_COST", np.inf)
    assert len(RowAssigner.of(model).step.table) == 1 + shape[1] + 7
    np.testing.assert_allclose(problem.row_step(model).shares, plain.shares, atol=2**30 * 1e-5)
    np.testing.assert_allclose(RowAssigner.of(model)(chunk).posterior, rows.posterior, atol=1e-4)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, n = draw(st.integers(1, 60)), draw(st.integers(1, 40))
    shape = draw(st.integers(1, min(m, 7))), draw(st.integers(1, min(n, 7)))
    A = rng.poisson(draw(st.sampled_from([0.05, 0.5, 5])) * rng.gamma(0.5, size=(m, n))) * 1.0
    A[0, 0] += 1
    A *= draw(st.sampled_from([1e-6, 1, 1, 1e9]))
    return (
        A,
        rng.integers(shape[0], size=m),
        rng.integers(shape[1], size=n),
        shape,
        draw(st.booleans()),
    )


@given(problems())
def test_the_bound_never_falls_beyond_rounding(case):
    problem, model = started(*case)
    rounding = 1e-6 * (case[0].sum() + sum(case[0].shape))
    for _ in range(12):
        before, model = model.gain, problem.iterate(model)
        assert model.gain >= before - rounding


@given(problems(), st.integers(3, 200))
def test_chunking_changes_a_step_only_by_rounding(case, chunk_nnz):
    A, *rest = case
    A = A / A[A > 0].min()  # At 1e9 a tie between clusters is broken by the last bit.
    whole, model = started(A, *rest)
    one, many = whole.iterate(model), started(A, *rest, chunk_nnz)[0].iterate(model)
    np.testing.assert_allclose(many.blocks, one.blocks, atol=1e-5 * A.sum())
    np.testing.assert_allclose(many.column_posterior, one.column_posterior, atol=1e-3)
    assert many.row_entropy == pytest.approx(one.row_entropy, abs=1e-4)


@given(problems())
def test_predict_on_the_training_rows_gives_their_labels(case):
    A, z, w, _, corrected = case
    shape = np.minimum(case[3], [np.count_nonzero(A.sum(1)), np.count_nonzero(A.sum(0))])
    model = DCLBM(
        *shape, search="none", init=(z % shape[0], w % shape[1]), degree_corrected=corrected
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(A)
    np.testing.assert_array_equal(model.predict(A), model.row_labels_)
    np.testing.assert_array_equal(model.row_labels_ < 0, A.sum(1) == 0)


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("side", [ROWS, COLUMNS])
def test_the_cheapest_merge_costs_what_the_bound_loses(side, corrected):
    A, z, w = example(4, 5)
    problem, model = started(A, z, w, (4, 5), corrected)
    q = RowAssigner.of(model)(Chunk.of(sp.csr_matrix(A))).posterior
    model = problem.iterate(model)
    merger = Merger.of(model, overlap(q))
    cost = merger.cheapest(side)
    merger.merge(side, model.shape[side] - 1)
    dense = Dense(A, z, w, 4, 5, corrected)
    rows, columns = (np.eye(groups.max() + 1)[groups] for groups in merger.groups)
    dense.q, dense.r = q @ rows, model.column_posterior @ columns
    dense.m_step()
    assert model.gain + model.null_bound - dense.bound() == pytest.approx(cost, abs=0.05)


@pytest.mark.parametrize("side", [ROWS, COLUMNS])
def test_many_merges_at_once_are_those_made_one_at_a_time(side):
    A, z, w = example(12, 14)
    _, model = started(A, z, w, (12, 14))
    at_once, stepwise = Merger.of(model), model
    at_once.merge(side, 3)
    while stepwise.shape[side] > 3:
        merger = Merger.of(stepwise)
        merger.merge(side, stepwise.shape[side] - 1)
        stepwise = merger.merged(stepwise)
    np.testing.assert_allclose(at_once.merged(model).blocks, stepwise.blocks)


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("shape", [(5, 7), (70, 40), (130, 9)])
def test_a_compact_step_gives_the_true_bound_of_nearly_the_exact_posterior(
    shape, corrected, monkeypatch
):
    A, z, w = example(*shape)
    A[z[:, None] % shape[1] == w] *= 3
    problem, model = started(A, z, w, shape, corrected)
    model = problem.iterate(model)
    exact = problem.iterate(model).gain
    monkeypatch.setattr(DenseProblem, "is_approximate", lambda *_: True)
    after, step = problem.iterate(model), CompactStep.of(HalfStep.of(model, ROWS), model.columns)
    dense = Dense(A, z, w, *shape, corrected)
    dense.q = step.update(Chunk.of(sp.csr_matrix(A)))[0].toarray().astype(np.float64)
    dense.r = after.column_posterior
    assert (dense.q > 0).sum(1).max() <= 32
    np.testing.assert_allclose(dense.q.sum(1), 1, atol=1e-5)
    dense.m_step()
    # The gain and the null bound can nearly cancel, so precision is a share of the gain.
    assert after.gain == pytest.approx(dense.bound() - after.null_bound, rel=1e-6)
    assert exact - 0.05 * len(A) < after.gain < exact + 0.01 * len(A)
