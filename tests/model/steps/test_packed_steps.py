import numpy as np
import pytest
import scipy.sparse as sp
from dask_dclbm.model.steps.packed_steps import PackedStep, by_slot
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import entr, softmax

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.posteriors import PackedPosterior


def packed(random, count, n_clusters):
    posterior = random.dirichlet([0.2] * n_clusters, count).astype(np.float32)
    known = random.random(count) < 0.9
    return PackedPosterior.of(posterior, known, random.dirichlet([3] * n_clusters))


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3, 33, 70]), st.sampled_from([1, 2, 40]))
def test_a_step_has_the_scores_and_the_sums_of_the_dense_equations(seed, n_own, n_others):
    random = np.random.default_rng(seed)
    cells = random.poisson(random.gamma(0.3, 1, (30, 1)), (30, 25))
    others, prior = packed(random, 25, n_others), random.dirichlet([3] * n_own)
    table = random.normal(0, 1, (n_others, n_own))
    step = PackedStep(others, by_slot(table, others.background), np.log(prior), prior)
    chunk, active = Chunk.of(sp.csr_matrix(cells)), cells.any(1)
    events = cells @ (others.toarray() * (others.labels >= 0)[:, None])
    scores = events @ table + np.log(prior)

    found, known = step.scores(chunk)
    np.testing.assert_allclose(found[:, :n_own], scores, atol=1e-3)
    assert np.array_equal(known, events.any(1))

    values, sums = step.place(chunk)
    posterior = PackedPosterior(values, prior)
    assert np.array_equal(posterior.labels, np.where(active, scores.argmax(1), -1))
    q = posterior.toarray().astype(np.float64)[active]
    (blocks,), sizes = step.totals(sums)
    np.testing.assert_allclose(blocks, q.T @ events[active], atol=1e-3)
    np.testing.assert_allclose(sizes, q.sum(0), atol=1e-4)
    assert sums.entropy.value == pytest.approx(entr(q).sum(), abs=1e-3)
    if n_own <= 2:
        np.testing.assert_allclose(q, softmax(scores, 1)[active], atol=1e-4)


@given(st.integers(0, 2**32), st.integers(1, 9))
def test_a_packed_posterior_regroups_and_sums_as_a_whole_one_does(seed, count):
    random = np.random.default_rng(seed)
    posterior, weights = packed(random, 40, count), random.random(40)
    table, groups = posterior.toarray(), random.permutation(count) // 2
    np.testing.assert_allclose(table.sum(1), 1, atol=1e-5)
    merged = table @ np.eye(groups.max() + 1)[groups]
    np.testing.assert_allclose(posterior.regrouped(groups).toarray(), merged, atol=1e-5)
    np.testing.assert_allclose(posterior.weighted_sum(weights), weights @ table, atol=1e-4)
    clusters = random.integers(count, size=40)
    np.testing.assert_allclose(
        posterior.probability(clusters), table[range(40), clusters], atol=1e-5
    )
    assert posterior.take(np.array([3, -1])).labels.tolist() == [posterior.labels[3], -1]
